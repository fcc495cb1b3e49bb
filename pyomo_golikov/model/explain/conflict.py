"""Narrows an infeasible problem down to a small set of rows and bounds that conflict."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from pyomo_golikov.linalg.vectors import Indices, Vector, is_finite, largest, largest_at
from pyomo_golikov.methods.task import Request
from pyomo_golikov.nlp.context import Monitor
from pyomo_golikov.nlp.errors import EvaluationError
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Evaluation, Problem, Solution, Status
from pyomo_golikov.nlp.verdict.feasibility import violations
from pyomo_golikov.solver import reduction

from ..compiled import CompiledModel
from ..curves import choose
from .intervals import conflict_by_intervals

# A row or bound takes part if it pulls with this share of the strongest pull; with the second
# share if that leaves too many.
INVOLVED, DOMINANT = 1e-4, 0.05
# Dropping rows one at a time costs a solve for each, so it is kept to small conflicts.
MOST_ROWS_TO_THIN, LARGEST_PROBLEM_TO_THIN = 12, 2000
MOST_ROWS_TO_REFUTE = 40
PART_STEPS = 200  # for each of those solves


def part_solver(
    whole: Solution, request: Request, monitor: Monitor
) -> Callable[[Problem], Solution]:
    """Solves parts of a problem in the time that is left. An interrupt is passed on to `whole`."""
    options = monitor.options

    def solve(part: Problem) -> Solution:
        left = max(0.0, options.time_limit - monitor.seconds)
        own = Monitor(Options(tol=options.tol, time_limit=left, max_iter=PART_STEPS))
        found, _ = reduction.solve(
            part,
            Request(choose(own.options), request.mend, request.refute, retry=False),
            own,
        )
        if found.status is Status.INTERRUPTED:
            whole.status = found.status
        return found

    return solve


def _pulls(problem: Problem, at_x: Evaluation, weights: Vector, excess: Vector) -> Vector:
    """By row, its weight times its steepest slope: a measure free of the row's scale."""
    slopes = np.nan_to_num(at_x.jacobian())
    steepest = largest_at(problem.functions.jacobian_rows, slopes, len(weights))
    # At a least violation, the gradient of a row such as x*x = -1 vanishes.
    return weights * np.fmax(steepest, np.minimum(excess, 1.0))


def involved(problem: Problem, solution: Solution) -> tuple[Indices, Indices, Indices]:
    """The rows, lower bounds and upper bounds that hold the least violation, strongest first.

    Pulls depend on the units of the variables. So a row or bound also takes part if its weighted terms
    matter beside the gap, the sum of the weighted violations. That test misses terms that are 0.
    """
    multipliers, at_x = solution.multipliers, problem.functions.at(solution.x)
    weights, excess = np.abs(multipliers.rows), violations(problem, solution.values)
    pull = _pulls(problem, at_x, weights, excess)
    misses, terms = np.nan_to_num(weights * excess), weights * at_x.terms()
    gap = misses.sum() or np.inf

    def taking_part(pull: Vector, amount: Vector, least: float) -> Indices:
        is_felt = amount > DOMINANT * gap
        found = np.flatnonzero((pull > least) | is_felt)
        return found[np.argsort(-pull[found], kind="stable")]

    rows = taking_part(pull, misses + terms, least := INVOLVED * largest(pull))
    if len(rows) > MOST_ROWS_TO_THIN:  # a network spreads it widely
        rows = taking_part(pull, misses, least := DOMINANT * largest(pull))
    lower, upper = (
        taking_part(z, z * np.abs(np.nan_to_num(bound, posinf=0.0, neginf=0.0)), least)
        for z, bound in ((multipliers.lower, problem.lower), (multipliers.upper, problem.upper))
    )
    return rows, lower, upper


def is_refuted(compiled: CompiledModel, problem: Problem, solution: Solution) -> bool:
    """Whether intervals prove the conflict that the solution shows, on the rows as they are written."""
    rows = involved(problem, solution)[0].tolist()
    rows = [row for row in rows if row < compiled.own_rows and hasattr(compiled.rows[row], "ctype")]
    if not 0 < len(rows) <= MOST_ROWS_TO_REFUTE or compiled.components.grey_boxes:
        return False
    terms = problem.functions.at(solution.x).terms()
    if not is_finite(terms[rows]):
        return False
    limits = (side[rows].tolist() for side in (problem.row_lower, problem.row_upper, terms))
    return conflict_by_intervals(
        list(zip([compiled.rows[row] for row in rows], *limits, strict=True))
    )


def thinned(
    problem: Problem, solution: Solution, solve: Callable[[Problem], Solution]
) -> tuple[Problem, Solution]:
    """Drop each row in turn, and leave it out if the rest is still infeasible."""
    rows = involved(problem, solution)[0].tolist()
    size = len(problem.start) + len(problem.row_lower)
    if len(rows) > MOST_ROWS_TO_THIN or size > LARGEST_PROBLEM_TO_THIN:
        return problem, solution
    smallest = problem
    for row in rows[::-1]:
        rest = [other for other in rows if other != row]
        if row not in rows or not rest:
            continue
        functions = problem.functions
        columns = np.unique(functions.jacobian_columns[np.isin(functions.jacobian_rows, rest)])
        part = problem.part(np.array(rest), columns, solution.x)
        part = dataclasses.replace(part, limited_domain=False)
        try:
            found = solve(part)
        except EvaluationError:  # the point has left the domain of a row that is not in the part
            break
        if found.status is Status.INFEASIBLE and found.proved >= solution.proved:
            smallest, solution = part, found
            still = involved(part, found)[0]
            rows = [other for other in rest if other in still]
        elif not (found.status.solved or found.status is Status.INFEASIBLE):
            break
    return smallest, solution
