"""Leaves a saddle point or a maximum, where the gradient gives Newton's method nothing to follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem import Vector, largest
from .linesearch import ROUNDING, LineSearch
from .newton import Direction, Newton
from .subproblem import Iterate, Subproblem

# Curvature counts as negative below this share of the Hessian's largest entry.
NEGATIVE, CLEARLY_NEGATIVE = 1e-7, 1e-4
INVERSE_ITERATIONS = 12
BISECTIONS = 6  # of the exponent of δ
HALVINGS = 24
CORRECTIONS = 5
DECREASE_SHARE = 0.1  # of the decrease that the curvature foretells


@dataclass(frozen=True)
class Saddle:
    direction: Vector  # of length 1
    curvature: float  # of H along it
    is_clear: bool  # beyond what an inexact point or multiplier could explain


def leave_saddle(
    subproblem: Subproblem, it: Iterate, search: LineSearch, saddle: Saddle
) -> Iterate | None:
    """A clearly lower point along the direction of negative curvature, if there is one."""
    form, dx, curvature = subproblem.form, saddle.direction, saddle.curvature
    length = max(1.0, largest(it.point.x * dx)) / largest(dx)
    for _ in range(HALVINGS):
        wanted = DECREASE_SHARE * curvature * length**2 / 2
        if -wanted < 1e3 * ROUNDING * abs(it.cost):
            break
        for side in (length, -length):
            trial = _curved_trial(subproblem, it, search, side * dx)
            if trial is None:
                continue
            # What is left of g - s is charged at its price, so that no gain comes from cheating.
            drift = 0.0 if subproblem.give else np.abs(it.y) @ np.abs(trial.point.g - trial.s)
            if trial.cost + drift < it.cost + wanted and form.differentiate(trial.point):
                trial.y, trial.z = it.y, it.z
                return trial
        length /= 2
    return None


def find_saddle(subproblem: Subproblem, it: Iterate, newton: Newton) -> Saddle | None:
    """Inverse iteration with H_xx + δI, for a δ within a factor of 2 of the least that serves."""
    form = subproblem.form
    newton.linearise(subproblem, it)
    size = largest(newton.hessian)
    low = NEGATIVE * max(1.0, size)
    if not size or newton.is_convex_with(low):
        return None
    high = 2 * size * form.n + low  # beyond W's spectral radius
    for _ in range(BISECTIONS):
        middle = float(np.sqrt(low) * np.sqrt(high))
        low, high = (low, middle) if newton.is_convex_with(middle) else (middle, high)
    if not newton.is_convex_with(high):
        return None
    dx = np.random.default_rng(0).standard_normal(form.n)
    curvature = 0.0
    for _ in range(INVERSE_ITERATIONS):
        image = form.system.solve(np.concatenate([dx, np.zeros(form.m)]))[: form.n]
        curvature = float(dx @ image / (image @ image)) - high
        dx = image / np.sqrt(image @ image)
    return (
        Saddle(dx, curvature, curvature < -CLEARLY_NEGATIVE * max(1.0, size))
        if curvature < 0
        else None
    )


def _curved_trial(
    subproblem: Subproblem, it: Iterate, search: LineSearch, dx: Vector
) -> Iterate | None:
    """The point x + dx, bent back onto the rows that hold it."""
    form, bounds = subproblem.form, subproblem.form.bounds
    ds = form.times(it.point, dx)
    for remaining in range(CORRECTIONS if form.m else 0, -1, -1):
        dd = bounds.sign * dx[bounds.column]
        if not (it.d + dd > 0).all():
            return None
        trial = search.trial(subproblem, it, Direction(dx, ds, ds, dd, dd), 1.0)
        if trial is None or not remaining:
            break
        drift = (trial.point.g - trial.s) - (it.point.g - it.s)
        step = form.system.solve(np.concatenate([np.zeros(form.n), -drift]))
        dx, ds = dx + step[: form.n], trial.s - it.s + step[form.n :] * search.newton.compliance
    return trial
