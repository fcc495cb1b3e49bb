"""Finds the way off a saddle point or a maximum, where the gradient shows none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...linalg.vectors import NOISE, Vector, largest
from .linesearch import BACKTRACKS, CORRECTIONS, trial_point
from .newton import Direction, KKTMatrix, NewtonSystem
from .subproblem import Iterate, Subproblem

NEGATIVE = 1e-7  # Negative curvature is followed from this share of the Hessian's largest entry on.
CLEARLY_NEGATIVE = 1e-4  # From this share on, no inexact point or multiplier can explain it.
STALE = 0.1  # An entry of the Hessian that has changed by this share makes its factors say nothing.
BISECTIONS = 6  # So many bisections of its exponent bring δ within a factor of 2 of the eigenvalue.
INVERSE_ITERATIONS = 12  # Each of these then halves the other directions.
DECREASE_SHARE = 0.1  # A step must gain this share of what the curvature predicts.


@dataclass(frozen=True)
class Saddle:
    """A point at which H is shown to have no minimum."""

    way_out: Iterate | None  # a clearly lower point, if one was found


def shows_a_minimum(system: NewtonSystem, it: Iterate) -> bool:
    """Return whether the system of the step to `it` has shown that H is convex at `it`.

    It was factored before that step, and a long step can end where the curvature is quite different.
    """
    if system.shift:
        return False
    before, now = system.matrix.hessian, system.matrix.form.hessian(it.point, it.y)
    slight = np.maximum(STALE * np.abs(now), CLEARLY_NEGATIVE * max(1.0, largest(now)))
    return bool((np.abs(now - before) <= slight).all())


def find_saddle(subproblem: Subproblem, it: Iterate, tolerance: float) -> Saddle | None:
    """Return a way down, if the point is a saddle. `tolerance` is that of the last Newton system."""
    matrix = KKTMatrix(subproblem, it)
    matrix.metric = 1.0  # so that δ bounds an eigenvalue
    found = _negative_curvature(matrix)
    if found is None:
        return None
    dx, curvature = found
    length = max(1.0, largest(it.point.x * dx)) / largest(dx)
    for _ in range(BACKTRACKS):
        wanted = DECREASE_SHARE * curvature * length**2 / 2
        if -wanted < 1e3 * NOISE * abs(it.cost):
            break
        for side in (length, -length):
            trial = _curved_trial(subproblem, it, matrix, side * dx, tolerance)
            if trial is None:
                continue
            # What is left of g - s is charged at its price, so that no gain comes from cheating.
            drift = 0.0 if subproblem.elasticity else np.abs(it.y) @ np.abs(trial.mismatch)
            if trial.cost + drift < it.cost + wanted and matrix.form.differentiate(trial.point):
                trial.y, trial.z = it.y, it.z
                return Saddle(trial)
        length /= 2
    clear = curvature < -CLEARLY_NEGATIVE * max(1.0, largest(matrix.hessian))
    return Saddle(None) if clear else None


def _negative_curvature(matrix: KKTMatrix) -> tuple[Vector, float] | None:
    """Find negative curvature by inverse iteration with H_xx + δI, for nearly the least δ that serves."""
    form, size = matrix.form, largest(matrix.hessian)
    low = NEGATIVE * max(1.0, size)
    if not size or matrix.is_convex_with(low):
        return None
    high = 2 * size * form.n + low  # beyond W's spectral radius
    for _ in range(BISECTIONS):
        middle = float(np.sqrt(low) * np.sqrt(high))
        low, high = (low, middle) if matrix.is_convex_with(middle) else (middle, high)
    if not matrix.is_convex_with(high):
        return None
    dx = np.random.default_rng(0).standard_normal(form.n)
    curvature = 0.0
    for _ in range(INVERSE_ITERATIONS):
        image = form.system.solve(np.concatenate([dx, np.zeros(form.m)]))[: form.n]
        curvature = float(dx @ image / (image @ image)) - high
        dx = image / np.sqrt(image @ image)
    return (dx, curvature) if curvature < 0 else None


def _curved_trial(
    subproblem: Subproblem, it: Iterate, matrix: KKTMatrix, dx: Vector, tolerance: float
) -> Iterate | None:
    """Return the point x + dx, bent back onto the rows that hold it."""
    form, bounds = subproblem.form, subproblem.form.bounds
    ds = form.times(it.point, dx)
    for remaining in range(CORRECTIONS if form.m else 0, -1, -1):
        dd = bounds.change(dx)
        if not (it.d + dd > 0).all():
            return None
        trial = trial_point(subproblem, it, Direction(dx, ds, ds, dd, dd), 1.0, tolerance)
        if trial is None or not remaining:
            break
        drift = trial.mismatch - it.mismatch
        step = form.system.solve(np.concatenate([np.zeros(form.n), -drift]))
        dx, ds = dx + step[: form.n], trial.s - it.s + step[form.n :] * matrix.compliance
    return trial
