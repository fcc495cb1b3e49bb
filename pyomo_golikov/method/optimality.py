"""The Kuhn-Tucker conditions (2), in the user's units. Nothing else may call a point optimal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..options import Options
from ..problem import EPS, Evaluation, Multipliers, Problem, Vector, accumulate, largest, largest_at

# Moving x to a neighbouring float changes a gradient by about EPS * |Hessian| * |x|. Stationarity
# is judged beyond that noise, but while x still moves the allowance is limited.
NOISE = 10 * EPS
LARGEST_NOISE = 1e-4
# A gradient of 1e-9 is not small if its variable is 1e9: beyond this size the test tightens.
LARGE_VARIABLE = 100.0


@dataclass(frozen=True)
class Errors:
    relative: float  # the largest of the three conditions' relative errors
    violation: float  # these three are absolute
    stationarity: float
    complementarity: float
    feasibility: float  # the relative violation
    objective_unit: float  # what products of multipliers and slacks are measured against

    def optimal(self, options: Options) -> bool:
        return (
            self.relative <= options.tol
            and self.violation <= options.constr_viol_tol
            and self.stationarity <= options.dual_inf_tol
            and self.complementarity <= options.compl_inf_tol
        )

    def acceptable(self, options: Options) -> bool:
        return (
            options.acceptable_iter > 0
            and self.relative <= options.acceptable_tol
            and self.violation <= options.acceptable_constr_viol_tol
            and self.stationarity <= options.acceptable_dual_inf_tol
            and self.complementarity <= options.acceptable_compl_inf_tol
        )


def violations(problem: Problem, values: Vector) -> Vector:
    """By row, how far the value lies outside its bounds."""
    excess = np.maximum(np.maximum(problem.row_lower - values, values - problem.row_upper), 0.0)
    excess[np.isneginf(problem.row_lower) & np.isposinf(problem.row_upper)] = 0.0
    return excess


def kuhn_tucker_errors(
    problem: Problem,
    x: Vector,
    at_x: Evaluation,
    multipliers: Multipliers,
    row_scales: Vector,
    at_rest: bool = False,
) -> Errors:
    """Each error is relative to the terms that make it up, and absolute where those are below 1.

    For a row or an objective that had to be scaled up, "1" shrinks to its own size. `at_rest`
    says that Newton's step no longer changes x, so that no float nearby would do better.
    """
    functions, values, n = problem.functions, at_x.values, len(x)
    rows, columns = functions.jacobian_rows, functions.jacobian_columns
    free = problem.lower < problem.upper
    entries = at_x.jacobian()
    entries = entries if free.all() else np.where(free[columns], entries, 0.0)
    units = np.minimum(1.0, 1 / row_scales)
    steepest = largest_at(rows, entries, len(values))

    excess = violations(problem, values)
    size = np.maximum(np.maximum(units, steepest), np.abs(values) - excess)
    size[~np.isfinite(size)] = 1.0  # a row that is left out may be undefined
    feasibility = largest(excess / size)

    weights = multipliers.rows.copy()
    weights[0] = problem.sense
    objective = abs(values[0]) if problem.sense else 0.0
    pulls = weights[rows] * entries
    if not np.isfinite(np.add.reduce(pulls)):
        pulls[weights[rows] == 0] = 0.0
    residual = np.abs(accumulate(columns, pulls, n) - multipliers.lower + multipliers.upper)
    residual[~free] = 0.0
    floor = np.minimum(units[0], LARGE_VARIABLE * max(units[0], objective) / np.abs(x))
    terms = np.maximum(floor, largest_at(columns, pulls, n))
    if largest(residual / terms) > NOISE:
        limit = terms if at_rest else LARGEST_NOISE * terms
        noise = np.minimum(_gradient_noise(problem, x, at_x, weights), limit)
        residual = np.maximum(residual - noise, 0.0)

    # A multiplier presses on the side that its sign names, whether or not that side exists.
    y = multipliers.rows
    slack = np.where(y > 0, problem.row_upper - values, values - problem.row_lower)
    slack[(y == 0) | (problem.row_lower == problem.row_upper)] = 0.0
    pressure = np.concatenate([np.abs(y), multipliers.lower, multipliers.upper])
    slack = np.abs(np.concatenate([slack, x - problem.lower, problem.upper - x]))
    slack = np.where(pressure > 0, slack, 0.0)
    magnitude = np.abs(np.concatenate([size, x, x]))
    slack = np.maximum(slack - NOISE * magnitude, 0.0)
    complementarity = largest(pressure * slack)
    unit = max(units[0], min(objective, steepest[0]) if problem.sense else 0.0)
    # However large the unit, either the multiplier or the slack must be small by itself.
    pressure[: len(y)] *= np.where(y == 0, 0.0, steepest)
    either = largest(np.minimum(pressure / units[0], slack / np.maximum(magnitude, 1.0))) ** 2

    parts = [feasibility, largest(residual / terms), complementarity / unit, either]
    relative = largest(np.array(parts))  # unlike max, it keeps a NaN
    return Errors(relative, largest(excess), largest(residual), complementarity, feasibility, unit)


def _gradient_noise(problem: Problem, x: Vector, at_x: Evaluation, weights: Vector) -> Vector:
    rows, columns = problem.functions.hessian_rows, problem.functions.hessian_columns
    curvature, size = np.abs(at_x.hessian(weights)), NOISE * np.abs(x)
    noise = accumulate(rows, curvature * size[columns], len(x))
    noise += accumulate(columns, curvature * size[rows], len(x))
    return np.where(np.isfinite(noise), noise, 0.0)
