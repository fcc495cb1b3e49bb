"""Section 3: for which τ the simple iteration (6) converges, and how fast."""

from __future__ import annotations

from ...linalg.vectors import Vector, largest


def a4(independent: bool, positive_on_tangents: bool) -> bool:
    """Return the active columns of g_x are independent, and x'Lx > 0 wherever x'g_x = 0."""
    return independent and positive_on_tangents


def tau_bar(roots: Vector) -> float:
    """Return the τ̄ of Theorem 3: 0 if all roots μ are positive, else -2/α for the largest negative α."""
    negative = roots[roots < 0]
    return float(-2 / negative.max()) if len(negative) else 0.0


def rate(roots: Vector, tau: float, inactive_phi_gp: Vector) -> float:
    """Return the largest |λ| of (9). An active row gives λ = 1/(1 + τμ), and an inactive one its φ_gp."""
    return max(largest(1 / (1 + tau * roots)), largest(inactive_phi_gp))
