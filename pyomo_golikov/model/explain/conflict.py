"""Narrows an infeasible problem down to a small set of rows and bounds that conflict."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ...linalg.vectors import Indices, Vector, is_finite, largest, largest_at
from ...nlp.errors import EvaluationError
from ...nlp.feasibility import violations
from ...nlp.functions import Evaluation
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import Result
from ...nlp.status import Status
from ..compiled import CompiledModel
from .intervals import conflict_by_intervals

# A row or bound takes part if it pulls with this share of the strongest pull; with the second
# share if that leaves too many.
INVOLVED, DOMINANT = 1e-4, 0.05
# Dropping rows one at a time costs a solve for each, so it is kept to small conflicts.
MOST_ROWS_TO_THIN, LARGEST_PROBLEM_TO_THIN = 12, 2000
MOST_ROWS_TO_REFUTE = 40


def _pulls(problem: Problem, at_x: Evaluation, weights: Vector, excess: Vector) -> Vector:
    """Return by row its weight times its steepest slope: a measure free of the row's scale."""
    slopes = np.nan_to_num(at_x.jacobian())
    steepest = largest_at(problem.functions.jacobian_rows, slopes, len(weights))
    # At a least violation, the gradient of a row such as x*x = -1 vanishes.
    return weights * np.fmax(steepest, np.minimum(excess, 1.0))


def involved(
    problem: Problem, x: Vector, multipliers: Multipliers
) -> tuple[Indices, Indices, Indices]:
    """Return the rows, lower bounds and upper bounds of a conflict, the strongest first.

    Pulls depend on the units of the variables. So a row or bound also takes part if its weighted terms
    matter beside the gap, the sum of the weighted violations. That test misses terms that are 0.
    """
    at_x = problem.functions.at(x)
    weights, excess = np.abs(multipliers.rows), violations(problem, at_x.values)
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


def is_refuted(compiled: CompiledModel, problem: Problem, x: Vector, weights: Multipliers) -> bool:
    """Return whether intervals prove the conflict that the weights show, on the rows as written."""
    rows = involved(problem, x, weights)[0].tolist()
    rows = [row for row in rows if row < compiled.own_rows and hasattr(compiled.rows[row], "ctype")]
    if not 0 < len(rows) <= MOST_ROWS_TO_REFUTE or compiled.components.grey_boxes:
        return False
    terms = problem.functions.at(x).terms()
    if not is_finite(terms[rows]):
        return False
    limits = (side[rows].tolist() for side in (problem.row_lower, problem.row_upper, terms))
    return conflict_by_intervals(
        list(zip([compiled.rows[row] for row in rows], *limits, strict=True))
    )


def thinned(
    problem: Problem, solution: Result, solve: Callable[[Problem], Result]
) -> tuple[Problem, Result]:
    """Drop each row in turn, and leave it out if the rest is still infeasible."""
    rows = involved(problem, solution.x, solution.multipliers)[0].tolist()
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
        if found.status is Status.INFEASIBLE and (
            found.conflict.proof or not solution.conflict.proof
        ):
            smallest, solution = part, found
            still = involved(part, found.x, found.multipliers)[0]
            rows = [other for other in rest if other in still]
        elif not (found.status.solved or found.status is Status.INFEASIBLE):
            break
    return smallest, solution
