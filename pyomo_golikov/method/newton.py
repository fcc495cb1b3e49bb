"""The Newton direction of the inner problem, with the Hessian shifted until it leads downhill."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem import Vector, accumulate, largest
from .form import Form
from .subproblem import Iterate, Residuals, Subproblem

# The shift δ of W + δI: its first value, its range, and how it moves from step to step.
FIRST_SHIFT = 1e-4
SHIFT_RANGE = 1e-20, 1e80
SHIFT_FALL, SHIFT_RISE, FIRST_SHIFT_RISE = 1 / 3, 8.0, 100.0
TRY_UNSHIFTED_EVERY = 3
# From this barrier on, a distance and its multiplier that both fall by the first share are aimed at
# up to the second, if their product is among the largest and well above mu.
ENDGAME, BOTH_FALL, DEEPEST = 1e-3, 0.2, 0.85
LEADING, ABOVE_BARRIER = 0.3, 5.0
SINGULAR_STEP = 1e8  # times x; a longer step shows a matrix that only rounding keeps regular
SMALLEST_CURVATURE = 1e-100
LEAST_SQUARES_RIDGE = 1e-6  # picks the small multipliers where rows are nearly dependent
# The linear system is solved to this share of the inner tolerance, or of the error if less.
FORCING, CORRECTION_FORCING = 1e-4, 1e-3
# However large the rest of its right side, it must leave no more than this share of g - s.
LINK_LEFT, NEGLIGIBLE_LINK = 0.1, 1e-9


@dataclass
class Direction:
    x: Vector
    s: Vector
    y: Vector
    d: Vector
    z: Vector


class Newton:
    """Solves [W + Σ + δI, J'; J, -1/D]. Σ comes from the bounds, and D is φ_gg.

    Eliminating the second block gives the paper's H_xx = L + g_x φ_gg g_x'. It is positive definite
    exactly when the whole matrix has n positive eigenvalues.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        self.shift = 0.0  # of the last factorisation
        self._last_shift = 0.0  # the last that was not 0
        self.shifted_in_a_row = 0
        self.base: Iterate | None = None  # whose Newton matrix is factored just now
        self.tolerance = 0.0  # on the residual of the last linear system

    def direction(
        self, subproblem: Subproblem, it: Iterate, residuals: Residuals
    ) -> Direction | None:
        form, bounds = self.form, self.form.bounds
        self.linearise(subproblem, it)
        self.barrier_gradient = bounds.force(subproblem.mu * (bounds.damping - 1 / it.d))
        self._top = -(residuals.lagrangian + self.barrier_gradient)
        self._mismatch = it.y - it.slope
        self._it, self._centre = it, subproblem.mu / it.d - it.z
        self.tolerance = FORCING * min(subproblem.mu, residuals.overall)
        link = it.point.g - it.s
        if subproblem.give:
            link = link - subproblem.give * it.y
        self.link = link
        shift = self._first_shift()
        while shift < SHIFT_RANGE[1]:
            if self.is_convex_with(shift):
                direction = self.solve(link)
                # An accurate solve may have needed a new factorisation, with a truer inertia.
                length = largest(direction.x / (1 + np.abs(it.point.x)))
                if form.system.positive == form.n and length < SINGULAR_STEP:
                    self.shifted_in_a_row = self.shifted_in_a_row + 1 if shift else 0
                    self.base = it
                    self._last_shift = shift or self._last_shift
                    return self._hastened(subproblem, it, direction)
            shift = self._next_shift(shift)
        return None

    def _hastened(self, subproblem: Subproblem, it: Iterate, direction: Direction) -> Direction:
        """Where a distance and its multiplier both tend to 0, Newton's step only halves them.

        Such pairs are aimed further, as in Mehrotra's corrector, for the price of one more solve.
        """
        if not len(it.d) or self.shift or subproblem.give or subproblem.mu > ENDGAME:
            return direction
        products, a, b = it.z * it.d, -direction.d / it.d, -direction.z / it.z
        both = np.minimum(a, b) > BOTH_FALL
        if not largest(products * both) > max(
            LEADING * largest(products), ABOVE_BARRIER * subproblem.mu
        ):
            return direction
        # The k with (1 - ka)(1 - kb) = mu/(zd), which is 2 if mu is 0.
        fall = a + b
        exact = 2 / (1 + np.sqrt(np.maximum(1 - 4 * a * b / fall, 0.0)))
        k = np.minimum(exact, DEEPEST / np.maximum(a, b))
        further = np.where(both & (k > 1), (k - 1) * fall * it.z, 0.0)
        self._top, self._centre = (
            self._top - self.form.bounds.force(further),
            self._centre - further,
        )
        return self.solve(self.link)

    def linearise(self, subproblem: Subproblem, it: Iterate, hessian: Vector | None = None) -> None:
        form, first, self.base = self.form, self.form.equalities, None
        self.hessian = form.hessian(it.point, it.y) if hessian is None else hessian
        form.system.assemble(self.hessian, it.point.jacobian)
        self.sigma = accumulate(form.bounds.column, it.z / it.d, form.n)
        curvature = it.curvature.copy()
        if first < form.m:
            # The primal-dual form of φ_gg, as z/d is that of mu/d². Where φ has gone flat, y/reach
            # still lets the row resist before it is crossed.
            rate = np.fmax(curvature[first:] / it.slope[first:], 1 / subproblem.reach(it.s))
            dual = it.y[first:] * np.minimum(rate, 1 / SMALLEST_CURVATURE)
            curvature[first:] = np.maximum(dual, curvature[first:] * (it.s[first:] > 0))
        self.compliance = 1 / np.maximum(curvature, SMALLEST_CURVATURE)
        self._lower = self.compliance + subproblem.give

    def least_squares(self, subproblem: Subproblem, it: Iterate) -> Vector:
        """y, with the entries for the equalities that bring the Lagrangian's gradient nearest 0."""
        form, first = self.form, self.form.equalities
        self.linearise(subproblem, it, np.zeros(len(form.layout.hessian_entries)))
        self._lower[:first] = LEAST_SQUARES_RIDGE
        y = it.y.copy()
        if self.is_convex_with(1.0):
            y[:first] = 0.0
            rest = it.point.gradient + form.transposed_times(it.point, y) - form.bounds.force(it.z)
            step = form.system.solve(np.concatenate([-rest, np.zeros(form.m)]), 1e-3)
            y[:first] = step[form.n : form.n + first]
        self.shift = 0.0
        return y

    def forget_shifts(self) -> None:
        """The multipliers have shrunk, and so will the shift that W needs."""
        self._last_shift /= FIRST_SHIFT_RISE

    def is_convex_with(self, shift: float) -> bool:
        self.shift = shift
        return self.form.system.factor(self.sigma + shift, self._lower) == self.form.n

    def solve(self, link: Vector) -> Direction:
        """The direction that removes the residual `link` from g = s, on the last factorisation."""
        n, bounds = self.form.n, self.form.bounds
        right = np.concatenate([self._top, self._mismatch * self.compliance - link])
        on_rows = max(LINK_LEFT * largest(link), NEGLIGIBLE_LINK)
        step = self.form.system.solve(right, self.tolerance, on_rows)
        dx, dy = step[:n], step[n:]
        dd = bounds.sign * dx[bounds.column]
        return Direction(
            dx,
            (self._mismatch + dy) * self.compliance,
            dy,
            dd,
            self._centre - self._it.z * dd / self._it.d,
        )

    def correction(self, it: Iterate) -> Direction:
        """From `it` towards (2) itself, where no barrier is left, with the matrix of `base`."""
        form, bounds, base, first = self.form, self.form.bounds, self.base, self.form.equalities
        assert base is not None
        point, products = it.point, it.z * it.d
        rest = point.gradient + form.transposed_times(point, it.y) - bounds.force(it.z)
        link = point.g.copy()
        link[first:] *= np.where(link[first:] < 0, it.y[first:] / base.y[first:], 1.0)
        error = max(largest(rest), largest(form.excess(point.g)), largest(products))
        error = max(error, largest(it.y * point.g))
        right = np.concatenate([-rest - bounds.force(products / base.d), -link])
        step = form.system.estimate(right, CORRECTION_FORCING * error)
        dx, dy = step[: form.n], step[form.n :]
        dd = bounds.sign * dx[bounds.column]
        return Direction(dx, dy * self.compliance, dy, dd, -(products + base.z * dd) / base.d)

    def _first_shift(self) -> float:
        """0, unless the last steps all needed a shift: then 0 is only tried now and then."""
        if self.shifted_in_a_row < 2 or self.shifted_in_a_row % TRY_UNSHIFTED_EVERY == 0:
            return 0.0
        return self._next_shift(0.0)

    def _next_shift(self, shift: float) -> float:
        if not self._last_shift:
            return FIRST_SHIFT_RISE * shift or FIRST_SHIFT
        return SHIFT_RISE * shift or max(SHIFT_RANGE[0], SHIFT_FALL * self._last_shift)
