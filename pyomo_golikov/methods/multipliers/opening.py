"""The first subproblem and iterate of a run, cold or warm."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...linalg.vectors import Vector, accumulate, largest
from ...nlp.options import Options
from ...nlp.problem import Multipliers
from ..minimiser.form import Form, Point
from ..minimiser.subproblem import Iterate, Residuals, Subproblem
from ..paper.phi import Choice
from .judging.optimality import kuhn_tucker_errors
from .parameters.schedule import Schedule, schedule_for
from .parameters.tau import FIRST_BARRIER

FIRST_SLACK = 0.01  # An inequality starts with at least this slack, as in Ipopt.
WARM_BARRIER = 1e-6  # A warm start's barrier is this times the square of its error.
WARM_BARRIER_RANGE = 1e-11, 1e-3  # It is kept within this range.
AT_SOLUTION = 1e-5  # A start with smaller errors in (2) is taken for a solution.
NEARLY_STATIONARY = 1e-3  # A start with a larger gradient is not worth that test.
RIDGE = 1e-10  # This weight stands for 0, and its inverse for infinity.

Opening = tuple[Schedule, Subproblem, Iterate]


def cold(
    form: Form,
    choice: Choice,
    options: Options,
    point: Point,
    p0: Vector | None,
) -> Opening:
    """Start without multipliers. `p0` goes by row of the problem, with NaN for the default."""
    schedule = schedule_for(form, choice, options, options.mu_init or FIRST_BARRIER)
    first = form.equalities
    p, s = np.ones(form.m), np.minimum(point.g, -FIRST_SLACK)
    p[:first] = s[:first] = 0.0
    subproblem = schedule.subproblem(p, s)
    if p0 is not None:  # The floor on p does not apply to what the user has given.
        given = p0[form.layout.source] * form.scales.rows[0] / np.abs(form.row_factor)
        p, is_given = np.where(np.isnan(given), p, given), ~np.isnan(given)
        subproblem = schedule.subproblem(p, s)
        penalty = subproblem.penalty
        penalty = penalty.with_(np.where(is_given, p, penalty.p), penalty.tau)
        subproblem = replace(subproblem, penalty=penalty)
    y = p.copy()
    y[first:] = np.maximum(y[first:], FIRST_SLACK)
    it = subproblem.iterate(point, s, _distances(form, point))
    it.y, it.z = y, np.ones(form.bounds.count)
    return schedule, subproblem, it


def warm(
    form: Form, choice: Choice, options: Options, point: Point, given: Multipliers, tau: float = 0.0
) -> Opening:
    """Keep x, the multipliers and τ, but lift each product of a slack and its multiplier to mu."""
    bounds, first = form.bounds, form.equalities
    it = Iterate(point, point.g, _distances(form, point))
    it.y, it.z = y, z = form.from_multipliers(given)
    error = Residuals(form, it).overall
    low, high = WARM_BARRIER_RANGE
    mu = options.mu_init or min(max(WARM_BARRIER * error * error, low), high)

    width = (bounds.upper - bounds.lower)[bounds.column]
    wanted = np.minimum(np.minimum(mu / z, math.sqrt(mu)), width / 4)
    lift = np.where(it.d < wanted / 100, wanted - it.d, 0.0)
    if lift.any():
        moved = form.at(point.x + bounds.force(lift))
        if moved.defined and form.differentiate(moved):
            point = moved
    d = _distances(form, point)
    s = np.minimum(point.g, -np.minimum(mu / np.abs(y), math.sqrt(mu)))
    s[:first] = 0.0
    schedule = schedule_for(form, choice, options, mu, tau)
    subproblem = schedule.subproblem(y, s)
    it = subproblem.iterate(point, s, d)
    it.y, it.z = y.copy(), np.maximum(z, mu / d / 100)
    it.y[first:] = np.maximum(y[first:], mu / -s[first:] / 100)
    return schedule, subproblem, it


def multipliers_at(form: Form, point: Point) -> tuple[Multipliers, bool] | None:
    """Return the multipliers of a Kuhn-Tucker point, and whether complementarity is strict there."""
    bounds, first = form.bounds, form.equalities
    if largest(form.excess(point.g)) > AT_SOLUTION:
        return None
    it = Iterate(point, point.g, bounds.distance(point.x))
    active, held = point.g > -AT_SOLUTION, it.d < AT_SOLUTION
    it.y = np.zeros(form.m)
    if active.any():  # least squares on the variables that no bound holds
        form.system.assemble(np.zeros(len(form.layout.hessian_entries)), point.jacobian)
        weights = 1 + accumulate(bounds.column, held / RIDGE, form.n)
        if form.system.factor(weights, np.where(active, RIDGE, 1 / RIDGE)) != form.n:
            return None
        right = np.concatenate([-point.gradient, it.y])
        it.y = active * form.system.estimate(right, 0.0)[form.n :]
        it.y[first:] = np.maximum(it.y[first:], 0.0)
    rest = form.lagrangian(point, it.y)
    it.z = held * np.maximum(bounds.sign * rest[bounds.column], 0.0)
    if Residuals(form, it).stationarity > NEARLY_STATIONARY:
        return None
    if not kuhn_tucker_errors(form, it).lenient <= AT_SOLUTION:
        return None
    pressures = np.concatenate([it.y[first:][active[first:]], it.z[held]])
    return form.to_user(point, it.y, it.z), bool((pressures > AT_SOLUTION).all())


def _distances(form: Form, point: Point) -> Vector:
    return np.maximum(form.bounds.distance(point.x), form.bounds.resolution)
