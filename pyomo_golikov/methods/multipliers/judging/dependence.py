"""Finds dependent active rows, and multipliers that do not exist, with a solve or two."""

from __future__ import annotations

import numpy as np

from ....linalg.vectors import Indices, Mask, Vector, accumulate, largest, scatter
from ...minimiser.form import Form
from ...minimiser.newton import NewtonSystem
from ...minimiser.subproblem import Iterate

DEPENDENT = 1e-8  # A combination v of rows shows dependence if |g_x v| is this share of its terms.
PASSES = 8  # Each pass of inverse iteration lowers that share by the rate of (6), or better.
LEAST_FALL = 0.3  # A pass that leaves more than this of the share has found no such combination.
INVOLVED = 1e-3  # A row takes part in the combination from this share on.
HUGE = 1e3  # A multiplier may diverge if it is so many times the objective's slope.
RISING = 0.05  # It does if Newton's correction would raise it by this share, even at a solution.


def rows_without_multipliers(system: NewtonSystem, it: Iterate) -> Indices:
    """Return rows of the problem whose multipliers grow without bound as they are met more exactly."""
    huge = np.abs(it.y) > max(HUGE * largest(it.point.gradient), INVOLVED * largest(it.y), 1.0)
    if huge.any():
        huge &= system.correction(it).y / it.y > RISING
    return _of_problem(system.form, huge)


def dependent_rows(system: NewtonSystem, it: Iterate) -> Indices:
    """Return rows of the problem whose gradients, with those of the active bounds, are dependent."""
    form, active = system.form, it.y > -it.point.g
    active[: form.equalities] = True
    movable = np.ones(form.n, bool)
    movable[form.bounds.column[it.z > it.d]] = False
    return _of_problem(
        form,
        null_combination(
            form, it.point.jacobian, np.where(active, system.matrix.compliance, 0.0), movable
        ),
    )


def _of_problem(form: Form, rows: Indices | Mask) -> Indices:
    found = form.layout.source[rows]
    return np.unique(found) if len(found) else found


def null_combination(form: Form, jacobian: Vector, compliance: Vector, movable: Mask) -> Indices:
    """Return the active rows in a combination v with g_x v = 0 on the movable variables, if there is one.

    `compliance` is the 1/φ_gg of the factored system, but 0 on the rows that are not active. Such a v
    is the one error of p that (6) leaves as it is, so a few passes of (6) single it out.
    """
    (rows, columns), active = form.layout.jacobian, compliance > 0
    right, before = active * scatter(form.m), 1.0
    for _ in range(PASSES if active.any() else 0):
        v = active * form.system.solve(np.concatenate([np.zeros(form.n), right]), np.inf)[form.n :]
        v /= largest(v)
        pulls = jacobian * v[rows]
        left = largest(accumulate(columns, pulls, form.n)[movable]) / (largest(pulls) or 1.0)
        if left < DEPENDENT:
            return np.flatnonzero(np.abs(v) > INVOLVED)
        if not left < LEAST_FALL * before:
            break
        right, before = compliance * v, left
    return np.zeros(0, np.intp)
