"""Finds quickly why an initialised square model has no solution near its start.

If the equalities alone have a regular root there, it is the only point nearby that meets them. A bound
or an inequality that cuts it off then makes the model locally infeasible.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..problem import Multipliers, Problem, Solution, Status
from ..vectors import Vector, accumulate
from ..verdict.feasibility import violations
from .equations import Equations, Trial
from .monitor import Monitor

CLEARLY = 1e-3  # the root must miss a limit by this share of its size
STEPS = 12


def excluded_root(problem: Problem, x: Vector, monitor: Monitor) -> Solution | None:
    """The root near x with the Farkas multipliers of its worst miss, if it has one."""
    equal, free = problem.row_lower == problem.row_upper, problem.lower < problem.upper
    rows, columns = np.flatnonzero(equal), np.flatnonzero(free)
    lower, upper = np.where(free, -np.inf, x), np.where(free, np.inf, x)
    unbounded = dataclasses.replace(problem, lower=lower, upper=upper)
    equations = Equations(unbounded, rows, columns, monitor)
    root = equations.by_newton(Trial.at(problem, x), STEPS)
    if not root.solved:
        return None
    functions, values = problem.functions, root.at_x.values
    inside = np.clip(root.x, problem.lower, problem.upper)
    of_bounds = (root.x - inside) / np.maximum(problem.units, np.abs(root.x))
    sizes = root.at_x.terms() + np.abs(np.clip(values, problem.row_lower, problem.row_upper))
    of_rows = np.where(equal, 0.0, violations(problem, values) / np.maximum(sizes, CLEARLY))
    if not max(np.abs(of_bounds).max(), of_rows.max()) > CLEARLY:
        return None
    weights, pressure = np.zeros(len(values)), np.zeros(len(x))
    if of_rows.max() > CLEARLY:
        row = of_rows.argmax()
        weights[row] = 1.0 if values[row] > problem.row_upper[row] else -1.0
    else:
        column = np.abs(of_bounds).argmax()
        pressure[column] = np.sign(of_bounds[column])
    pulls = weights[functions.jacobian_rows] * root.at_x.jacobian()
    gradient = pressure + accumulate(functions.jacobian_columns, pulls, len(x))
    weights[rows] = equations.balancing(root, gradient[columns])
    multipliers = Multipliers(weights, np.maximum(-pressure, 0.0), np.maximum(pressure, 0.0))
    values = functions.at(inside).values
    if not np.isfinite(values[1:]).all():
        return None
    return Solution(Status.INFEASIBLE, inside, values, multipliers, cut_off=True)
