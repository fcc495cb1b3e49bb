"""Pins the variables of a linear row that only holds with each of them on a bound.

A budget of 0 is such a row. It leaves the barrier no interior, and under √x it has no multiplier.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ...graph.draft import linear_graph
from ...graph.propagation import Box, Propagator
from ...linalg.vectors import (
    LAST_DIGITS,
    Indices,
    Mask,
    Vector,
    accumulate,
    clipped,
    largest,
    largest_at,
)
from ..problem import NO_MULTIPLIER, Multipliers, Problem
from ..result import Result
from ..scales.scaling import inside_bounds
from ..status import Status

PASSES = 20  # each can pin what the last has made tight
PUSH = 1e-2  # off the bounds, as in a cold run


class _Row(NamedTuple):
    row: int
    sign: float  # 1 if its upper side is the tight one
    columns: Indices
    slopes: Vector
    pins: Mask  # by entry, whether this row has pinned the variable


class Forcing:
    """Pins those variables, and drops the rows that they then miss by next to nothing."""

    def __init__(self, given: Problem) -> None:
        self._problem, functions, m = given, given.functions, len(given.row_lower)
        self._given = given
        self._rows: list[_Row] = []
        self._missed_rows: Indices = np.zeros(0, np.intp)
        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        is_free = np.isinf(given.lower) & np.isinf(given.upper)
        plain = ~functions.nonlinear & (np.bincount(rows[is_free[columns]], minlength=m) == 0)
        if not (given.sense and plain[1:].any()):
            return
        lower, upper, unmeasurable = self._pinned(plain)
        if not self._rows:
            return
        forced = dataclasses.replace(given, lower=lower, upper=upper)
        before, after = (functions.at(inside_bounds(p, p.start, PUSH)) for p in (given, forced))
        is_lost = np.isfinite(before.values) & ~np.isfinite(after.values)  # as x log x is at 0
        is_constant = np.bincount(rows[(lower < upper)[columns]], minlength=m) == 0
        miss = is_constant * np.fmax(given.row_lower - after.values, after.values - given.row_upper)
        if (is_lost | (miss > unmeasurable)).any():  # a run can name all the rows of a conflict
            self._rows = []
            return
        self._missed_rows = np.flatnonzero(miss > 0)
        row_lower = np.where(miss > 0, -np.inf, given.row_lower)
        row_upper = np.where(miss > 0, np.inf, given.row_upper)
        self._problem = dataclasses.replace(forced, row_lower=row_lower, row_upper=row_upper)

    def _pinned(self, plain: Mask) -> tuple[Vector, Vector, Vector]:
        """Return the new bounds, and by row the miss that counts as none."""
        given, functions, m = self._problem, self._problem.functions, len(plain)
        lower, upper = given.lower.copy(), given.upper.copy()
        at_x = functions.at(x := clipped(np.zeros(len(lower)), lower, upper))
        kept = np.flatnonzero(plain[functions.jacobian_rows] & (at_x.jacobian() != 0))
        kept = kept[np.argsort(functions.jacobian_rows[kept], kind="stable")]
        rows, columns = functions.jacobian_rows[kept], functions.jacobian_columns[kept]
        slopes, starts = at_x.jacobian()[kept], rows.searchsorted(np.arange(m + 1))
        data = np.concatenate([lower, upper, given.row_lower, given.row_upper])
        size = min(1.0, largest(data[np.isfinite(data)]))
        unmeasurable = LAST_DIGITS * size * largest_at(rows, slopes, m)
        graph = linear_graph(rows, columns, slopes, at_x.values, len(x))
        propagator = Propagator(graph, graph.leaves, doubt=0.0)
        for _ in range(PASSES):
            count, ends = len(self._rows), propagator.of_outputs(Box(lower - x, upper - x))
            for sign, limit, nearest in zip(
                (1.0, -1.0), (given.row_upper, given.row_lower), ends, strict=True
            ):
                corner, miss = (
                    np.where(sign * slopes > 0, lower[columns], upper[columns]),
                    sign * (nearest - limit),
                )
                can_move = np.bincount(rows[(lower < upper)[columns]], minlength=m) > 0
                for row in np.flatnonzero(can_move & (miss >= 0) & (miss <= unmeasurable)).tolist():
                    own = slice(starts[row], starts[row + 1])
                    pins = lower[columns[own]] < upper[columns[own]]
                    if pins.any():
                        lower[columns[own][pins]] = upper[columns[own][pins]] = corner[own][pins]
                        self._rows.append(_Row(row, sign, columns[own], slopes[own], pins))
            if len(self._rows) == count:
                break
        return lower, upper, unmeasurable

    def apply(self) -> Problem:
        return self._problem

    def invert(self, result: Result) -> Result:
        if not self._rows:
            return result
        result = dataclasses.replace(result, multipliers=self._multipliers(result))
        if not result.status.solved:
            return result
        infinite = np.flatnonzero(np.abs(result.multipliers.rows) == NO_MULTIPLIER)
        return result.with_evidence(
            missed_rows=np.concatenate([result.optimum.missed_rows, self._missed_rows]),
            rows_without_duals=np.concatenate([result.optimum.rows_without_duals, infinite]),
        )

    def _multipliers(self, solution: Result) -> Multipliers:
        """Give each row the least multiplier with which its variables press on their own bounds."""
        found, functions = solution.multipliers, self._problem.functions
        rows, net = found.rows.copy(), found.lower - found.upper
        if solution.status is Status.INFEASIBLE:  # the objective has no part in a conflict
            pulls = np.nan_to_num(
                rows[functions.jacobian_rows] * functions.at(solution.x).jacobian()
            )
            of_rows = accumulate(functions.jacobian_columns, pulls, len(net))
            net = np.where(self._problem.lower < self._problem.upper, net, of_rows)
        for row, sign, columns, slopes, pins in self._rows[::-1]:
            needed = np.max(-net[columns[pins]] / (sign * slopes[pins]))
            rows[row] = sign * np.clip(needed, 0.0, NO_MULTIPLIER)
            net[columns] += rows[row] * slopes
            if needed > NO_MULTIPLIER:  # what it cannot balance is no pressure on the far bound
                net[columns[pins & (sign * slopes * net[columns] < 0)]] = 0.0
        # Rounding can leave a trace of a force on a side that has no bound.
        net[np.isinf(np.where(net > 0, self._given.lower, self._given.upper))] = 0.0
        return Multipliers(rows, np.maximum(net, 0.0), np.maximum(-net, 0.0))
