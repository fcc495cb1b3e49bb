"""The symbolic half of the multifrontal method (Duff and Reid, 1983; Liu, 1992): the tree of fronts."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import feral
import numpy as np
import scipy.sparse as sp

from .factorisations import for_feral, triangle
from .vectors import Indices

# Fronts are merged wherever that lowers the sum of these costs, in multiply-adds of LAPACK.
PER_FRONT = 6e5  # The calls from Python cost this much.
PER_KEPT_ENTRY = 60.0  # This is for each entry that a front keeps for the solves.
PER_PASSED_ENTRY = 60.0  # This is for each entry that it passes to its parent.
SLAB = 96  # columns. So few stay in the cache, and take little of the upper triangle along.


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


class Slab(NamedTuple):
    """A rectangle of what a front passes on. In the parent, an entry goes to `across` plus `down`."""

    columns: slice
    rows: slice
    across: Indices
    down: Indices


class Front(NamedTuple):
    """A dense matrix on some pivots and on the later columns that they touch, its border.

    It is stored as three blocks in Fortran's order: pivots, border by pivots, and border.
    """

    pivots: slice
    border: Indices
    entries: slice  # of the matrix, once they are sorted by front
    places: Indices
    children: list[int]
    slabs: list[Slab]  # they cover the lower triangle on the border


class EliminationTree:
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
            for child, rows in zip(children[k], borders, strict=True):
                self.fronts[child].slabs.extend(_slabs(local[rows], p, b))
            self.fronts.append(Front(pivots, border, entries, own, children[k], []))
            if b:
                children[front_of[border[0]]].append(k)

    @property
    def overhead(self) -> float:
        """What the calls and the passing on cost, beside the arithmetic."""
        return sum(PER_FRONT + PER_PASSED_ENTRY * len(f.border) ** 2 / 2 for f in self.fronts)


def _merged(ordering: Ordering) -> Indices:
    """Return for each column the last column of its front."""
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
    """Return the places of entries in a front of p pivots and a border of b."""
    return np.where(rows < p, columns * p + rows, p * p + columns * b + rows - p)


def _slabs(own: Indices, p: int, b: int) -> Iterator[Slab]:
    """Yield the slabs of a child whose border is `own` in its parent. None straddles two blocks.

    A list of all the places would be no faster, and would take nearly as much memory as the factors.
    """
    first, down = int(own.searchsorted(p)), own + (p * p - p)
    edges = [*range(0, first, SLAB), *range(first, len(own), SLAB), len(own)]
    for left, right in itertools.pairwise(edges):
        columns, below = slice(left, right), slice(max(left, first), len(own))
        if left < first:
            yield Slab(columns, slice(left, first), own[columns, None] * p, own[left:first])
        if first < len(own):
            yield Slab(columns, below, own[columns, None] * b, down[below])
