"""The one check that declares a point optimal. The engines only propose points to it.

It tests the Kuhn-Tucker conditions (2) on the problem as it was written. It is given x and the
multipliers, evaluates the model itself, and knows nothing of the run that found them.

The test is one of backward error. A condition holds if it would be met exactly after a change of the
share `tol` in each of its terms, or in each variable. The absolute limits of the options apply on top.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...linalg.vectors import (
    LAST_DIGITS,
    NOISE,
    Mask,
    Vector,
    accumulate,
    clipped,
    is_finite,
    largest,
    scatter,
)
from ..feasibility import holds, violations
from ..functions import Evaluation
from ..options import Options
from ..problem import NO_MULTIPLIER, Multipliers, Problem
from ..reductions.bridge import Bridge
from ..scales.sizes import sizes_of
from ..status import Status
from .rounding import noisy_rows

# An absolute limit only applies to the part of an error that exceeds this share of its terms.
ROUNDING_SHARE = 10 * NOISE
# A variable below this share of its unit may be on its way to 0.
NEAR_ZERO = 0.1
# A row has no size of its own if less than this share of its terms is left once those variables are 0.
VANISHED = 0.01

UNDEFINED_FAULT = "the model is undefined there, or a Var is outside its bounds"
VIOLATED = "a constraint does not hold"
NOT_COMPLEMENTARY = "a multiplier belongs to a limit that is not reached"
NOT_STATIONARY = "the objective can still be improved"


class Limits(NamedTuple):
    """What one status promises. `tol` is relative, and the others are in the model's own units."""

    status: Status
    tol: float
    violation: float
    stationarity: float
    complementarity: float
    trace: float = 0.0  # a violation that is excused if nobody could measure its cause


class Verdict(NamedTuple):
    """The status that a point has earned. If that is `STALLED`, `fault` says why."""

    status: Status
    fault: str = ""


def limits_of(options: Options) -> list[Limits]:
    """Return the limits of each status that counts as solved, the stricter first."""
    strict = options.constr_viol_tol, options.dual_inf_tol, options.compl_inf_tol
    found = [Limits(Status.OPTIMAL, options.tol, *strict)]
    if options.acceptable_iter:
        found.append(
            Limits(
                Status.ACCEPTABLE,
                options.acceptable_tol,
                options.acceptable_constr_viol_tol,
                options.acceptable_dual_inf_tol,
                options.acceptable_compl_inf_tol,
                trace=options.tol,
            )
        )
    return found


def check(
    problem: Problem,
    x: Vector,
    multipliers: Multipliers,
    options: Options,
    proposed: Status = Status.OPTIMAL,
) -> Verdict:
    """Return the best status that the point earns, but none better than the one `proposed`."""
    conditions, fault = _Conditions(problem, x), UNDEFINED_FAULT
    for limits in limits_of(options)[proposed is Status.ACCEPTABLE :]:
        if not (fault := conditions.fault(multipliers, limits)):
            return Verdict(limits.status)
    return Verdict(Status.STALLED, fault)


def is_feasible(problem: Problem, x: Vector, limits: Limits) -> bool:
    """Return whether x passes the part of the check that needs no multipliers."""
    conditions = _Conditions(problem, x)
    return conditions.is_defined() and conditions.rows_hold(limits)


class _Nearby(NamedTuple):
    """The model after each variable has moved by √tol of its size."""

    at_x: Evaluation
    leeway: Vector  # by row, what a change of `tol` in those sizes would do to it
    reach: Vector  # by row, the sum of its slopes times the sizes


class _Conditions:
    def __init__(self, problem: Problem, x: Vector) -> None:
        self._problem, self._x, functions = problem, x, problem.functions
        self._rows, self._columns = functions.jacobian_rows, functions.jacobian_columns
        self._at_x = at_x = functions.at(x)
        self._nearest_limits = np.abs(clipped(at_x.values, problem.row_lower, problem.row_upper))
        self._nearest_limits[0] = 0.0
        self._terms = at_x.terms() + self._nearest_limits
        self._probes: dict[tuple[float, int], _Nearby] = {}

    def fault(self, multipliers: Multipliers, limits: Limits) -> str:
        """Return the first condition that fails, or an empty string."""
        if not self.is_defined():
            return UNDEFINED_FAULT
        if not self.rows_hold(limits):
            return VIOLATED
        if not self._is_complementary(multipliers, limits):
            return NOT_COMPLEMENTARY
        if self._is_stationary(self._at_x, multipliers, limits):
            return ""
        # Beside 0/0 a row's slopes are noise, and those of its limit stand for them.
        noisy = noisy_rows(self._problem, self._x, self._at_x)
        if noisy.any() and limits.status is Status.ACCEPTABLE:
            across = Bridge(self._problem, self._x, noisy).at(self._x)
            if self._is_stationary(across, multipliers, limits):
                return ""
        return NOT_STATIONARY

    def is_defined(self) -> bool:
        problem, x, values = self._problem, self._x, self._at_x.values
        is_inside = bool(((problem.lower <= x) & (x <= problem.upper)).all()) and is_finite(x)
        return is_inside and (not problem.sense or math.isfinite(values[0]))

    def rows_hold(self, limits: Limits) -> bool:
        excess = violations(self._problem, self._at_x.values)
        if not is_finite(excess):
            return False
        if largest(excess) > limits.violation:
            sizes = np.maximum(self._terms, self._nearby(limits.tol, 0).reach)
            if largest(np.maximum(excess - ROUNDING_SHARE * sizes, 0.0)) > limits.violation:
                return False
        excess[holds(self._problem, self._at_x, limits.tol)] = 0.0
        return not excess.any() or any((excess <= room).all() for room in self._leeways(limits))

    def _is_complementary(self, multipliers: Multipliers, limits: Limits) -> bool:
        """Return whether the multipliers times their slacks leave the objective nothing to gain."""
        problem, x, y = self._problem, self._x, multipliers.rows
        products, false_gain = [], 0.0
        if len(held := y.nonzero()[0]):
            sides = np.where(y > 0, problem.row_upper, problem.row_lower)[held]
            slack = sides - self._at_x.values[held]
            sizes = np.fmax(self._terms, self._moved(self._at_x.jacobian(), np.abs(x)))[held]
            gains = y[held] * (slack - clipped(slack, -NOISE * sizes, NOISE * sizes))
            equal = (problem.row_lower == problem.row_upper)[held]
            products, false_gain = [np.abs(gains[~equal])], abs(gains[equal].sum())
        for z, distance in (
            (multipliers.lower, x - problem.lower),
            (multipliers.upper, problem.upper - x),
        ):
            if len(held := z.nonzero()[0]):
                if z.min() < 0:
                    return False
                products.append(z[held] * np.maximum(distance - NOISE * np.abs(x), 0.0)[held])
        each = np.concatenate([[0.0], *products])
        return largest(each) <= limits.complementarity and self._is_negligible(
            false_gain + each.sum(), limits
        )

    def _is_stationary(self, at_x: Evaluation, multipliers: Multipliers, limits: Limits) -> bool:
        """Return whether the gradient of the Lagrangian vanishes in every variable."""
        problem, x, n, tol = self._problem, self._x, len(self._x), limits.tol
        weights = np.concatenate([[problem.sense], multipliers.rows[1:]])
        pulls = weights[self._rows]
        pulls = np.where(pulls != 0, pulls * at_x.jacobian(), 0.0) if pulls.any() else pulls
        slope = accumulate(self._columns, pulls, n)
        rest = np.abs(slope - multipliers.lower + multipliers.upper)
        forces = accumulate(self._columns, np.abs(pulls), n)
        if not is_finite(forces):
            exempt = self._is_held_at_any_price(slope, weights) & ~np.isfinite(forces)
            rest[exempt] = forces[exempt] = 0.0
            if not np.isfinite(forces).all():
                return False
        if (rest <= np.minimum(tol * forces, limits.stationarity + ROUNDING_SHARE * forces)).all():
            return True

        # Terms that cancel within a square are hidden from `forces`, but the curvature shows them.
        left, right = problem.functions.hessian_rows, problem.functions.hessian_columns
        is_diagonal = left == right
        here = np.abs(at_x.hessian(weights))
        bends = self._steady_hessian(here, weights, self._nearby(tol, 0))
        diagonal = accumulate(left, bends * is_diagonal, n)
        forces += accumulate(left, bends * np.abs(x)[right], n)
        forces += accumulate(right, bends * ~is_diagonal * np.abs(x)[left], n)
        hidden = np.sqrt(diagonal * self._terms[0])
        if not (rest <= limits.stationarity + ROUNDING_SHARE * (forces + hidden)).all():
            return False
        if not (rest := rest * (rest > tol * forces)).any():
            return True

        # What is left must be too little to change the objective, over the move that it calls for.
        sizes = self._sizes(1)
        if (is_far := rest > VANISHED * diagonal * np.abs(x)).any():
            further = self._steady_hessian(here, weights, self._nearby(tol, 1))
            diagonal = np.where(is_far, accumulate(left, further * is_diagonal, n), diagonal)
        return self._is_negligible(largest(rest * np.fmin(sizes, rest / diagonal)), limits)

    def _is_held_at_any_price(self, slope: Vector, weights: Vector) -> Mask:
        """Return by variable whether it cannot move in the direction in which the Lagrangian falls."""
        problem, x = self._problem, self._x
        is_forcing = ~problem.functions.nonlinear & (np.abs(weights) == NO_MULTIPLIER)
        pulls = np.where(is_forcing[self._rows], weights[self._rows] * self._at_x.jacobian(), 0.0)
        forced = accumulate(self._columns, pulls, len(x))
        slope = np.where(forced, forced, slope)
        pressed = np.where(slope > 0, x == problem.lower, (slope < 0) & (x == problem.upper))
        return pressed | (problem.lower == problem.upper)

    def _is_negligible(self, gain: float, limits: Limits) -> bool:
        """Return whether a gain in the objective is within its leeway."""
        return gain <= limits.tol * self._terms[0] or any(
            gain <= room[0] for room in self._leeways(limits)
        )

    def _leeways(self, limits: Limits) -> Iterator[Vector]:
        """Yield what each row may miss by, in wider and costlier estimates.

        The first needs no units. The others add some for the variables near 0, but only in the rows
        that vanish with those variables, such as x² = 0, and so have no size of their own.
        """
        tol, problem, x = limits.tol, self._problem, self._x
        own = tol * self._terms + self._nearby(tol, 0).leeway
        yield own
        for kind in (1, 2):
            nearby, is_small = self._nearby(tol, kind), np.abs(x) < NEAR_ZERO * self._sizes(kind)
            limit = clipped(np.where(is_small, 0.0, x), problem.lower, problem.upper)
            left = problem.functions.at(limit).terms() + self._nearest_limits
            vanishes = ~(left > VANISHED * self._terms)
            vanishes[0] |= VANISHED * self._terms[0] < nearby.leeway[0]
            unmeasurable = np.minimum(limits.trace, math.sqrt(tol) * nearby.reach)
            noise = np.maximum(LAST_DIGITS * nearby.reach, unmeasurable)
            yield own + np.where(vanishes, nearby.leeway, 0.0) + noise

    def _sizes(self, kind: int) -> Vector:
        """Return the variables' magnitudes (kind 0), raised to their units (1) or scales (2)."""
        problem, sizes = self._problem, np.abs(self._x)
        if kind:
            units = np.maximum(problem.units, 1.0 if kind == 1 else self._scales)
            sizes = np.maximum(sizes, np.minimum(units, problem.upper - problem.lower))
        return sizes

    @functools.cached_property
    def _scales(self) -> Vector:
        return np.maximum(sizes_of(self._problem), np.abs(self._problem.start))

    def _nearby(self, tol: float, kind: int) -> _Nearby:
        """Evaluate the model a little way off, since a slope only excuses an error while it lasts."""
        if (tol, kind) not in self._probes:
            problem, x, sizes = self._problem, self._x, self._sizes(kind)
            moves = math.sqrt(tol) * sizes * (1 + scatter(len(x)) / 2)
            inwards = np.where(x - problem.lower <= problem.upper - x, moves, -moves)
            at_x = problem.functions.at(clipped(x + inwards, problem.lower, problem.upper))
            here, there = np.abs(self._at_x.jacobian()), np.abs(at_x.jacobian())
            there = np.where(np.isfinite(at_x.values)[self._rows], there, here)
            reach = self._moved(np.fmin(here, there), sizes)
            bend = self._moved(np.fmax(there - here, 0.0), moves)
            self._probes[tol, kind] = _Nearby(at_x, tol * reach + bend, reach)
        return self._probes[tol, kind]

    def _moved(self, slopes: Vector, moves: Vector) -> Vector:
        """Return by row the sum of its finite slopes times these moves."""
        parts = np.abs(slopes) * moves[self._columns]
        parts = parts if is_finite(parts) else np.where(parts < np.inf, parts, 0.0)
        return accumulate(self._rows, parts, len(self._terms))

    @staticmethod
    def _steady_hessian(here: Vector, weights: Vector, nearby: _Nearby) -> Vector:
        """Return the magnitudes of the Lagrangian's second derivatives, as far as they last."""
        bends = np.fmin(here, np.abs(nearby.at_x.hessian(weights)))
        return np.where(bends < np.inf, bends, 0.0)
