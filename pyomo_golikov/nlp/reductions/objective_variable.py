"""Substitutes a variable that only names the objective, as in min z with z = f(x).

As a row, f is only met at the end, and a convex problem looks like a hard one on the way.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ...linalg.vectors import Vector
from ..functions import Evaluation, Functions
from ..problem import Multipliers, Problem
from ..result import OuterStep, Result
from ..status import Status


class Merged:
    """The functions `own`, with `weight` times the excess of `row` over `target` in the objective."""

    def __init__(self, own: Functions, row: int, weight: float, target: float) -> None:
        self.own, self.row, self.weight, self.target = own, row, weight, target
        self.copied = np.flatnonzero(own.jacobian_rows == row)
        self.kept = np.flatnonzero(own.jacobian_rows != 0)
        # The objective's only variable is the one that goes, and `row` holds that too.
        self.jacobian_rows = np.concatenate([0 * self.copied, own.jacobian_rows[self.kept]])
        self.jacobian_columns = own.jacobian_columns[np.concatenate([self.copied, self.kept])]
        self.hessian_rows, self.hessian_columns = own.hessian_rows, own.hessian_columns
        self.nonlinear = np.concatenate([[True], own.nonlinear[1:]])

    def at(self, x: Vector) -> Evaluation:
        return _Evaluation(self, self.own.at(x))


class _Evaluation:
    def __init__(self, merged: Merged, own: Evaluation) -> None:
        self._merged, self._own = merged, own
        self.values = own.values.copy()
        self.values[0] += merged.weight * (own.values[merged.row] - merged.target)

    def terms(self) -> Vector:
        merged, terms = self._merged, self._own.terms().copy()
        terms[0] += abs(merged.weight) * (terms[merged.row] + abs(merged.target))
        return terms

    def _merge(self, entries: Vector) -> Vector:
        merged = self._merged
        return np.concatenate([merged.weight * entries[merged.copied], entries[merged.kept]])

    def jacobian(self) -> Vector:
        return self._merge(self._own.jacobian())

    def strict_jacobian(self) -> Vector:
        return self._merge(self._own.strict_jacobian())

    def hessian(self, weights: Vector) -> Vector:
        weights = weights.copy()
        weights[self._merged.row] += self._merged.weight * weights[0]
        return self._own.hessian(weights)


@dataclasses.dataclass(frozen=True)
class Substitution:
    """Keeps the rows and columns of `given`, but frees the row and holds the variable at 0."""

    given: Problem
    merged: Merged
    column: int
    slope: float  # This is the row's slope in the variable.

    @property
    def row(self) -> int:
        return self.merged.row

    @classmethod
    def find(cls, given: Problem) -> Substitution | None:
        functions = given.functions
        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        if not given.sense or functions.nonlinear[0] or np.count_nonzero(rows == 0) != 1:
            return None
        column = int(columns[rows == 0][0])
        entries = np.flatnonzero(columns == column)
        curved = column in functions.hessian_rows or column in functions.hessian_columns
        if (
            len(entries) != 2
            or curved
            or np.isfinite([given.lower[column], given.upper[column]]).any()
        ):
            return None
        row = int(rows[entries[1]])
        if not functions.nonlinear[row] or row >= given.own_rows:
            return None
        cost, slope = functions.at(given.start).jacobian()[entries]
        weight = -cost / slope
        target = (given.row_upper if given.sense * weight > 0 else given.row_lower)[row]
        if not (weight and np.isfinite(weight * target)):
            return None
        return cls(given, Merged(functions, row, weight, target), column, slope)

    def apply(self) -> Problem:
        given, row, column, weight = self.given, self.row, self.column, self.merged.weight
        at, free = np.arange(len(given.start)) == column, np.arange(len(given.row_lower)) == row

        return dataclasses.replace(
            given,
            objective_row=(row, weight),
            functions=self.merged,
            start=np.where(at, 0.0, given.start),
            lower=np.where(at, 0.0, given.lower),
            upper=np.where(at, 0.0, given.upper),
            row_lower=np.where(free, -np.inf, given.row_lower),
            row_upper=np.where(free, np.inf, given.row_upper),
        )

    def _completed(self, x: Vector) -> Vector:
        merged, x = self.merged, x.copy()
        value = (merged.target - merged.own.at(x).values[merged.row]) / self.slope
        x[self.column] = value if np.isfinite(value) else self.given.start[self.column]
        return x

    def invert(self, solution: Result) -> Result:
        x, found = self._completed(solution.x), solution.multipliers
        multipliers = Multipliers(found.rows.copy(), found.lower.copy(), found.upper.copy())
        if solution.status is not Status.INFEASIBLE:  # a certificate does not involve the row
            multipliers.rows[self.merged.row] = self.given.sense * self.merged.weight
        multipliers.lower[self.column] = multipliers.upper[self.column] = 0.0
        values = self.merged.own.at(x).values
        return dataclasses.replace(solution, x=x, values=values, multipliers=multipliers)

    def invert_step(self, step: OuterStep) -> OuterStep:
        assert step.x is not None and step.p is not None
        row, p = self.merged.row, step.p.copy()
        sign = -1 if np.isposinf(self.given.row_upper[row]) else 1  # g = lower - body
        p[row - 1] = sign * self.given.sense * self.merged.weight
        return dataclasses.replace(step, x=self._completed(step.x), p=p)
