"""Which of two roots of a square model to prefer.

A singular root is often spurious. A phase without flow, for one, is in equilibrium at any composition.
"""

from __future__ import annotations

import math

import numpy as np

from ..problem import Problem, Solution, largest

SINGULAR = 0.1  # share of the error √tol that a double root leaves
VANISHED = 1e-12  # share of its start
NEAR = 1e-2  # relative to the start


def is_singular(root: Solution, tol: float) -> bool:
    return root.accuracy is not None and root.accuracy.values > SINGULAR * math.sqrt(tol)


def supersedes(problem: Problem, other: Solution, singular: Solution, tol: float) -> bool:
    """A regular root does if it is close by, or if it keeps a value that the first one has lost."""
    size = np.abs(problem.start)
    floor = np.where(size > VANISHED, VANISHED * size, 0.0)  # a smaller start is a rounded 0
    lost, lost_before = ((np.abs(root.x) < floor).any() for root in (other, singular))
    if lost or is_singular(other, tol):
        return False
    return bool(
        lost_before or largest((other.x - singular.x) / np.maximum(size, problem.units)) < NEAR
    )
