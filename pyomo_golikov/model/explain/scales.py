"""Which rows and variables are badly scaled."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Vector, largest_at
from ...nlp.problem import Problem

EXTREME = 1e6  # a steepest slope beyond this, or below its inverse


def _extreme(sizes: Vector) -> list[tuple[int, float]]:
    distance = np.abs(np.log(sizes, out=np.zeros(len(sizes)), where=(sizes > 0) & (sizes < np.inf)))
    order = np.argsort(-distance)[: np.count_nonzero(distance > np.log(EXTREME))]
    return [(int(k), float(sizes[k])) for k in order]


def extreme_rows(problem: Problem, slopes: Vector) -> list[tuple[int, float]]:
    """Return rows with their steepest slopes, worst first. A flat objective may be at its minimum."""
    sizes = largest_at(problem.functions.jacobian_rows, slopes, len(problem.row_lower))
    sizes[0] = max(sizes[0], 1.0)
    return _extreme(sizes)


def extreme_columns(problem: Problem, slopes: Vector) -> list[tuple[int, float]]:
    """Return variables with their steepest slopes in any constraint, worst first."""
    functions = problem.functions
    slopes = np.where(functions.jacobian_rows > 0, slopes, 0.0)
    return _extreme(largest_at(functions.jacobian_columns, slopes, len(problem.start)))
