"""Carries rows across a removable gap, such as the log mean of two equal temperature differences.

At 0/0 a row is undefined, and beside it the row is noise. Its limit is interpolated from two points on
either side, with an error of the fourth order in their distance.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...linalg.vectors import TINY, Mask, Vector, clipped, largest, scatter
from ..feasibility import violations
from ..functions import Evaluation
from ..problem import Problem
from ..result import Result
from ..status import Status

SPAN = 2e-4  # relative to x. The noise in the slopes is then about 1e-8, and the error is less
PLACES = -2, -1, 1, 2  # The rows are evaluated at these multiples of the span.
WEIGHTS = -1 / 6, 2 / 3, 2 / 3, -1 / 6  # These interpolate a cubic from there to the middle.
STRAIGHT = 0.1  # share of its change across the span, by which a smooth row may bend
NEARLY_ZERO = 1e-6  # such a variable has no size of its own
# A result steps off the gap by one of these shares of x. Near √eps, rounding and distance cost alike.
ASIDE = np.geomspace(1e-10, 1e-7, 13)
BRIDGED = "Note: a constraint is 0/0 at the solution, so its limit was used. The values lie just beside it."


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


@dataclass(frozen=True)
class AcrossAGap:
    """Solves with the rows' limits from x, and steps aside to where they hold as they are written."""

    bridge: Bridge
    x: Vector
    tol: float

    def apply(self) -> Problem:
        return replace(self.bridge.problem, functions=self.bridge, start=self.x, structure=None)

    def invert(self, result: Result) -> Result:
        """Return a solution beside the gap, or else a stall where the detour began."""
        problem, way = self.bridge.problem, self.bridge.way
        limits = self.bridge.at(result.x)

        def error(aside: float) -> float:
            values = problem.functions.at(result.x + aside * way).values
            errors = violations(problem, values)
            errors[0] = abs(values[0] - limits.values[0])
            sizes = limits.terms() + np.abs(np.clip(values, problem.row_lower, problem.row_upper))
            return np.nan_to_num(largest(errors / (sizes + TINY)), nan=math.inf)

        if result.status.solved and error(aside := min([0.0, *ASIDE], key=error)) <= self.tol:
            x = result.x + aside * way
            beside = replace(result, x=x, values=problem.functions.at(x).values, notes=(BRIDGED,))
            return beside.with_status(Status.ACCEPTABLE, at_x=None)
        is_cut_short = result.status.is_limit or result.status.is_requested
        status = result.status if is_cut_short else Status.STALLED
        return Result.of(status, self.x, problem.functions.at(self.x).values)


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
