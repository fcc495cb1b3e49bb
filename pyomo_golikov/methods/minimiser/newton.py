"""The Newton direction of the inner problem, with the Hessian shifted until it leads downhill."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...linalg.vectors import Vector, accumulate, largest
from .subproblem import NEXT_TO_NOTHING, Iterate, Residuals, Subproblem

# A shift δ of W's own size always makes W + δM convex, so the next three are shares of that size.
FIRST_SHARE = 0.02  # This is the first δ.
CARRIED_SHARE = 0.5  # No more than this is carried over from the last step.
AMPLE_SHARE = 1.5  # Curvature never asks for more than this.
FIRST_SHIFT = 1e-4  # This is the first δ without a W, as in Wächter and Biegler's algorithm IC.
SHIFT_RANGE = 1e-20, 1e80
SHIFT_FALL = 1 / 3  # A step first tries this share of the last δ.
SHIFT_RISE = 8.0  # δ rises by this factor until it serves.
FIRST_SHIFT_RISE = 100.0  # It rises by this one if no step has needed a δ yet.
TRY_UNSHIFTED_EVERY = 3  # While steps need a shift, only every so many try without one.
CUT = 0.3  # A step that is cut below this share gives δ a floor, as in a trust region.
FLOOR_FALL = 0.5  # The floor falls to this share with each longer step.
FORGOTTEN = 1e-2  # It is dropped at this share of its peak.
SHORTEST_CUT = 1 / 30  # A step that is cut further may only have met a pole.
LEAST_METRIC = 1e-4  # A variable without curvature gets this share of δ.
SINGULAR_STEP = 1e8  # A step of so many times x shows a matrix that only rounding keeps regular.
ENDGAME = 1e-3  # Degenerate bounds are sped up once mu is below this.
# A bound is degenerate if a step cuts both its slack and its multiplier by this share.
BOTH_FALL = 0.2
DEEPEST_CUT = 0.85  # That step is extrapolated up to a cut of this share.
LEADING = 0.3  # It only pays if such a product is at least this share of the largest.
ABOVE_BARRIER = 5.0  # The product must also be so many times mu.
STIFF = 1e-6  # The row of a long sum gets this share of a restoration's elasticity.
LEAST_SQUARES_RIDGE = 1e-6  # It picks the small multipliers where rows are nearly dependent.
FORCING = 1e-4  # A step's system is solved to this share of the inner tolerance, or of the error.
CORRECTION_FORCING = 1e-3  # That of a correction is solved to this share of the error.
MISMATCH_LEFT = 0.1  # However large its right side is, a solve may leave only this share of g - s.
NEGLIGIBLE_MISMATCH = 1e-9  # It may always leave this much.


@dataclass
class Direction:
    x: Vector
    s: Vector
    y: Vector
    d: Vector
    z: Vector


class KKTMatrix:
    """[W + Σ + δM, J'; J, -1/D] at an iterate. Σ comes from the bounds, D is φ_gg, and M is `metric`.

    Eliminating the second block gives the paper's H_xx = L + g_x φ_gg g_x'. It is positive definite
    exactly when the whole matrix has n positive eigenvalues. A form holds one such matrix at a time.
    """

    def __init__(self, subproblem: Subproblem, it: Iterate, flat: bool = False) -> None:
        self.form = form = subproblem.form
        first = form.equalities
        self.hessian = (
            np.zeros(len(form.layout.hessian[0])) if flat else form.hessian(it.point, it.y)
        )
        form.system.assemble(self.hessian, it.point.jacobian, it.y)
        self.pressure = it.z / it.d
        self.sigma = accumulate(form.bounds.column, self.pressure, form.n)
        curvature = it.curvature
        if first < form.m:
            # The primal-dual form of φ_gg, as z/d is that of mu/d². Where φ has gone flat, y/width
            # still lets the row resist before it is crossed.
            curvature = curvature.copy()
            own = curvature[first:]
            rate = np.fmax(own / it.slope[first:], np.reciprocal(it.width))
            dual = it.y[first:] * np.minimum(rate, 1 / NEXT_TO_NOTHING)
            if subproblem.goes_flat:
                # z/d is the barrier's secant from the present force to z. For an exponential, the
                # secant from φ_g to y has their logarithmic mean in the place of y.
                apart = np.log(it.slope[first:] / it.y[first:])
                mean = np.where(apart, np.expm1(apart) / apart, 1.0)
                dual = np.fmax(dual * mean, it.y[first:] / it.width)
            np.maximum(dual, own * (it.s[first:] > 0.0), out=own)
        self.compliance = np.reciprocal(np.maximum(curvature, NEXT_TO_NOTHING))
        elastic = subproblem.row_elasticity
        # τ would let a long sum's row yield to the huge y of a restoration.
        if isinstance(elastic, np.ndarray):
            stiff = np.minimum(self.compliance, STIFF * subproblem.elasticity)
            self.compliance = np.where(elastic, self.compliance, stiff)
        self._lower = self.compliance + elastic if subproblem.elasticity else self.compliance
        self.convex_with: float | None = None  # the shift of the last factorisation, if it served

    @functools.cached_property
    def _row_sums(self) -> Vector:
        (left, right), n, size = self.form.layout.hessian, self.form.n, np.abs(self.hessian)
        return accumulate(left, size, n) + accumulate(right, size * (left != right), n)

    @property
    def size(self) -> float:
        """W's infinity norm."""
        return largest(self._row_sums)

    @functools.cached_property
    def metric(self) -> Vector | float:
        """Each variable's share of the curvature. δI would freeze those that have none."""
        size = self.size
        return np.maximum(self._row_sums / size, LEAST_METRIC) if size else 1.0

    def diagonal(self, shift: float) -> Vector:
        return self.sigma + shift * self.metric if shift else self.sigma

    def is_convex_with(self, shift: float) -> bool:
        """Factor the matrix with this shift, and return whether it has the inertia of a minimum."""
        convex = self.form.system.factor(self.diagonal(shift), self._lower) == self.form.n
        self.convex_with = shift if convex else None
        return convex


class NewtonSystem:
    """The factored matrix of the iterate `base`, with its right side and its `direction`."""

    def __init__(
        self,
        subproblem: Subproblem,
        base: Iterate,
        residuals: Residuals,
        matrix: KKTMatrix,
        shift: float,
    ) -> None:
        self.form, bounds, mu = subproblem.form, subproblem.form.bounds, subproblem.mu
        self.base, self.matrix, self.shift = base, matrix, shift
        self._corrected: tuple[Iterate, Direction] | None = None
        centre = mu / base.d
        self.barrier_gradient = bounds.force(mu * subproblem.damping - centre)
        # Under a large multiplier, a small residual of g = s is worth much.
        self.tolerance = min(FORCING * min(mu, residuals.overall), mu / max(1.0, largest(base.y)))
        self.mismatch = base.mismatch
        if subproblem.elasticity:
            self.mismatch = base.mismatch - subproblem.row_elasticity * base.y
        self._top = -(residuals.lagrangian + self.barrier_gradient)
        self._off_slope, self._off_centre = base.y - base.slope, centre - base.z
        self.direction = self.solve(self.mismatch)

    def solve(self, mismatch: Vector) -> Direction:
        """Return the direction that removes this residual of g = s."""
        n, bounds, compliance = self.form.n, self.form.bounds, self.matrix.compliance
        right = np.concatenate([self._top, self._off_slope * compliance - mismatch])
        on_rows = max(MISMATCH_LEFT * largest(mismatch), NEGLIGIBLE_MISMATCH)
        step = self.form.system.solve(right, self.tolerance, on_rows)
        dx, dy = step[:n], step[n:]
        dd = bounds.change(dx)
        dz = self._off_centre - self.matrix.pressure * dd
        return Direction(dx, (self._off_slope + dy) * compliance, dy, dd, dz)

    def shift_for(self, share: float) -> float:
        """Return the δ that would have given this share of the direction, as in a trust region."""
        matrix, dx, (left, right) = self.matrix, self.direction.x, self.form.layout.hessian
        bend = (matrix.hessian * dx[left] * dx[right]) @ np.where(left == right, 1.0, 2.0)
        bend += matrix.diagonal(self.shift) @ dx**2
        return self.shift + abs(float(bend / (dx @ (matrix.metric * dx)))) * (1 / share - 1)

    def extrapolate(self, mu: float) -> None:
        """Lengthen the step where a distance and its multiplier both tend to 0, which Newton only halves.

        Such pairs are aimed further, as in Mehrotra's corrector, for the price of one more solve.
        """
        it = self.base
        products = it.z * it.d
        if not largest(products) > ABOVE_BARRIER * mu:
            return
        a, b = -self.direction.d / it.d, -self.direction.z / it.z
        both = np.minimum(a, b) > BOTH_FALL
        if not largest(products * both) > max(LEADING * largest(products), ABOVE_BARRIER * mu):
            return
        # The k with (1 - ka)(1 - kb) = mu/(zd), which is 2 if mu is 0.
        fall = a + b
        exact = 2 / (1 + np.sqrt(np.maximum(1 - 4 * a * b / fall, 0.0)))
        k = np.minimum(exact, DEEPEST_CUT / np.maximum(a, b))
        further = np.where(both & (k > 1), (k - 1) * fall * it.z, 0.0)
        self._top -= self.form.bounds.force(further)
        self._off_centre -= further
        self.direction = self.solve(self.mismatch)

    def correction(self, it: Iterate) -> Direction:
        """Return the chord step from `it` towards (2) itself, where no barrier is left."""
        if self._corrected is None or self._corrected[0] is not it:
            self._corrected = it, self._correction(it)
        return self._corrected[1]

    def _correction(self, it: Iterate) -> Direction:
        form, bounds, base, first = self.form, self.form.bounds, self.base, self.form.equalities
        point, products = it.point, it.z * it.d
        rest = form.lagrangian(point, it.y) - bounds.force(it.z)
        g = point.g.copy()
        if first < form.m:
            g[first:] *= np.where(g[first:] < 0, it.y[first:] / base.y[first:], 1.0)
        error = max(largest(rest), largest(form.excess(point.g)), largest(products))
        error = max(error, largest(it.y * point.g))
        pressures = products / base.d
        right = -np.concatenate([rest + bounds.force(pressures), g])
        step = form.system.estimate(right, CORRECTION_FORCING * error)
        dx, dy = step[: form.n], step[form.n :]
        dd = bounds.change(dx)
        dz = -(pressures + self.matrix.pressure * dd)
        return Direction(dx, dy * self.matrix.compliance, dy, dd, dz)


class InertiaCorrection:
    """Finds the shift δ, starting from the one that served last (Nocedal and Wright, section 3.4)."""

    def __init__(self) -> None:
        self._last = 0.0  # the last that was not 0
        self._in_a_row = 0
        self._floor = self._peak = 0.0

    def follow(self, system: NewtonSystem, share: float, restores: bool) -> None:
        """Note the `share` that the line search took of the longest step that the bounds allowed.

        δ only shortens the part of a step that seeks a lower objective, so it is no help to one that
        `restores` feasibility.
        """
        if 0 < share < CUT and not restores:
            self._floor = self._peak = np.nan_to_num(system.shift_for(max(share, SHORTEST_CUT)))
        elif share >= CUT:
            self._floor *= FLOOR_FALL * (self._floor >= FORGOTTEN * self._peak)

    @property
    def in_a_row(self) -> int:
        """How many of the last systems needed a shift."""
        return self._in_a_row

    def system(
        self, subproblem: Subproblem, it: Iterate, residuals: Residuals, matrix: KKTMatrix
    ) -> NewtonSystem | None:
        form = subproblem.form
        shift = (not subproblem.elasticity and self._floor) or self._first(matrix)
        while shift < SHIFT_RANGE[1]:
            if matrix.convex_with == shift or matrix.is_convex_with(shift):
                system = NewtonSystem(subproblem, it, residuals, matrix, shift)
                length = largest(system.direction.x)
                if length >= SINGULAR_STEP:
                    length = largest(system.direction.x / (1 + np.abs(it.point.x)))
                # An accurate solve may have needed a new factorisation, with a truer inertia.
                if form.system.positive == form.n and length < SINGULAR_STEP:
                    self._in_a_row = self._in_a_row + 1 if shift else 0
                    self._last = shift or self._last
                    late = subproblem.mu <= ENDGAME and not subproblem.elasticity
                    if late and len(it.d) and not shift:
                        system.extrapolate(subproblem.mu)
                    return system
            shift = self._next(shift, matrix.size)
        return None

    def try_without(self) -> None:
        self._in_a_row, self._floor = 0, 0.0

    def _first(self, matrix: KKTMatrix) -> float:
        """Return the first shift to try. It is 0, but only now and then if the last steps all needed one."""
        if (
            matrix.convex_with == 0
            or self._in_a_row < 2
            or self._in_a_row % TRY_UNSHIFTED_EVERY == 0
        ):
            return 0.0
        return self._next(0.0, matrix.size)

    def _next(self, shift: float, size: float) -> float:
        """Return the next shift. Beyond `size`, which is W's, only a singular matrix calls for more."""
        if 0 < shift < AMPLE_SHARE * size:
            return min(SHIFT_RISE * shift, AMPLE_SHARE * size)
        if shift:
            return shift * (SHIFT_RISE if self._last else FIRST_SHIFT_RISE)
        if not self._last:
            return FIRST_SHARE * size or FIRST_SHIFT
        return max(SHIFT_RANGE[0], min(SHIFT_FALL * self._last, CARRIED_SHARE * size or np.inf))


def least_squares_multipliers(subproblem: Subproblem, it: Iterate) -> Vector:
    """Return y, with the entries for the equalities that bring the Lagrangian's gradient nearest 0."""
    form, first = subproblem.form, subproblem.form.equalities
    matrix = KKTMatrix(subproblem, it, flat=True)
    lower, y = matrix.compliance + subproblem.row_elasticity, it.y.copy()
    lower[:first] = LEAST_SQUARES_RIDGE
    if form.system.factor(matrix.sigma + 1.0, lower) == form.n:
        y[:first] = 0.0
        rest = form.lagrangian(it.point, y) - form.bounds.force(it.z)
        step = form.system.solve(np.concatenate([-rest, np.zeros(form.m)]), 1e-3)
        y[:first] = step[form.n : form.n + first]
    return y
