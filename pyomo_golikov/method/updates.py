"""The updates of the multipliers in section 1. Each takes the run at x_s and returns p_{s+1}."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..problem import Vector, largest

if TYPE_CHECKING:
    from .outer import Run

SEIDEL_ROW_BY_ROW, SEIDEL_BLOCKS = 20, 4
# Theorem 2 is local. (7) and (8) are used if the move of x that they foresee is below this share
# of x, and the violation is below this.
NEAR_MOVE, NEAR_VIOLATION = 0.1, 0.1
RIDGE = 1e-14  # keeps the systems of (7) and (8) regular where rows are dependent


def simple(run: Run) -> Vector:
    """(6): p = φ_g(g(x_s), p_s)."""
    return run.inner.it.slope


def newton(run: Run) -> Vector:
    """(7): p = p_s - Φ_p⁻¹ Φ, with Φ = φ_g - p_s and Φ_p = (I - φ_gg M) φ_gp - I.

    If p moves by Δp, then x(p) moves by dx and φ_g by dy, with L dx + g_x dy = 0 and
    dy = φ_gg g_x' dx + φ_gp Δp. Newton's equation is dy - Δp = -Φ. Putting Δp = dy + Φ leaves a
    sparse symmetric system in dx and dy, and p_s + Δp = φ_g + dy.
    """
    it, penalty = run.inner.it, run.inner.subproblem.penalty
    mixed, compliance = penalty.mixed(it.s), _compliance(run)
    return _step(run, (1 - mixed) * compliance, -mixed * (it.slope - penalty.p) * compliance)


def corrected(run: Run) -> Vector:
    """(8): p = φ_g + (M⁻¹ - φ_gg) g, on the equalities and the inequalities that seem active.

    M⁻¹ - φ_gg is the inverse of g_x' L⁻¹ g_x, so the correction dy solves L dx + g_x dy = 0,
    g_x' dx = -g. The other rows keep their curvature in L and follow (6).
    """
    it = run.inner.it
    active = it.slope > -it.s
    active[: run.form.equalities] = True
    p = _step(run, np.where(active, 0.0, _compliance(run)), np.where(active, -it.s, 0.0))
    return np.where(active, p, it.slope)


def seidel(run: Run) -> Vector:
    """The Seidel process: (6) for one block of rows at a time, with a new x(p) after each."""
    count = run.form.m
    blocks = run.options.seidel_blocks or (count if count <= SEIDEL_ROW_BY_ROW else SEIDEL_BLOCKS)
    p = run.inner.subproblem.penalty.p.copy()
    for number, rows in enumerate(np.array_split(np.arange(count), max(1, min(blocks, count)))):
        if number:
            run.begin(p)
            run.minimise()
        p = run.inner.subproblem.penalty.p.copy()
        p[rows] = run.inner.it.slope[rows]
    return p


def _compliance(run: Run) -> Vector:
    return 1 / np.maximum(run.inner.it.curvature, 1e-100)


def _step(run: Run, lower: Vector, right: Vector) -> Vector:
    """φ_g + dy, where [L, g_x; g_x', -lower] (dx, dy) = (0, right); or (6) where that is unsafe."""
    form, inner, it = run.form, run.inner, run.inner.it
    near = inner.residuals.violation < NEAR_VIOLATION
    if not form.m or not (near or run.options.fixed_tau):
        return it.slope
    inner.newton.linearise(inner.subproblem, it)
    if form.system.factor(inner.newton.sigma, lower + RIDGE, any_inertia=True) < 0:
        return it.slope
    step = form.system.solve(np.concatenate([np.zeros(form.n), right]))
    dx, dy = step[: form.n], step[form.n :]
    near = largest(dx) <= NEAR_MOVE * max(1.0, largest(it.point.x))
    if not (np.isfinite(dy).all() and (near or run.options.fixed_tau)):
        return it.slope
    p = it.slope + dy
    negative = p < 0  # which A₂ forbids on an inequality
    negative[: form.equalities] = False
    return np.where(negative, it.slope, p)


UPDATES: dict[str, Callable[[Run], Vector]] = {
    "simple": simple,
    "newton": newton,
    "corrected": corrected,
    "seidel": seidel,
}
