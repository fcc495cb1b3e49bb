"""The model of a sum of squares near a point, and its minimum within bounds and a trust region.

It is ½|M d + q|², with ½ d'S d added for Newton's method. M is factored as it is and M'M is never
formed, so the steps are good to the condition of M and not to its square.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...linalg.vectors import EPS, Mask, Matrix, Vector

RANK = 4 * EPS  # a singular value below this share of the largest is rounding
DEFINITE = 1e-6  # share of Gauss and Newton's curvature that S must leave
RADIUS_SLACK = 1.05  # A step may be so much longer than the radius.
SECULAR_STEPS = 30  # The search for the damping that gives that length takes at most so many.


class ModelStep(NamedTuple):
    d: Vector
    held: Mask  # by a bound
    is_whole: bool  # the trust region has not cut it
    singular_values: Vector  # of the free columns, each of length 1
    inverse: Matrix  # from a change of q, in an orthonormal basis, to that of the free d
    is_newton: bool  # S was used, and the model is convex with it


class Quadratic:
    def __init__(self, matrix: Matrix, q: Vector, curvature: Matrix | None) -> None:
        self._basis, self._r = qr(matrix, mode="economic", check_finite=False)
        self._q, self.curvature = q @ self._basis, curvature
        lengths = np.linalg.norm(self._r, axis=0)
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        self._last_face: tuple[bytes, Any] = b"", None

    def gain(self, d: Vector, newton: bool) -> float:
        change = self._r @ d
        bend = d @ self.curvature @ d if newton and self.curvature is not None else 0.0
        return float(-(self._q + change / 2) @ change - bend / 2)

    def gradient(self, d: Vector, newton: bool, q: Vector | None = None) -> Vector:
        plain = ((self._q if q is None else q) + self._r @ d) @ self._r
        return plain + self.curvature @ d if newton and self.curvature is not None else plain

    def minimum(
        self,
        box: tuple[Vector, Vector],
        held: Mask,
        newton: bool,
        scale: Vector,
        radius: float = math.inf,
        error: Vector | None = None,
    ) -> ModelStep:
        """Return the minimum with |scale * d| <= radius, by an active set that begins as `held`.

        (Lawson and Hanson, "Solving Least Squares Problems", 1974.) `error` is added to q.
        """
        (lower, upper), q = box, self._q if error is None else self._q + error @ self._basis
        d = np.where(held, np.where(-lower < upper, lower, upper), 0.0)
        if not np.linalg.norm(scale * d) < radius:
            held, d = np.zeros_like(held), np.zeros_like(d)
        held, has_released = held.copy(), False
        for _ in range(3 * len(d) + 3):
            found, damping = self._on_face(q, d, held, newton, scale, radius)
            way = found.d - d
            longest = np.where(way != 0, (np.where(way < 0, lower, upper) - d) / way, np.inf)
            if longest[k := longest.argmin()] < 1:
                d = np.clip(d + longest[k] * way, lower, upper)
                d[k], held[k] = lower[k] if way[k] < 0 else upper[k], True
                if not has_released:  # all at once is quicker, and cannot cycle until then
                    d, held = (
                        np.where(longest < 1, np.clip(found.d, lower, upper), d),
                        held | (longest < 1),
                    )
                continue
            d = found.d
            slope = self.gradient(d, found.is_newton, q) + damping * scale * scale * d
            pull = held * np.where(d == lower, -slope, slope) / self.lengths
            if not pull[k := pull.argmax()] > RANK * np.linalg.norm(q):
                return found
            held[k], has_released = False, True
        return found._replace(d=d, is_whole=False)  # rounding has made the set cycle

    def _on_face(
        self, q: Vector, d: Vector, held: Mask, newton: bool, scale: Vector, radius: float
    ) -> tuple[ModelStep, float]:
        """Return the minimum over the parameters that are not held, with Marquardt's damping."""
        free, d = ~held, d * held
        if self._last_face[0] != (key := free.tobytes()):  # most trials of a step share one face
            self._last_face = key, np.linalg.svd(self._r[:, free] / self.lengths[free], False)
        left, values, right = self._last_face[1]
        kept = values > RANK * values[:1]
        # In u = matrix d the model is ½|u + c|².
        c = (q + self._r @ d) @ left[:, kept]
        matrix = values[kept, None] * right[kept] * self.lengths[free]
        inverse = right[kept].T / values[kept] / self.lengths[free, None]
        if newton and self.curvature is not None and len(c):
            bends = inverse.T @ self.curvature[np.ix_(free, free)] @ inverse
            factor = _root_of_definite(np.eye(len(c)) + bends)
            if newton := factor is not None:
                undo = solve_triangular(factor, np.eye(len(c)), lower=True, check_finite=False).T
                c = (c + (self.curvature @ d)[free] @ inverse) @ undo
                matrix, inverse = np.transpose(factor) @ matrix, inverse @ undo
        step, damping = -inverse @ c, 0.0
        radius_left = math.sqrt(max(radius**2 - np.sum((scale * d) ** 2), EPS * radius**2))
        if not (is_whole := np.linalg.norm(scale[free] * step) <= RADIUS_SLACK * radius_left):
            step, damping = _damped(matrix / scale[free], c, radius_left)
            step /= scale[free]
        d[free] = step
        return ModelStep(d, held.copy(), bool(is_whole), values, inverse, newton), damping


def _root_of_definite(matrix: Matrix) -> Matrix | None:
    """Return Cholesky's factor, if no eigenvalue is below `DEFINITE`.

    Where a parameter's slope vanishes, its entry can be 1e24. An eigendecomposition would then lose
    the other parameters in rounding, and Cholesky's method does not.
    """
    if not np.isfinite(matrix).all():
        return None
    try:
        np.linalg.cholesky(matrix - DEFINITE * np.eye(len(matrix)))
        return np.asarray(np.linalg.cholesky(matrix), float)
    except np.linalg.LinAlgError:
        return None


def _damped(matrix: Matrix, c: Vector, radius: float) -> tuple[Vector, float]:
    """Return the damped step. Newton's method on 1/|d| finds the damping (Moré, 1978, section 5)."""
    left, values, right = np.linalg.svd(matrix, False)
    pulls = values * (c @ left)
    damping = max(float(np.max(np.abs(pulls) / radius - values**2)), (EPS * values[0]) ** 2)
    for _ in range(SECULAR_STEPS):
        parts = pulls / (values**2 + damping)
        length = np.linalg.norm(parts)
        if not length > RADIUS_SLACK * radius:
            break
        damping += (length / radius - 1) * length**2 / np.sum(parts**2 / (values**2 + damping))
    return -parts @ right, damping
