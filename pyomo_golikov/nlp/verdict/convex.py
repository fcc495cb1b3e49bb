"""Whether a problem is convex, so that each local finding on it is global."""

from __future__ import annotations

import numpy as np

from pyomo_golikov.linalg.vectors import Indices, Mask

from ..problem import Problem


def _two_sided(problem: Problem) -> Mask:
    is_own = np.arange(len(problem.row_lower)) < len(problem.row_lower) - problem.long_sums
    return is_own & problem.functions.nonlinear & np.isfinite(problem.row_upper - problem.row_lower)


def rows_in_doubt(problem: Problem) -> Indices:
    """Those that are not known to be convex, with 0 for the objective."""
    sides = 1.0 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)
    sides[0] = problem.sense
    return np.flatnonzero(_two_sided(problem) | ~problem.is_convex_on(sides))


def is_convex(problem: Problem) -> bool:
    return not (_two_sided(problem).any() or len(rows_in_doubt(problem)))
