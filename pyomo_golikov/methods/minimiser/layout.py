"""Which rows and columns the method works on: equalities as in (1), then g(x) <= 0 as in (10)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...linalg.saddle import SaddleSystem
from ...linalg.vectors import Indices, Mask
from ...nlp.problem import Problem


class Layout:
    """Index arrays only, so that a re-solve can keep it along with its symbolic factorisation.

    Row i of g is sign[i] * (row source[i] of the problem - its bound). A ranged row gives two.
    A variable whose bounds coincide is no column. With `level_row`, the objective is the first
    equality, as (11) needs.
    """

    def __init__(self, problem: Problem, level_row: bool = False, threads: int = 1) -> None:
        functions, self._patterns = problem.functions, _patterns(problem)
        self._kinds = free, equal, upper, lower = _kinds(problem, level_row)
        self.columns = free.nonzero()[0]
        sides = [kind.nonzero()[0] for kind in (equal, upper, lower)]
        self.source = np.concatenate(sides)
        self.n, self.m, self.equalities = len(self.columns), len(self.source), len(sides[0])
        self.sign = np.ones(self.m)
        self.sign[self.m - len(sides[2]) :] = -1.0
        column = free.cumsum() - 1

        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        kept = free[columns]
        self.gradient_entries = (kept & (rows == 0)).nonzero()[0]
        self.gradient_columns = column[columns[self.gradient_entries]]
        entries, numbers, first = [], [], 0
        for kind, side in zip((equal, upper, lower), sides, strict=True):
            entries.append((kept & kind[rows]).nonzero()[0])
            numbers.append(first + side.searchsorted(rows[entries[-1]]))
            first += len(side)
        self.jacobian_entries: Indices = np.concatenate(entries)
        self.jacobian = np.concatenate(numbers), column[columns[self.jacobian_entries]]

        rows, columns = functions.hessian_rows, functions.hessian_columns
        self.hessian_entries = (free[rows] & free[columns]).nonzero()[0]
        self.hessian = column[rows[self.hessian_entries]], column[columns[self.hessian_entries]]
        self.system = SaddleSystem(self.n, self.m, self.hessian, self.jacobian, threads)

    def fits(self, problem: Problem) -> bool:
        """Return whether the problem has the same sparsity, and the same kinds of rows and columns."""
        own, other = self._patterns + self._kinds, _patterns(problem) + _kinds(problem, False)
        return all(a is b or np.array_equal(a, b) for a, b in zip(own, other, strict=True))


def _patterns(problem: Problem) -> tuple[Any, ...]:
    at = problem.functions
    return at.jacobian_rows, at.jacobian_columns, at.hessian_rows, at.hessian_columns


def _kinds(problem: Problem, level_row: bool) -> tuple[Mask, Mask, Mask, Mask]:
    equal = problem.row_lower == problem.row_upper
    equal[0] = level_row
    upper, lower = np.isfinite(problem.row_upper) & ~equal, np.isfinite(problem.row_lower) & ~equal
    return problem.lower < problem.upper, equal, upper, lower
