"""The structure of a problem, as graphs of its rows and variables."""

from __future__ import annotations

import graphlib

import numpy as np
import scipy.sparse as sp

from ..linalg.vectors import Indices, Mask, Vector, accumulate
from .problem import Problem

MOST_STAGES = 200  # of a torn block, since each stage evaluates the whole model


def _incidence(problem: Problem, rows: Mask) -> tuple[Indices, Indices]:
    """Return the entries of the Jacobian in these rows, for the variables that can move."""
    functions = problem.functions
    kept = (
        rows[functions.jacobian_rows] & (problem.lower < problem.upper)[functions.jacobian_columns]
    )
    return functions.jacobian_rows[kept], functions.jacobian_columns[kept]


def independent_parts(problem: Problem) -> list[int]:
    """Return the number of variables in each part that nothing joins to another, largest first."""
    n = len(problem.start)
    functions, free = problem.functions, problem.lower < problem.upper
    rows, columns = _incidence(problem, np.arange(len(problem.row_lower)) > 0)
    # The objective may be a sum over the parts. It joins only those that meet in one of its terms.
    met = free[functions.hessian_rows] & free[functions.hessian_columns]
    tails = np.concatenate([n + rows, functions.hessian_rows[met]])
    heads = np.concatenate([columns, functions.hessian_columns[met]])
    nodes = n + len(problem.row_lower)
    graph = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (nodes, nodes))
    parts = sp.csgraph.connected_components(graph, directed=False)[1][:n][free]
    return sorted(np.unique(parts, return_counts=True)[1].tolist(), reverse=True)


class Matching:
    """A largest matching of the equalities to the variables, and what follows from it."""

    def __init__(self, problem: Problem) -> None:
        self.equalities = problem.row_lower == problem.row_upper
        self._rows, self._columns = _incidence(problem, self.equalities)
        shape = len(self.equalities), len(problem.start)
        pattern = sp.csr_matrix((np.ones(len(self._rows)), (self._rows, self._columns)), shape)
        self.column_of = sp.csgraph.maximum_bipartite_matching(pattern, perm_type="column")
        self._free, self._functions = problem.lower < problem.upper, problem.functions
        self._index()

    def leave_over(self, costs: Vector | None = None) -> None:
        """Leave over the variables with the highest costs, or else those in the most nonlinear terms.

        All equalities must have been matched.
        """
        if costs is None:
            ends = np.concatenate([self._functions.hessian_rows, self._functions.hessian_columns])
            costs = 1.0 + accumulate(ends, np.ones(len(ends)), len(self._free))
        # A row whose cheapest variable is in no other row can take that one. SciPy's matching needs
        # quadratic time, and this leaves it nothing to do in a fit whose values are Vars.
        prices, cheapest = costs[self._columns], np.full(len(self.equalities), np.inf)
        np.minimum.at(cheapest, self._rows, prices)
        is_own = (np.bincount(self._columns)[self._columns] == 1) & (prices == cheapest[self._rows])
        self.column_of[self._rows[is_own]] = self._columns[is_own]
        is_open = self.equalities.copy()
        is_open[self._rows[is_own]] = False
        if len(rows := np.flatnonzero(is_open)):
            kept = is_open[self._rows]
            entries = prices[kept], (rows.searchsorted(self._rows[kept]), self._columns[kept])
            graph = sp.csr_matrix(entries, (len(rows), len(costs)))
            self.column_of[rows] = sp.csgraph.min_weight_full_bipartite_matching(graph)[1]
        self._index()

    def _index(self) -> None:
        matched = np.flatnonzero(self.column_of >= 0)
        self.row_of = np.full(len(self._free), -1)
        self.row_of[self.column_of[matched]] = matched
        self.spare_rows = np.flatnonzero(self.equalities & (self.column_of < 0))
        self.spare_columns = np.flatnonzero(self._free & (self.row_of < 0))

    def overdetermined(self) -> tuple[list[int], list[int]]:
        """Return the rows and variables of the Dulmage-Mendelsohn part with too many rows."""
        rows = _reachable(self.spare_rows, self._rows, self.row_of[self._columns])
        return rows, sorted(int(k) for k in self.column_of[rows] if k >= 0)

    def underdetermined(self) -> tuple[list[int], list[int]]:
        """Return the rows and variables of the part with too few rows."""
        columns = _reachable(self.spare_columns, self._columns, self.column_of[self._rows])
        return sorted(int(k) for k in self.row_of[columns] if k >= 0), columns

    def block_order(self) -> tuple[Indices, Indices]:
        """Return by row its block and its stage in the block triangular order.

        The blocks of a stage need only the variables of earlier stages.
        """
        supplier, m = self.row_of[self._columns], len(self.equalities)
        needs = (supplier >= 0) & (self.column_of[self._rows] >= 0)
        tails, heads = supplier[needs], self._rows[needs]
        graph = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (m, m))
        count, blocks = sp.csgraph.connected_components(graph, connection="strong")
        between = blocks[tails] != blocks[heads]
        order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
        for pair in zip(
            blocks[heads[between]].tolist(), blocks[tails[between]].tolist(), strict=True
        ):
            order.add(*pair)
        order.prepare()
        stages, stage = np.zeros(count, np.intp), 0
        while ready := order.get_ready():
            stages[list(ready)], stage = stage, stage + 1
            order.done(*ready)
        return blocks, stages[blocks]


def _reachable(starts: Indices, tails: Indices, heads: Indices) -> list[int]:
    """Return the nodes that the edges lead to from the `starts`. An edge to -1 leads nowhere."""
    tails = np.concatenate([np.zeros_like(starts), tails + 1])  # Node 0 leads to every start.
    heads = np.concatenate([starts, heads]) + 1
    count = 1 + max(tails.max(initial=0), heads.max(initial=0))
    graph = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (count, count))
    return sorted(
        (sp.csgraph.breadth_first_order(graph, 0, return_predecessors=False)[1:] - 1).tolist()
    )


def torn(
    problem: Problem, rows: Indices, columns: Indices, preferred: Mask, explicit: Mask
) -> list[tuple[Indices, Indices]]:
    """Return stages of single equations within a block, found by holding a few variables (tearing).

    A row is ready once it has one unknown left, and that entry of the Jacobian is `explicit`.
    Whenever none is, the `preferred` unknown is held that brings its rows nearest to being ready. In a
    flowsheet these are the states, and the rows that follow compute their properties.
    """
    functions = problem.functions
    kept = np.isin(functions.jacobian_rows, rows) & np.isin(functions.jacobian_columns, columns)
    rows, columns = functions.jacobian_rows[kept], functions.jacobian_columns[kept]
    explicit, unknown = explicit[kept], np.bincount(columns, minlength=len(preferred)) > 0
    order: list[tuple[Indices, Indices]] = []
    while len(rows) and len(order) < MOST_STAGES:
        open_in_row = np.bincount(rows)[rows]
        (ready,) = (explicit & (open_in_row == 1)).nonzero()
        if len(ready):
            row_of = dict(zip(columns[ready].tolist(), rows[ready].tolist(), strict=True))
            order.append((np.array(list(row_of.values())), settled := np.array(list(row_of))))
        else:  # many at once in a large block, which would otherwise take quadratic time
            (left,), shares = unknown.nonzero(), np.bincount(columns, 1 / open_in_row, len(unknown))
            left = left[np.lexsort((-left, shares[left], preferred[left]))]
            settled = left[-1 - len(left) // MOST_STAGES :]
        unknown[settled] = False
        kept = unknown[columns]
        rows, columns, explicit = rows[kept], columns[kept], explicit[kept]
    return order
