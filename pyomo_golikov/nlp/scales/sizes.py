"""Finds a size for each variable and row from the start, the bounds and the slopes.

The modeller's units stand unless the model contradicts them. If it does so for a few variables,
those are moved into the plausible range. If for many, all sizes are fitted by least squares on
logarithms (Curtis and Reid, J. Inst. Math. Appl. 10, 1972): a slope times its variable's size
should match its row's size. That fit is the same in any units.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ...linalg.least_squares import SparseFit
from ...linalg.vectors import Vector, accumulate, clipped, is_finite, largest, largest_at
from ..functions import Evaluation
from ..problem import Problem
from .scaling import OBJECTIVE_SLOPE, inside_bounds, power_of_two

PLAUSIBLE = 1e-2, 1e3  # sizes, in the modeller's unit, that do not contradict it
FEW_SHARE = 0.1  # of the variables
# Each kind of evidence has a weight in the fit, beside the weight 1 of a slope.
START_WEIGHT = 2.0  # This is the weight of a starting value.
BOX = 0.5  # This is that of the distance between two bounds.
ONE_BOUND = 0.2
OBJECTIVE_VALUE = 0.3
PROBED = 0.5  # This is that of what a probe has shown.
UNIT_WEIGHT = 1e-4  # The modeller's unit has this weight, and so decides where nothing else does.
NEGLIGIBLE = 1e-6  # A term below this share of its row says nothing.
FAR_FACTOR = 10.0  # A value that changes by this factor calls for new sizes.
REFITS = 3  # In each of these, evidence that is off by more than a decade loses weight.
PROBES = 3
PROBE_LENGTH = 0.3
FARTHEST = 100.0  # decades
FLATTEST = 0.01  # share of a row's size that its steepest slope counts as, at least


def with_sizes(problem: Problem, push: float, at: Callable[[Vector], Evaluation]) -> Problem:
    """Return the problem with scaling factors of our own, or the same object if its units will do.

    The user's factors only speak for the variables without a start, and so cannot spoil one. `at`
    evaluates the problem.
    """
    if problem.row_factors is not None or problem.column_factors is not None:
        columns = np.where(problem.start == 0, 1 / problem.units, 1.0)
        problem = dataclasses.replace(problem, row_factors=None, column_factors=columns)
    evidence = _Evidence(problem, at)
    local, telling = evidence.local_sizes()
    excess = local / clipped(local, *PLAUSIBLE)
    contradicted = np.count_nonzero(excess != 1)
    if not contradicted:
        return problem
    mended = dataclasses.replace(problem, column_factors=power_of_two(1 / excess / evidence.unit))
    if contradicted < FEW_SHARE * telling:
        return mended
    columns, rows = evidence.fit()
    # A start of 1e-8 may only stand for 0. It shows in a row that such sizes could never meet.
    if evidence.way(columns) > PLAUSIBLE[1] * max(1.0, evidence.way(excess)):
        return mended
    columns = np.maximum(columns, evidence.least_sizes(rows))
    sized = dataclasses.replace(problem, column_factors=power_of_two(1 / columns / evidence.unit))
    at_x = at(inside_bounds(sized, problem.start, push))
    slopes = evidence.slopes_of(at_x.jacobian()) * (evidence.free * columns)[evidence.columns]
    least = np.maximum(FLATTEST * rows, evidence.least_rows)
    factors = 1 / np.maximum(largest_at(evidence.rows, slopes, len(rows)), least)
    factors[0] *= OBJECTIVE_SLOPE
    return dataclasses.replace(sized, row_factors=factors)


class KeptSizes:
    """The sizes that were found for one problem, which serve for warm runs while it changes little."""

    def __init__(self, given: Problem, sized: Problem, objective: float) -> None:
        """Keep the factors of `sized`. The objective's terms at its start add up to `objective`."""
        self._users_own, self._objective = _users_factors(given), objective
        self._factors = sized.row_factors, sized.column_factors
        self._zero, self._values = NEGLIGIBLE * sized.units, np.abs(given.start)

    def applied_to(self, problem: Problem, objective: float) -> Problem | None:
        """Return the problem in these sizes, unless its objective or many of its values have moved far."""
        values = np.abs(problem.start)
        low, high = np.minimum(values, self._values), np.maximum(values, self._values)
        moved = np.count_nonzero((high > FAR_FACTOR * low) & (low > self._zero))
        least, most = sorted([objective, self._objective])
        is_near = moved <= FEW_SHARE * len(low) and most <= FAR_FACTOR * least
        if not (is_near and _users_factors(problem) == self._users_own):
            return None
        rows, columns = self._factors
        return dataclasses.replace(problem, row_factors=rows, column_factors=columns)


def _users_factors(problem: Problem) -> list[bytes]:
    given = problem.row_factors, problem.column_factors
    return [b"" if factors is None else factors.tobytes() for factors in given]


def sizes_of(problem: Problem) -> Vector:
    """Return by variable the size in which a solve would start."""
    return with_sizes(problem, 0.0, problem.functions.at).units


def _finite(values: Vector) -> Vector:
    """Return the magnitudes, with 0 for a value that says nothing."""
    sizes = np.abs(values)
    return sizes if is_finite(sizes) else np.where(sizes < np.inf, sizes, 0.0)


class _Evidence:
    """What the start says about sizes, in the modeller's units: `scaling_factor`, or else 1."""

    def __init__(self, problem: Problem, at: Callable[[Vector], Evaluation]) -> None:
        self.problem, functions = problem, problem.functions
        self.rows, self.columns = rows, columns = (
            functions.jacobian_rows,
            functions.jacobian_columns,
        )
        self.n, self.m = len(problem.start), len(problem.row_lower)
        self.unit = unit = problem.units
        self.x = x = clipped(problem.start, problem.lower, problem.upper)
        self.free = problem.lower < problem.upper
        self.start = (problem.start != 0) * np.abs(x) / unit
        self.box = np.maximum(np.abs(problem.lower), np.abs(problem.upper)) / unit
        in_force = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        in_force[0] = bool(problem.sense)
        self.used = self.free[columns] & in_force[rows]
        at_x = at(x)
        self.slopes = self.used * self.slopes_of(at_x.jacobian())
        self.gap = _finite(at_x.values - clipped(at_x.values, problem.row_lower, problem.row_upper))

        # The constant of each linearised row, which its variables must balance.
        moving = np.where(self.slopes > 0, at_x.jacobian() * x[columns], 0.0)
        constant = at_x.values - accumulate(rows, moving, self.m)
        self.constant = np.maximum(
            _finite(constant - problem.row_lower), _finite(constant - problem.row_upper)
        )
        self.constant[0] = _finite(at_x.values[:1])[0] * in_force[0]
        # Where the terms of a row cancel, as in a smooth maximum, what is left may be rounding.
        self.least_rows = NEGLIGIBLE * _finite(at_x.terms())
        self.least_rows[0] = 0.0
        linearised = np.maximum(accumulate(rows, np.abs(moving), self.m), self.least_rows)
        self.constant[self.constant < NEGLIGIBLE * linearised] = 0.0

        # The objective's second derivatives. At a minimum they tell the sizes, and slopes do not.
        left, right = functions.hessian_rows, functions.hessian_columns
        curvature = np.zeros(len(left))
        if problem.sense and functions.nonlinear[0]:
            curvature = _finite(at_x.hessian(1.0 * (np.arange(self.m) == 0)))
            curvature *= (self.free * unit)[left] * (self.free * unit)[right]
        (curved,) = curvature.nonzero()
        self.curvature, self.pairs = curvature[curved], (left[curved], right[curved])
        self.diagonal = accumulate(left[curved], (curvature * (left == right))[curved], self.n)
        steep = np.sqrt(self.diagonal * self.constant[0])[columns]
        self.used &= (rows > 0) | (self.slopes >= NEGLIGIBLE * steep)
        self.slopes *= self.used

    def slopes_of(self, jacobian: Vector) -> Vector:
        return _finite(jacobian) * self.unit[self.columns]

    def way(self, sizes: Vector) -> float:
        """Return how many of these sizes the variables must move to meet the linear rows."""
        reach = accumulate(self.rows, self.slopes * sizes[self.columns], self.m)
        return largest(_finite(self.gap / reach)[~self.problem.functions.nonlinear])

    def least_sizes(self, row_sizes: Vector) -> Vector:
        """Return by variable the size below which its start is only a trace.

        A trace changes by decades on the way. In its own size it would outweigh all else in the filter.
        """
        matters_at = np.where(self.slopes > 0, row_sizes[self.rows] / self.slopes, 0.0)
        room = np.minimum(largest_at(self.columns, matters_at, self.n), np.minimum(self.box, 1.0))
        return NEGLIGIBLE * room * (self.start > 0)

    def local_sizes(self) -> tuple[Vector, int]:
        """Return each variable's size if the others have their units, and of how many anything is known.

        It is the least move that matches the other terms of a row.
        """
        rows, columns, n, m = self.rows, self.columns, self.n, self.m
        size = np.minimum(np.maximum(self.start, 1.0), self.box)
        terms = self.slopes * size[columns]
        others = (accumulate(rows, terms, m) + self.constant)[rows] - terms
        # Where one term hides the others in rounding, they are still there.
        company = accumulate(rows, np.sign(terms), m) + np.sign(self.constant) > 1
        others = np.maximum(others, NEGLIGIBLE**2 * terms) * company[rows]
        sensitivity = largest_at(columns, np.where(others > 0, self.slopes / others, 0.0), n)
        if self.constant[0]:
            shared = np.sqrt(self.curvature / self.constant[0])
            sensitivity = np.maximum(sensitivity, np.sqrt(self.diagonal / self.constant[0]))
            sensitivity = np.where(
                sensitivity > 0,
                sensitivity,
                largest_at(np.concatenate(self.pairs), np.concatenate([shared, shared]), n),
            )
        # A start or a bound is taken at its word, but a small start may stand for 0.
        reach = np.minimum(
            np.maximum(1 / np.where(sensitivity > 0, sensitivity, 1.0), self.start), self.box
        )
        found = np.where(self.start > 0, np.minimum(size, reach), reach)
        telling = self.free & ((sensitivity > 0) | (self.start > 0) | (self.box < np.inf))
        return np.where(self.free, found, 1.0), int(np.count_nonzero(telling))

    def fit(self) -> tuple[Vector, Vector]:
        """Return the sizes of the variables, in their units, and of the rows."""
        columns, rows = self._fit(self.slopes, 1.0)
        # The slopes of x*y vanish at 0. They are read at a point nearby, which depends on the fit.
        blind = self.used & (self.slopes == 0)
        for _ in range(PROBES if blind.any() else 0):
            nearby = self.problem.functions.at(self._nearby(10**columns))
            slopes = np.where(blind, self.slopes_of(nearby.jacobian()), self.slopes)
            before, (columns, rows) = columns, self._fit(slopes, np.where(blind, PROBED, 1.0))
            if largest(columns - before) < 0.5:
                break
            columns = (before + columns) / 2
        return 10**columns, 10**rows

    def _nearby(self, sizes: Vector) -> Vector:
        x, lower, upper = self.x, self.problem.lower, self.problem.upper
        step = PROBE_LENGTH * sizes * self.unit * (1 + np.cos(np.arange(self.n) ** 2.0) / 2)
        step[self.start > 0] /= 100  # a start is there for a reason, such as an exp nearby
        inside = np.where(x - step > lower, x - step, (lower + upper) / 2)
        return np.where(x + step < upper, x + step, inside)

    def _fit(self, slopes: Vector, weights: Vector | float) -> tuple[Vector, Vector]:
        """Return the logarithms of the sizes."""
        n, m, rows, columns, problem = self.n, self.m, self.rows, self.columns, self.problem
        dominant = np.maximum(largest_at(rows, slopes * self.start[columns], m), self.constant)
        dominant = np.maximum(dominant, self.least_rows)
        most = slopes * np.where(self.start > 0, self.start, self.box)[columns]
        slopes = np.where(most < NEGLIGIBLE * dominant[rows], 0.0, slopes)
        one_bound = _finite(problem.lower) + _finite(problem.upper)
        share = self.constant / np.sqrt(accumulate(rows, self.free[columns].astype(float), m))
        variable, row = np.arange(n), n + np.arange(m)
        # A dense Hessian must not outvote the rest.
        votes = n / max(n, len(self.curvature))

        fit = SparseFit(n + m)
        fit.add(np.log10(self.start), START_WEIGHT, (variable, 1))
        fit.add(np.log10(self.box), BOX, (variable, 1))
        fit.add(np.log10(one_bound * np.isinf(self.box) / self.unit), ONE_BOUND, (variable, 1))
        fit.add(np.log10(share), np.where(row > n, 1.0, OBJECTIVE_VALUE), (row, 1))
        anchors = fit.equations
        fit.add(np.log10(slopes), weights, (n + rows, 1), (columns, -1))
        fit.add(np.log10(self.curvature), votes, (n, 1), (self.pairs[0], -1), (self.pairs[1], -1))
        ridge, trust = (
            np.where(np.arange(n + m) < n, UNIT_WEIGHT, UNIT_WEIGHT**2),
            np.ones(fit.equations),
        )
        for _ in range(REFITS):
            found, off = fit.solve(trust, ridge)
            trust = 1 / np.maximum(1.0, np.abs(off))
            trust[anchors:] **= np.where(off[anchors:] > 0, 2, 1)  # a term may well be too small
        found = clipped(found, -FARTHEST, FARTHEST)
        sizes = np.minimum(np.maximum(found[:n], np.log10(self.start) - 1), np.log10(self.box))
        return np.where(self.free, sizes, 0.0), found[n:]
