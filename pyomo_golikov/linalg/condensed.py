"""Eliminates the variables that W does not couple, before the rest of the matrix is factored.

If that is all of them, what is left is -(J W⁻¹ J' + 1/φ_gg), which is definite and has one column for
each row. On a mesh it has a third of the columns, and so takes a fraction of the time to order.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .factorisations import SINGULAR, Factorisation, triangle
from .vectors import Vector, accumulate, distinct

LONGEST_COLUMN = 16  # of J. Its rows become a dense block, so a longer one is left to the ordering.


class Condensation:
    """Of a matrix whose first `n` columns are variables. `pattern` and `n` describe what is left."""

    def __init__(self, pattern: sp.csc_matrix, n: int) -> None:
        size, (rows, columns) = pattern.shape[0], triangle(pattern)
        is_off = rows != columns
        is_gone = (np.arange(size) < n) & (
            np.bincount(rows[is_off], minlength=size) <= LONGEST_COLUMN
        )
        couples = is_off & (columns < n)
        is_gone[rows[couples]] = is_gone[columns[couples]] = False
        is_gone[-1] = False  # so that something is left
        self.gone, self.left = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
        number = np.where(is_gone, is_gone.cumsum(), (~is_gone).cumsum()) - 1
        self.n, size = n - len(self.gone), len(self.left)
        self.pivots = pattern.indptr[self.gone + 1] - 1
        self._kept = np.flatnonzero(~is_gone[rows])
        links = np.flatnonzero(is_gone[rows] & is_off)
        self.links = links = links[rows[links].argsort(kind="stable")]
        self.owners, self.ends = number[rows[links]], number[columns[links]]
        # Each pair of links of one variable adds to one entry.
        partners = self.owners.searchsorted(self.owners, "right") - np.arange(len(links))
        self._first = first = np.arange(len(links)).repeat(partners)
        self._second = first + np.arange(len(first)) - (partners.cumsum() - partners)[first]
        kept = number[columns[self._kept]] * size + number[rows[self._kept]]
        added = self.ends[self._second] * size + self.ends[first]
        keys, self._places = distinct(np.concatenate([kept, added]))
        starts = (keys // size).searchsorted(np.arange(size + 1))
        self.pattern = sp.csc_matrix((np.ones(len(keys)), keys % size, starts), shape=(size, size))

    def entries(self, entries: Vector, ratios: Vector) -> Vector:
        """Return the entries of the condensed matrix. `ratios` are the links over their pivots."""
        added = -ratios[self._first] * entries[self.links][self._second]
        terms = np.concatenate([entries[self._kept], added])
        return accumulate(self._places, terms, self.pattern.nnz)


class Condensed:
    def __init__(self, condensation: Condensation, rest: Factorisation) -> None:
        self._plan, self._rest = condensation, rest

    def factor(self, entries: Vector) -> int:
        plan = self._plan
        self._pivots = pivots = entries[plan.pivots]
        if not (pivots.all() and np.isfinite(entries).all()):
            return SINGULAR
        self._ratios = entries[plan.links] / pivots[plan.owners]
        positive = self._rest.factor(plan.entries(entries, self._ratios))
        return positive if positive == SINGULAR else positive + int(np.count_nonzero(pivots > 0))

    def solve(self, right: Vector) -> Vector:
        plan, solution = self._plan, np.empty_like(right)
        own = right[plan.gone]
        moved = accumulate(plan.ends, self._ratios * own[plan.owners], len(plan.left))
        solution[plan.left] = rest = self._rest.solve(right[plan.left] - moved)
        back = accumulate(plan.owners, self._ratios * rest[plan.ends], len(own))
        solution[plan.gone] = own / self._pivots - back
        return solution
