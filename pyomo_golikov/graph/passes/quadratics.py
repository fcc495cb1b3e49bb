"""Finds the quadratic forms that are semidefinite, and the rows that are second-order cones."""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from ...linalg.saddle import DENSE_SIZE
from ...linalg.vectors import Indices, Mask, Vector, accumulate, distinct, runs
from .. import intervals as iv
from ..draft import Draft
from ..graph import ONE, Graph, Scaled, Sums
from ..operations import PRODUCT, ROOT, SQUARE

SEMIDEFINITE = 1e-12  # Rounding may take so much from an eigenvalue, where the diagonal is 1.
MOST_ENTRIES = 5e6  # A form with more entries is not tested.


def factors(graph: Graph, nodes: Indices) -> tuple[Scaled, Scaled]:
    """Return the two factors of each product or square. Any other node is itself times 1."""
    is_product = graph.is_a(nodes, PRODUCT, SQUARE)
    left, right = Scaled.of(nodes), Scaled.numbers(np.ones(len(nodes)))
    for side, place in (left, 0), (right, graph.counts[nodes] - 1):
        side.put(is_product, graph.operand(nodes, place).take(is_product))
    return left, right


def are_semidefinite(graph: Graph, sums: Sums, count: int, with_constants: bool) -> Mask:
    """Return by sum whether it is convex, or `with_constants` whether it is nowhere negative.

    Each term must have two affine `factors`. With 1 as a further variable, the linear terms and the
    constant are a part of the form.
    """
    left, right = (graph.linear_forms(side) for side in factors(graph, sums.terms.nodes))
    if not with_constants:
        left, right = (side.take(side.terms.nodes != ONE) for side in (left, right))
    widths = np.bincount(right.owners, minlength=len(sums.owners))
    is_small = accumulate(sums.owners[left.owners], widths[left.owners], count) <= MOST_ENTRIES
    left = left.take(is_small[sums.owners[left.owners]])
    a, b = runs((widths.cumsum() - widths)[left.owners], widths[left.owners])
    terms, (i, at_i), (j, at_j) = left.owners[a], left.terms.take(a), right.terms.take(b)
    # Each form gets rows of its own in one block-diagonal matrix.
    keys, places = distinct(np.concatenate([sums.owners[terms] * graph.size + k for k in (i, j)]))
    (i, j), forms, n = places.reshape(2, -1), keys // graph.size, max(1, len(keys))
    keys, places = distinct(np.maximum(i, j) * n + np.minimum(i, j))
    entries = sums.terms.weights[terms] * at_i * at_j * np.where(i == j, 1.0, 0.5)
    kept = (entries := accumulate(places, entries, len(keys))) != 0
    (i, j), entries = np.divmod(keys[kept], n), entries[kept]
    diagonal, sizes = accumulate(i, entries * (i == j), n), np.abs(entries) * (i != j)
    scaled = entries / np.sqrt(diagonal[i] * diagonal[j]) + SEMIDEFINITE * (i == j)
    is_wrong = ~((diagonal[i] > 0) & (diagonal[j] > 0) & (np.abs(scaled) <= 1 + 2 * SEMIDEFINITE))
    found = is_small & (accumulate(forms[i], is_wrong, count) == 0)
    is_weak = accumulate(i, sizes, n) + accumulate(j, sizes, n) > diagonal
    ends = forms[i].searchsorted(np.arange(count + 1))
    for form in np.flatnonzero(found & (accumulate(forms[i], is_weak[i] | is_weak[j], count) > 0)):
        own = slice(ends[form], ends[form + 1])
        found[form] = _is_definite(i[own], j[own], scaled[own])
    return found


def _is_definite(rows: Indices, columns: Indices, entries: Vector) -> bool:
    """Return whether a symmetric matrix, given by its lower triangle, has a Cholesky factor."""
    used, places = distinct(np.concatenate([rows, columns]))
    (rows, columns), n = places.reshape(2, -1), len(used)
    if n <= DENSE_SIZE or len(entries) > n * n / 4:
        table = np.zeros((n, n))
        table[rows, columns] = entries
        return not lapack.dpotrf(table, lower=1)[1]
    try:
        upper = sp.csc_matrix((entries, (columns, rows)), (n, n))
        return bool((qdldl.Solver(upper, upper=True).factors()[1] > 0).all())
    except (ValueError, RuntimeError):  # A pivot is 0.
        return False


class Cones:
    """Rows g <= 0 that are r <= w u v, with affine u and v, and a quadratic r that is never negative.

    Where u and v keep one sign, that is the convex row √(r + w (u - v)²/4) <= √w |u + v|/2. The
    function g itself is not convex, so its tangents prove nothing.
    """

    def __init__(self, graph: Graph, rows: Sums, count: int) -> None:
        """Find the candidates, given the terms of each g."""
        owners, (nodes, weights) = rows
        left, right = factors(graph, nodes)
        # The product uv is the last term whose first factor has no square that is added.
        is_square = left.nodes == right.nodes
        keys = owners * graph.size + left.nodes
        may_be = (right.nodes != ONE) & ~np.isin(keys, keys[is_square & (weights > 0)])
        chosen = np.full(count, -1)
        chosen[owners[may_be]] = np.flatnonzero(may_be)
        places, parts = graph.linear_forms(Scaled.joined([left, right]))
        is_higher = accumulate(places % max(1, len(nodes)), graph.counts[parts.nodes], len(nodes))
        self.found = (chosen >= 0) & (accumulate(owners, is_higher, count) == 0)
        self._rest = rows.take(self.found[owners] & (np.arange(len(owners)) != chosen[owners]))
        if self.found.any():
            self.found &= are_semidefinite(graph, self._rest, count, with_constants=True)
            self._u, self._v, self._w = left.take(chosen), right.take(chosen), -weights[chosen]

    def confine(self, ranges: iv.Range) -> None:
        """Keep the rows whose u and v have the right signs within these ranges of the nodes."""
        signs = iv.sign(ranges)
        self._u, self._v = (side.times(signs[side.nodes]) for side in (self._u, self._v))
        self._w = self._w * np.sign(self._u.weights * self._v.weights)
        self.found &= self._w > 0

    def as_norms(self, draft: Draft, images: Scaled) -> Scaled:
        """Return the convex form of each row that was found, in a copy of the graph."""
        found, rest = self.found, self._rest.take(self.found[self._rest.owners])
        u, v = (
            side.take(found).times(np.sqrt(self._w[found]) / 2).within(images)
            for side in (self._u, self._v)
        )
        r = draft.add_up(
            Sums((found.cumsum() - 1)[rest.owners], rest.terms.within(images)), len(u.nodes)
        )
        norm = draft.apply(ROOT, draft.plus(r, draft.apply(SQUARE, draft.minus(u, v))))
        return draft.minus(norm, draft.plus(u, v))
