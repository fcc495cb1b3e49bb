"""Finds dependent active rows, and multipliers that do not exist, with a solve or two."""

from __future__ import annotations

import numpy as np

from ..form.form import Form
from ..minimiser.newton import NewtonSystem
from ..minimiser.subproblem import Iterate
from ..vectors import Indices, Mask, Vector, accumulate, largest, scatter

SUSPECT, DEPENDENT = 1e-3, 1e-8  # |g_x v| relative to its terms, for a combination v of rows
INVOLVED = 1e-3  # a row's share of that combination
# A multiplier diverges if it is so many times the objective's slope, and Newton's correction would
# raise it by this share although the point is a solution.
HUGE, RISING = 1e3, 0.05


def rows_without_multipliers(system: NewtonSystem, it: Iterate) -> Indices:
    """Rows of the problem whose multipliers grow without bound as they are met more exactly."""
    huge = np.abs(it.y) > max(HUGE * largest(it.point.gradient), INVOLVED * largest(it.y), 1.0)
    if huge.any():
        huge &= system.correction(it).y / it.y > RISING
    return _of_problem(system.form, huge)


def dependent_rows(form: Form, it: Iterate) -> Indices:
    """Rows of the problem whose gradients, with those of the active bounds, are dependent."""
    active = it.y > -it.point.g
    active[: form.equalities] = True
    movable = np.ones(form.n, bool)
    movable[form.bounds.column[it.z > it.d]] = False
    return _of_problem(form, null_combination(form, it.point.jacobian, active, movable))


def _of_problem(form: Form, rows: Indices | Mask) -> Indices:
    found = form.layout.source[rows]
    return np.unique(found) if len(found) else found


def null_combination(form: Form, jacobian: Vector, active: Mask, movable: Mask) -> Indices:
    """The active rows in a combination v with g_x v = 0 on the movable variables, if there is one.

    In the factored system only the tiny 1/D resists such a v, so inverse iteration finds it at once.
    """
    rows, columns = form.layout.jacobian
    v = active * scatter(form.m)
    for _ in range(3 if active.any() else 0):
        v = active * form.system.solve(np.concatenate([np.zeros(form.n), v]), np.inf)[form.n :]
        v /= largest(v)
        pulls = jacobian * v[rows]
        left = largest(accumulate(columns, pulls, form.n)[movable]) / (largest(pulls) or 1.0)
        if left < DEPENDENT:
            return np.flatnonzero(np.abs(v) > INVOLVED)
        if not left < SUSPECT:
            break
    return np.zeros(0, np.intp)
