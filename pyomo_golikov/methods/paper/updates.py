"""The updates of the multipliers in section 1. Each takes x_s and returns p_{s+1}."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...linalg.vectors import Indices, Mask, Vector


@dataclass(frozen=True)
class Minimum:
    """x(p) of (4), by what the formulas need of it. The vectors go by row, equalities first."""

    p: Vector
    g: Vector
    phi_g: Vector
    phi_gg: Vector
    phi_gp: Callable[[], Vector]
    equalities: int
    # The dy of [L, g_x; g_x', -diag(a)] (dx, dy) = (0, b), from a and b. It is None outside the
    # neighbourhood of Theorem 2.
    solve: Callable[[Vector, Vector], Vector | None]

    @property
    def is_inequality(self) -> Mask:
        return np.arange(len(self.p)) >= self.equalities


Update = Callable[[Minimum], Vector]


def simple(x: Minimum) -> Vector:
    """Return the p of (6), which is φ_g(g(x_s), p_s)."""
    return x.phi_g


def newton(x: Minimum) -> Vector:
    """Return the p of (7), which is p_s - Φ_p⁻¹ Φ, with Φ = φ_g - p_s and Φ_p = (I - φ_gg M) φ_gp - I.

    If p moves by Δp, then x(p) moves by dx and φ_g by dy, with L dx + g_x dy = 0 and
    dy = φ_gg g_x' dx + φ_gp Δp. Newton's equation is dy - Δp = -Φ. Putting Δp = dy + Φ leaves a
    sparse symmetric system in dx and dy, and p_s + Δp = φ_g + dy.
    """
    phi_gp, inverse = x.phi_gp(), _inverse(x.phi_gg)
    return _corrected_by(x, x.solve((1 - phi_gp) * inverse, -phi_gp * (x.phi_g - x.p) * inverse))


def corrected(x: Minimum) -> Vector:
    """Return the p of (8), which is φ_g + (M⁻¹ - φ_gg) g on the rows that seem active.

    M⁻¹ - φ_gg is the inverse of g_x' L⁻¹ g_x, so the correction dy solves L dx + g_x dy = 0,
    g_x' dx = -g. The other rows keep their curvature in L and follow (6).
    """
    active = (x.phi_g > -x.g) | ~x.is_inequality
    dy = x.solve(np.where(active, 0.0, _inverse(x.phi_gg)), np.where(active, -x.g, 0.0))
    return np.where(active, _corrected_by(x, dy), x.phi_g)


BY_NAME: dict[str, Update] = {"simple": simple, "newton": newton, "corrected": corrected}


def seidel(x: Minimum, rows: Indices) -> Vector:
    """Return the Seidel process applies (6) to one block of rows at a time, with a new x(p) after each."""
    p = x.p.copy()
    p[rows] = x.phi_g[rows]
    return p


def _inverse(phi_gg: Vector) -> Vector:
    return 1 / np.maximum(phi_gg, 1e-100)


def _corrected_by(x: Minimum, dy: Vector | None) -> Vector:
    """Return φ_g + dy, or (6) where there is no dy or it would give the p < 0 that A₂ forbids."""
    if dy is None:
        return x.phi_g
    p = x.phi_g + dy
    return np.where((p < 0) & x.is_inequality, x.phi_g, p)
