"""Whether a problem is convex, so that each local finding on it is global."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...linalg.vectors import Indices, Mask, clipped
from ..feasibility import violations
from ..options import Options
from ..problem import Problem
from ..reductions.objective_variable import Substitution
from ..result import Result
from ..status import Status


def _two_sided(problem: Problem) -> Mask:
    is_own = np.arange(len(problem.row_lower)) < problem.own_rows
    return is_own & problem.functions.nonlinear & np.isfinite(problem.row_upper - problem.row_lower)


def rows_in_doubt(problem: Problem) -> Indices:
    """Return the rows that are not known to be convex, with 0 for the objective.

    An equality that only names the objective counts as the objective itself.
    """
    named = Substitution.find(problem)
    problem = named.apply() if named else problem
    is_open = ~problem.is_convex_on(problem.sides())
    if problem.structure and len(rows := 1 + np.flatnonzero(is_open[1:])):
        is_open[rows] = ~problem.structure.cones(problem, rows)
    rows = np.flatnonzero(_two_sided(problem) | is_open)
    return np.where(rows == 0, named.row, rows) if named else rows


def is_convex(problem: Problem) -> bool:
    # Most models have several curved equalities, which spares them the analysis.
    curved = int(np.count_nonzero(_two_sided(problem)))
    may_be = not curved or (curved == 1 and Substitution.find(problem) is not None)
    return may_be and not len(rows_in_doubt(problem))


def bound_of(problem: Problem, solution: Result, options: Options) -> float:
    """Return the lower bound on the minimised objective that a solution of a convex problem proves."""
    tol = options.tol if solution.status is Status.OPTIMAL else options.acceptable_tol
    accuracy, at_x = solution.optimum.accuracy, solution.optimum.at_x
    functions, here = problem.functions, problem.functions.at(solution.x)
    # Outside a cone, as a point at its tip can be, the tangent of its squared form cuts into the cone.
    is_outside = violations(problem, here.values) > tol * here.terms()
    if is_outside.any() and not problem.is_convex_on(problem.sides() * is_outside).all():
        return -np.inf
    # Where a Var names the objective, only the run's own evaluation has the terms behind that Var.
    terms = (at_x or here).terms()[0]
    if accuracy:  # The tolerance then only applies to what moves, and not to a constant.
        weights = np.concatenate([[1.0], solution.multipliers.rows[1:]])[functions.jacobian_rows]
        moving = np.abs(weights * here.jacobian()) @ np.abs(solution.x)[functions.jacobian_columns]
        error = max(tol * np.fmin(terms, moving), accuracy.objective * terms)
    else:
        error = tol * terms
    # A barrier leaves each active limit a little slack, which is worth its multiplier.
    (x, given), limits = (solution.x, solution.multipliers), (problem.row_lower, problem.row_upper)
    slacks = np.abs(here.values - np.where(given.rows > 0, limits[1], limits[0]))
    pairs = (given.rows, slacks), (given.lower, x - problem.lower), (given.upper, problem.upper - x)
    error += sum(float(np.abs(np.nan_to_num(y * by, posinf=0, neginf=0)).sum()) for y, by in pairs)
    return float(problem.sense and problem.sense * solution.values[0] - error)


def convex_relaxation(problem: Problem) -> Problem | None:
    """Return the problem if it is convex, or is so once the equalities that only name a term are opened.

    In z = g(x), with z pressed only downwards, z >= g(x) has the same optimum. Whatever the reason
    for opening a row is, the result is a relaxation, so its bounds hold for the problem.
    """
    if not _two_sided(problem).any():
        return problem if is_convex(problem) else None
    functions, n = problem.functions, len(problem.start)
    rows, columns = functions.jacobian_rows, functions.jacobian_columns
    slopes = functions.at(clipped(problem.start, problem.lower, problem.upper)).jacobian()
    may_name = problem.lower < problem.upper
    may_name[functions.hessian_rows] = may_name[functions.hessian_columns] = False
    if problem.integers is not None:
        may_name &= ~problem.integers
    sides, is_closed = problem.sides(), np.isfinite(problem.row_upper - problem.row_lower)
    while (is_closed & _two_sided(problem)).any():
        presses = sides[rows] * slopes
        down, up = (
            np.bincount(columns[pressed], minlength=n) > 0 for pressed in (presses > 0, presses < 0)
        )
        is_name = (
            may_name & ~(down & up) & (np.bincount(columns[is_closed[rows]], minlength=n) == 1)
        )
        # A name that something presses decides the side. One that nothing presses needs neither.
        for chosen in (
            is_name & (down | up),
            is_name & np.isinf(problem.lower) & np.isinf(problem.upper),
        ):
            if len(entries := np.flatnonzero(is_closed[rows] & chosen[columns] & (slopes != 0))):
                break
        else:
            return None
        sides[rows[entries]] = np.sign(slopes * (1.0 * up - down)[columns])[entries]
        is_closed[rows[entries]] = False
    is_opened = _two_sided(problem)
    opened = replace(
        problem,
        row_lower=np.where(is_opened & (sides >= 0), -np.inf, problem.row_lower),
        row_upper=np.where(is_opened & (sides <= 0), np.inf, problem.row_upper),
    )
    return opened if is_convex(opened) else None
