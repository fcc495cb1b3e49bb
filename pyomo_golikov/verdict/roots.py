"""Which of two roots of a model's equalities to prefer.

A singular root is often spurious. A phase without flow, for one, is in equilibrium at any composition.
"""

from __future__ import annotations

import math

import numpy as np

from ..problem import Problem, Solution
from ..vectors import largest

SINGULAR = 0.1  # share of the error √tol that a double root leaves
VANISHED, COLLAPSED = 1e-11, 1e-8  # shares of its start
NEAR = 1e-2  # relative to the start


def is_singular(root: Solution, tol: float) -> bool:
    return root.accuracy is not None and root.accuracy.values > SINGULAR * math.sqrt(tol)


def has_lost_a_value(problem: Problem, root: Solution) -> bool:
    size = np.abs(problem.start)
    floor = np.where(size > VANISHED, VANISHED * size, 0.0)  # a smaller start is a rounded 0
    return bool((np.abs(root.x) < floor).any())


def has_collapsed(problem: Problem, solution: Solution, first_objective: float) -> bool:
    """Whether the equalities were met by letting a factor vanish, at the objective's expense."""
    worse = problem.sense * (solution.values[0] - first_objective) > 0
    if not (worse and (problem.row_lower == problem.row_upper)[solution.dependent_rows].any()):
        return False
    return bool((np.abs(solution.x) < COLLAPSED * np.abs(problem.start)).any())


def supersedes(problem: Problem, other: Solution, singular: Solution, tol: float) -> bool:
    """A regular root does if it is close by, or if it keeps a value that the first one has lost."""
    size = np.abs(problem.start)
    lost, lost_before = (has_lost_a_value(problem, root) for root in (other, singular))
    if lost or is_singular(other, tol):
        return False
    return bool(
        lost_before or largest((other.x - singular.x) / np.maximum(size, problem.units)) < NEAR
    )
