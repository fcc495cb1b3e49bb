"""Polishes a root, says when that may stop, and finds its multipliers and its errors."""

from __future__ import annotations

import functools
import math

import numpy as np

from ...linalg.vectors import (
    NOISE,
    Indices,
    Vector,
    accumulate,
    is_finite,
    largest,
    scatter,
    typical,
)
from ...nlp.feasibility import violations
from ...nlp.options import Options
from ...nlp.problem import Multipliers
from ...nlp.result import Accuracy, Result
from ...nlp.status import Status
from ...nlp.verdict.check import Limits, limits_of
from .blocks import ZERO, Blocks, Progress
from .linearisation import Inverse, Linearisation
from .newton import NEARLY, NEARLY_ZERO, newton_step
from .point import EquationPoint

CORRECTIONS = 4
DEPENDENT = 1e-12  # A combination v of rows shows dependence if |g_x v| is this share of its terms.
INVOLVED = 1e-3  # A row takes part in it from this share on.


class Root:
    """A point at which the matched equalities, `whole`, may hold."""

    def __init__(
        self, linear: Linearisation, point: EquationPoint, inverse: Inverse, step: Vector
    ) -> None:
        self.whole, self.point, self._linear, self._inverse = linear.blocks, point, linear, inverse
        self._kept = self.whole.met(point, NEARLY)
        if not self._kept.all():
            self._kept |= ~self.whole.vanishing(point, step, NEARLY_ZERO)
        self._polish()

    @classmethod
    def at(cls, whole: Blocks, point: EquationPoint) -> Root | None:
        """Return None if something is undefined there."""
        linear = Linearisation(whole, point)
        found = newton_step(linear) if linear.live.all() else None
        return cls(linear, point, *found) if found else None

    def _polish(self) -> None:
        """Apply Newton's corrections on one matrix, for as long as they gain."""
        whole, (error, self._step) = self.whole, self._correction(self.point)
        for _ in range(CORRECTIONS):
            if not self._step.any():
                break
            point = whole.at(self.point, whole.moved(self.point.x[whole.columns], self._step))
            before, (error, step) = error, self._correction(point)
            if error < before:
                self.point, self._step = point, step
            if not NOISE < error < before / 2:
                break

    def closer(self) -> Root | None:
        """Take a Newton step on a fresh matrix, if the rows nearly hold and that step gains."""
        whole, point = self.whole, self.point
        linear = Linearisation(whole, point)
        if not (whole.met(point, NEARLY).all() and (found := newton_step(linear))):
            return None
        other = Root.at(whole, whole.at(point, whole.moved(linear.x, found[1])))
        if not other:
            return None
        whole.report(Progress(whole.n, other.point))
        before, after = (largest(beyond_rounding(at)[whole.rows]) for at in (point, other.point))
        return other if after < before / 2 else None

    def _correction(self, point: EquationPoint) -> tuple[float, Vector]:
        """Return the largest relative residual and Newton's correction. Vanishing rows stay as they are."""
        residual = np.where(self._kept, self._linear.residual_at(point), 0.0)
        return largest(residual / self._linear.row_sizes), -self._inverse(residual)

    def reached(self, options: Options) -> Limits | None:
        """Return the strictest limits to which Newton's method has converged. It is only a stopping rule.

        As in (2), a singular root leaves an error of √tol in x.
        """
        whole, point = self.whole, self.point
        residual, excess = point.residual[whole.rows], beyond_rounding(point)[whole.rows]
        for limits in limits_of(options):
            is_strict = limits.status is Status.OPTIMAL
            zero = ZERO if is_strict else max(ZERO, NEARLY_ZERO * typical(point.x))
            if largest(excess) > limits.violation:
                continue
            unmet = ~whole.met(point, limits.tol + NOISE)
            if unmet.any():
                step = -self._inverse(self._linear.residual_at(point))
                if (unmet & ~whole.vanishing(point, step, zero)).any():
                    continue
            misses = np.where(unmet, 0.0, np.copysign(excess, residual))
            if largest(self._inverse(misses) / self._sizes(zero)) <= math.sqrt(limits.tol):
                return limits
            # An x that is barely determined will do, but not rows that only hold as x runs away.
            if not is_strict and largest(misses) <= options.tol:
                return limits
        return None

    def _sizes(self, zero: float) -> Vector:
        linear, units = self._linear, self.whole.small_units
        sizes = np.maximum(linear.sizes, np.abs(linear.x))
        return np.where(sizes <= zero * units, units, sizes)

    @functools.cached_property
    def _inverses(self) -> tuple[Inverse, Inverse] | None:
        """A change in its last digit gives a singular matrix an inverse."""
        linear, (rows, columns) = self._linear, self.whole.pattern
        if found := linear.inverses():
            return found
        last_digit = NOISE * linear.row_sizes * (2 + scatter(self.whole.n)) / linear.reach
        return linear.inverses(linear.slopes + (rows == columns) * last_digit[rows])

    @property
    def is_regular(self) -> bool:
        """Whether it is the only point nearby that meets the equalities."""
        return not (self._has_spare_variables or len(self._doubts()[1]))

    @property
    def _has_spare_variables(self) -> bool:
        """Rows that repeat others can be as many as the variables, and yet leave some of them free."""
        problem = self.whole.problem
        return self.whole.n < int(np.count_nonzero(problem.lower < problem.upper))

    def balancing(self, gradient: Vector) -> Vector | None:
        """Return by row the multipliers that cancel this gradient, if there are any."""
        whole, (rows, columns) = self.whole, self.whole.pattern
        weights, own = np.zeros(len(self.point.residual)), gradient[whole.columns]
        if not own.any():
            return weights
        linear = Linearisation(whole, self.point)  # the polish has moved the point
        inverses = linear.inverses() or self._inverses
        if not (inverses and linear.live.all()):
            return None
        y = -inverses[1](own)
        y -= inverses[1](own + accumulate(columns, linear.slopes * y[rows], whole.n))
        weights[whole.rows] = y
        return weights if is_finite(y) else None

    def solution(self, status: Status, options: Options) -> Result | None:
        """Return the result, or None if the root is one of many, among which the objective may choose."""
        whole, point, problem = self.whole, self.point, self.whole.problem
        functions, n = problem.functions, len(point.x)
        own = (functions.jacobian_rows == 0) & bool(problem.sense)
        columns = functions.jacobian_columns[own]
        if self._has_spare_variables and len(columns):
            return None
        gradient = problem.sense * accumulate(columns, point.slopes[own], n)
        errors, moves = np.zeros((2, n))
        errors[whole.columns], dependent = self._doubts()
        moves[whole.columns] = errors[whole.columns] * self._sizes(ZERO)
        weights = self.balancing(gradient)
        if weights is None or largest(errors[columns]) > math.sqrt(options.acceptable_tol):
            return None
        change = float(np.abs(gradient) @ moves)
        size = max(point.at_x.terms()[0], np.abs(gradient) @ np.abs(point.x), change)
        return Result.of(
            status,
            point.x,
            point.at_x.values,
            Multipliers(weights, *_of_pinned(point, weights, gradient)),
            at_x=point.at_x,
            dependent_rows=dependent,
            accuracy=Accuracy(largest(errors), change and change / size, errors),
        )

    def _doubts(self) -> tuple[Vector, Indices]:
        """Return the relative error of each variable, and the rows that depend on each other.

        Noise in the rows is passed through the inverse, which only a singular direction magnifies.
        """
        whole, linear, (rows, columns) = self.whole, self._linear, self.whole.pattern
        if not self._inverses:
            return np.ones(whole.n), whole.rows[:0]
        noise, (inverse, transposed) = scatter(whole.n), self._inverses
        doubt = np.abs(inverse(NOISE * noise * linear.row_sizes))
        # At a double root Newton's correction is half of the error.
        errors = np.fmin(np.maximum(2 * np.abs(self._step), doubt) / self._sizes(ZERO), 1.0)
        v = transposed(noise / linear.sizes)
        shares = np.abs(v) * linear.row_sizes
        left = accumulate(columns, linear.slopes * v[rows], whole.n) * linear.sizes
        singular = largest(left) < DEPENDENT * largest(shares)
        return errors, np.sort(whole.rows[singular & (shares > INVOLVED * largest(shares))])


def beyond_rounding(point: EquationPoint) -> Vector:
    """Return by row the violation in the user's units."""
    problem = point.problem
    sizes = np.where(problem.row_lower == problem.row_upper, point.sizes, point.at_x.terms())
    return np.maximum(violations(problem, point.at_x.values) - 10 * NOISE * sizes, 0.0)


def _of_pinned(point: EquationPoint, weights: Vector, gradient: Vector) -> tuple[Vector, Vector]:
    """Return the multipliers with which each pinned variable takes up what is left of its gradient."""
    problem, functions = point.problem, point.problem.functions
    pulls = np.nan_to_num(weights[functions.jacobian_rows] * point.slopes)
    rest = gradient + accumulate(functions.jacobian_columns, pulls, len(gradient))
    rest[problem.lower < problem.upper] = 0.0
    return np.maximum(rest, 0.0), np.maximum(-rest, 0.0)
