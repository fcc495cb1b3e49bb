"""The symbolic half of the multifrontal method (Duff and Reid, 1983; Liu, 1992): the tree of fronts."""

from __future__ import annotations

from typing import NamedTuple

import feral
import numpy as np
import scipy.sparse as sp

from ..vectors import Indices
from .factorisations import for_feral, triangle

# What a front costs, in multiply-adds of LAPACK: the calls from Python, each entry that it keeps for the
# solves, and each entry that it passes to its parent. Fronts are merged wherever that lowers the sum.
PER_FRONT, PER_KEPT_ENTRY, PER_PASSED_ENTRY = 6e5, 60.0, 60.0


class Ordering(NamedTuple):
    """The elimination tree, with its columns in the order of elimination."""

    columns: Indices
    parents: Indices
    counts: Indices  # below the diagonal of L

    @classmethod
    def of(cls, pattern: sp.csc_matrix, method: str) -> Ordering:
        found = feral.analyze(for_feral(pattern)[0], ordering=method)
        columns, parents, counts = map(
            np.asarray, (found.perm, found.etree_parent, found.col_counts)
        )
        return cls(columns.astype(np.intp), parents.astype(np.intp), counts.astype(np.intp) - 1)


class Front(NamedTuple):
    """A dense matrix on some pivots and on the later columns that they touch, its border.

    It is stored as three blocks in Fortran's order: pivots, border by pivots, and border.
    """

    pivots: slice
    border: Indices
    entries: slice  # of the matrix, once they are sorted by front
    places: Indices
    children: list[tuple[int, Indices]]  # each with the places of its packed lower triangle


class Tree:
    """`columns` and `entry_order` sort the pattern by front. Children come before their parent.

    The first `n` columns are variables. They do not share a front with rows, so that where W is definite
    the pivots of every front are too.
    """

    def __init__(self, pattern: sp.csc_matrix, ordering: Ordering, n: int) -> None:
        labels = 2 * _merged(ordering) + (ordering.columns >= n)
        tops, front_of = np.unique(labels, return_inverse=True)
        order = front_of.argsort(kind="stable")
        self.columns, size = ordering.columns[order], len(order)
        place = np.empty(size, np.intp)
        place[self.columns] = np.arange(size)
        left, right = np.sort(place[np.array(triangle(pattern))], axis=0)
        self.entry_order = left.argsort(kind="stable")
        left, right, front_of = left[self.entry_order], right[self.entry_order], front_of[order]
        starts = front_of.searchsorted(np.arange(len(tops) + 1))
        first_entries = left.searchsorted(starts).tolist()
        self.fronts: list[Front] = []
        children: list[list[int]] = [[] for _ in tops]
        local = np.empty(size, np.intp)
        for k, pivots in enumerate(map(slice, starts[:-1].tolist(), starts[1:].tolist())):
            entries = slice(first_entries[k], first_entries[k + 1])
            borders = [self.fronts[child].border for child in children[k]]
            touched = np.sort(np.concatenate([right[entries], *borders]))
            border = touched[(np.diff(touched, prepend=-1) > 0) & (touched >= pivots.stop)]
            p, b = pivots.stop - pivots.start, len(border)
            local[pivots], local[border] = np.arange(p), np.arange(p, p + b)
            own = _places(local[right[entries]], local[left[entries]], p, b)
            passed = [_packed_places(local[rows], p, b) for rows in borders]
            below = list(zip(children[k], passed, strict=True))
            self.fronts.append(Front(pivots, border, entries, own, below))
            if b:
                children[front_of[border[0]]].append(k)


def _merged(ordering: Ordering) -> Indices:
    """For each column, the last column of its front."""
    parents, border = ordering.parents.tolist(), ordering.counts.tolist()
    size = len(parents)
    pivots, tops = [1] * size, list(range(size))
    for child, parent in enumerate(parents):
        if child < parent < size:
            p, b = pivots[child], border[child]
            grown = pivots[parent] + border[parent]  # what its border would be within the parent
            added = p * (grown - b) * ((grown + b + p) / 2 + PER_KEPT_ENTRY)
            if added <= PER_FRONT + PER_PASSED_ENTRY * b * b / 2:
                pivots[parent] += p
                tops[child] = parent
    for column in reversed(range(size)):
        tops[column] = tops[tops[column]]
    return np.array(tops)


def _places(rows: Indices, columns: Indices, p: int, b: int) -> Indices:
    """In a front of p pivots and a border of b."""
    return np.where(rows < p, columns * p + rows, p * p + columns * b + rows - p)


def _packed_places(own: Indices, p: int, b: int) -> Indices:
    """Of the lower triangle on these rows and columns, column by column."""
    kind = np.int32 if (p + b) ** 2 < 2**31 else np.int64
    own, first = own.astype(kind), own.searchsorted(p)
    table = np.add.outer(own * b + (p * p - p), own)
    table[:first, :first] = np.add.outer(own[:first] * p, own[:first])
    return table[np.less_equal.outer(own, own)]
