"""Narrows an infeasible problem down to a small set of rows and bounds that conflict."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ...nlp.errors import EvaluationError
from ...nlp.problem import Problem
from ...nlp.result import Result
from ...nlp.status import Status
from ...nlp.verdict.conflict import FEW_ROWS, involved

# Dropping rows one at a time costs a solve for each, so it is kept to a few rows of a small problem.
LARGEST_PROBLEM_TO_THIN = 2000


def thinned(
    problem: Problem, solution: Result, solve: Callable[[Problem], Result]
) -> tuple[Problem, Result]:
    """Drop each row in turn, and leave it out if the rest is still infeasible."""
    rows = involved(problem, solution.x, solution.multipliers)[0].tolist()
    size = len(problem.start) + len(problem.row_lower)
    if len(rows) > FEW_ROWS or size > LARGEST_PROBLEM_TO_THIN:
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
