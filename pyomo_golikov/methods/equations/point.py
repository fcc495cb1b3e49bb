"""The equalities at one point, with the size that each has there."""

from __future__ import annotations

import functools

import numpy as np

from ...linalg.vectors import Vector, accumulate
from ...nlp.problem import Problem


class EquationPoint:
    """`residual` and `sizes` are by row of the problem, and only mean something on equalities."""

    def __init__(self, problem: Problem, x: Vector) -> None:
        self.problem, self.x, self.at_x = problem, x, problem.functions.at(x)
        self.residual = self.at_x.values - problem.row_lower

    @functools.cached_property
    def slopes(self) -> Vector:
        return self.at_x.jacobian()

    @functools.cached_property
    def sizes(self) -> Vector:
        """A row's terms, or their change if x were to double."""
        problem, functions = self.problem, self.problem.functions
        moves = np.abs(self.slopes * self.x[functions.jacobian_columns])
        moving = accumulate(functions.jacobian_rows, moves, len(self.residual))
        return np.fmax(self.at_x.terms() + np.abs(problem.row_lower), moving)
