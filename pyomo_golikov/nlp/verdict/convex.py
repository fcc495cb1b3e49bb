"""Whether a problem is convex, so that each local finding on it is global."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Indices, Mask
from ..problem import Problem
from ..reductions.objective_variable import Substitution


def _two_sided(problem: Problem) -> Mask:
    is_own = np.arange(len(problem.row_lower)) < problem.own_rows
    return is_own & problem.functions.nonlinear & np.isfinite(problem.row_upper - problem.row_lower)


def rows_in_doubt(problem: Problem) -> Indices:
    """Return the rows that are not known to be convex, with 0 for the objective.

    An equality that only names the objective counts as the objective itself.
    """
    named = Substitution.find(problem)
    problem = named.apply() if named else problem
    sides = 1.0 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)
    sides[0] = problem.sense
    rows = np.flatnonzero(_two_sided(problem) | ~problem.is_convex_on(sides))
    return np.where(rows == 0, named.row, rows) if named else rows


def is_convex(problem: Problem) -> bool:
    # Most models have several curved equalities, which spares them the analysis.
    curved = int(np.count_nonzero(_two_sided(problem)))
    may_be = not curved or (curved == 1 and Substitution.find(problem) is not None)
    return may_be and not len(rows_in_doubt(problem))
