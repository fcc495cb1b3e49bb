"""Carries rows across a removable gap, such as the log mean of two equal temperature differences.

At 0/0 a row is undefined, and beside it the row is noise. Its limit is interpolated from two points on
either side, with an error of the fourth order in their distance.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from pyomo_golikov.linalg.vectors import Mask, Vector, clipped, scatter

from ..problem import Evaluation, Problem

SPAN = 2e-4  # relative to x. The noise in the slopes is then about 1e-8, and the error is less
PLACES, WEIGHTS = (-2, -1, 1, 2), (-1 / 6, 2 / 3, 2 / 3, -1 / 6)
STRAIGHT = 0.1  # share of its change across the span, by which a smooth row may bend
NEARLY_ZERO = 1e-6  # such a variable has no size of its own


class Bridge:
    """The functions of a problem, with those of the `rows` bridged that are smooth across x."""

    def __init__(self, problem: Problem, x: Vector, rows: Mask) -> None:
        self.problem, own = problem, problem.functions
        self.jacobian_rows, self.jacobian_columns = own.jacobian_rows, own.jacobian_columns
        self.hessian_rows, self.hessian_columns = own.hessian_rows, own.hessian_columns
        self.nonlinear = own.nonlinear
        sizes = np.where(np.abs(x) > NEARLY_ZERO, np.abs(x), 1.0)
        distance = np.minimum(x - problem.lower, problem.upper - x)
        moves = np.isin(np.arange(len(x)), own.jacobian_columns[rows[own.jacobian_rows]])
        self.way = scatter(len(x)) * sizes * (moves & (distance > 10 * SPAN * sizes))
        sides = self.sides(x)
        steps = np.diff([side.values for side in sides], axis=0) / np.diff(PLACES)[:, None]
        allowed = STRAIGHT * (np.abs(steps).max(axis=0) + SPAN * sides[0].terms())
        self.rows = rows & steps.any(axis=0) & (np.ptp(steps, axis=0) < allowed)

    def sides(self, x: Vector) -> list[Evaluation]:
        problem = self.problem
        points = (x + place * SPAN * self.way for place in PLACES)
        return [problem.functions.at(clipped(p, problem.lower, problem.upper)) for p in points]

    def at(self, x: Vector) -> Evaluation:
        return _Evaluation(self, self.problem.functions.at(x), self.sides(x))


class _Evaluation:
    def __init__(self, bridge: Bridge, own: Evaluation, sides: list[Evaluation]) -> None:
        self._bridge, self._own, self._sides = bridge, own, sides
        self.values = self._mixed(bridge.rows, lambda at: at.values)

    def _across(self, read: Callable[[Evaluation], Vector]) -> Vector:
        return np.dot(WEIGHTS, [read(side) for side in self._sides])

    def _mixed(self, bridged: Mask, read: Callable[[Evaluation], Vector]) -> Vector:
        return np.where(bridged, self._across(read), read(self._own))

    def terms(self) -> Vector:
        return self._mixed(self._bridge.rows, lambda at: at.terms())

    @functools.cached_property
    def _entries(self) -> Mask:
        return self._bridge.rows[self._bridge.jacobian_rows]

    def jacobian(self) -> Vector:
        return self._mixed(self._entries, lambda at: at.jacobian())

    def strict_jacobian(self) -> Vector:
        return self._mixed(self._entries, lambda at: at.strict_jacobian())

    def hessian(self, weights: Vector) -> Vector:
        rows = self._bridge.rows
        rest = np.nan_to_num(self._own.hessian(weights * ~rows))
        return rest + self._across(lambda at: at.hessian(weights * rows))
