"""The problem as the method sees it: min f(x), g = 0 on the equalities, g <= 0 on the rest, scaled."""

from __future__ import annotations

import math

import numpy as np

from ...linalg.vectors import (
    EPS,
    Mask,
    Vector,
    accumulate,
    add_product,
    clipped,
    is_finite,
    largest,
)
from ...nlp.functions import Evaluation
from ...nlp.problem import Multipliers, Problem
from ...nlp.scales.scaling import Scales
from .layout import Layout

# A variable with one bound gets this slope, times mu, so that the barrier cannot push it for ever.
DAMPING = 1e-5


class Point:
    """f and g at x. `Form.differentiate` adds the gradient of f and the entries of g's Jacobian."""

    __slots__ = ("defined", "evaluation", "f", "g", "gradient", "jacobian", "user_x", "x")
    gradient: Vector
    jacobian: Vector

    def __init__(self, x: Vector, user_x: Vector, evaluation: Evaluation, f: float, g: Vector):
        self.x, self.user_x, self.evaluation, self.f, self.g = x, user_x, evaluation, f, g
        self.defined = math.isfinite(f) and is_finite(g)


class Bounds:
    """All finite bounds in one list. The distance to bound k is sign[k] * (x[column[k]] - at[k])."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper, self.n = lower, upper, len(lower)
        below, above = np.isfinite(lower), np.isfinite(upper)
        self.column = np.concatenate([below.nonzero()[0], above.nonzero()[0]])
        self.at = np.concatenate([lower[below], upper[above]])
        self.count, self.lowers = len(self.at), int(np.count_nonzero(below))
        self.ones = np.ones(self.count)
        self.sign = self.ones.copy()
        self.sign[self.lowers :] = -1.0
        self.damping = DAMPING * (below != above)[self.column]
        self.resolution = 4 * EPS * np.abs(self.at) + 1e-300  # x cannot show a shorter distance
        self.coarsest = largest(self.resolution)
        self._each, self._offset = np.arange(self.count), -self.sign * self.at

    def distance(self, x: Vector) -> Vector:
        return add_product(self._offset.copy(), self._each, self.column, self.sign, x)

    def change(self, dx: Vector) -> Vector:
        """Return the change of the distances for this move."""
        return add_product(np.zeros(self.count), self._each, self.column, self.sign, dx)

    def force(self, z: Vector) -> Vector:
        """Return by variable the lower bound's multiplier minus the upper one's."""
        return add_product(np.zeros(self.n), self.column, self._each, self.sign, z)


class Form:
    def __init__(
        self, problem: Problem, layout: Layout, scales: Scales, level: float | None = None
    ) -> None:
        """Pose the problem. With a `level`, which needs a row of the layout, f - level is g[0] and f is 0."""
        self.problem, self.layout, self.scales = problem, layout, scales
        self.n, self.m, self.equalities = layout.n, layout.m, layout.equalities
        self.system = layout.system
        self.objective_factor = float(problem.sense * scales.rows[0])
        self.row_factor = layout.sign * scales.rows[layout.source]
        self.target = np.where(
            layout.sign > 0, problem.row_upper[layout.source], problem.row_lower[layout.source]
        )
        if level is not None:
            self.row_factor[0], self.target[0] = self.objective_factor, level
            self.objective_factor = 0.0
        self._pinned = problem.lower.copy()
        self.unit = unit = 1 / scales.columns[layout.columns]  # the user's x is unit * x
        # What stands for "1" where a value tends to 0. Scales found later may only tighten it.
        guessed = scales.guessed or scales
        floors = np.minimum(1.0, scales.rows / guessed.rows)
        self.objective_floor, self.row_floors = floors[0], floors[layout.source]
        self.extent = np.maximum(1.0, 1 / (guessed.columns[layout.columns] * unit))
        self.has_objective = bool(problem.sense and len(layout.gradient_entries))
        self._plain = self.n == len(problem.start) and bool((unit == 1).all())
        self._is_unchanged = self._plain  # The user's x is then the method's.
        self.bounds = Bounds(
            *(side[layout.columns] / unit for side in (problem.lower, problem.upper))
        )
        self.barriers = self.bounds.count + self.m - self.equalities
        self._gradient_factor = self.objective_factor * unit[layout.gradient_columns]
        self._jacobian_factor = self.row_factor[layout.jacobian[0]] * unit[layout.jacobian[1]]
        if not self._plain:
            self._hessian_factor = unit[layout.hessian[0]] * unit[layout.hessian[1]]
        self._each = np.arange(self.m)
        self._floor = np.where(self._each < self.equalities, -np.inf, 0.0)

    def leave_out_bounds(self, columns: Mask) -> None:
        """Give these variables no barrier. The model is still only evaluated within their bounds."""
        lower, upper = self.bounds.lower.copy(), self.bounds.upper.copy()
        lower[columns], upper[columns] = -np.inf, np.inf
        self.bounds = Bounds(lower, upper)
        self.barriers = self.bounds.count + self.m - self.equalities
        self._is_unchanged = False

    def at(self, x: Vector, evaluation: Evaluation | None = None) -> Point:
        user_x = x
        if not self._is_unchanged:
            problem, user_x = self.problem, self._pinned.copy()
            user_x[self.layout.columns] = x * self.unit
            user_x = clipped(user_x, problem.lower, problem.upper)
        evaluation = evaluation or self.problem.functions.at(user_x)
        values = evaluation.values
        f = self.objective_factor * values.item(0) if self.objective_factor else 0.0
        g = self.row_factor * (values[self.layout.source] - self.target)
        return Point(x, user_x, evaluation, f, g)

    def from_user(self, user_x: Vector, evaluation: Evaluation | None = None) -> Point:
        point = self.at(user_x[self.layout.columns] / self.unit, evaluation)
        self.differentiate(point)
        return point

    def differentiate(self, point: Point) -> bool:
        """Return whether the first derivatives exist."""
        layout, entries = self.layout, point.evaluation.jacobian()
        point.gradient = np.zeros(self.n)
        if self.objective_factor:
            where = layout.gradient_columns, layout.gradient_entries
            add_product(point.gradient, *where, self._gradient_factor, entries)
        point.jacobian = entries[layout.jacobian_entries] * self._jacobian_factor
        return is_finite(point.gradient) and is_finite(point.jacobian)

    def hessian(self, point: Point, y: Vector) -> Vector:
        """Return the entries of the paper's L: the Hessian of f + y'g."""
        weights = self.by_problem_row(y)
        weights[0] += self.objective_factor
        entries = point.evaluation.hessian(weights)
        if not self._plain:
            entries = entries[self.layout.hessian_entries] * self._hessian_factor
        if not is_finite(entries):  # as for x**1.5 at 0: go by the rest
            entries[~np.isfinite(entries)] = 0.0
        return entries

    def terms(self, point: Point) -> tuple[float, Vector]:
        """Return the own sizes of f and of each g: its terms, or their change if x were to double."""
        written, x = point.evaluation.terms(), np.abs(point.x)
        moving = add_product(np.zeros(self.m), *self.layout.jacobian, np.abs(point.jacobian), x)
        of_g = np.abs(self.row_factor) * (written[self.layout.source] + np.abs(self.target))
        of_f = abs(self.objective_factor) * written[0] if self.objective_factor else 0.0
        return max(of_f, float(np.abs(point.gradient).dot(x))), np.fmax(of_g, moving)

    def times(self, point: Point, dx: Vector) -> Vector:
        """Return J dx."""
        return add_product(np.zeros(self.m), *self.layout.jacobian, point.jacobian, dx)

    def transposed_times(self, point: Point, y: Vector) -> Vector:
        """Return J'y."""
        rows, columns = self.layout.jacobian
        return add_product(np.zeros(self.n), columns, rows, point.jacobian, y)

    def lagrangian(self, point: Point, y: Vector) -> Vector:
        """Return the gradient of f + y'g."""
        rows, columns = self.layout.jacobian
        return add_product(point.gradient.copy(), columns, rows, point.jacobian, y)

    def excess(self, g: Vector) -> Vector:
        """Return the part of g that violates its row."""
        return np.maximum(g, self._floor)

    def by_problem_row(self, y: Vector) -> Vector:
        weights = np.zeros(len(self.scales.rows))
        return add_product(weights, self.layout.source, self._each, self.row_factor, y)

    def to_user(self, point: Point, y: Vector, z: Vector) -> Multipliers:
        """Unscale y and z. A variable whose bounds coincide takes up what is left of its gradient."""
        problem, bounds, scale = self.problem, self.bounds, self.scales.rows[0]
        rows = self.by_problem_row(y) / scale
        lower, upper = np.zeros((2, len(problem.start)))
        if self.n < len(lower):
            functions, weights = problem.functions, np.concatenate([[problem.sense], rows[1:]])
            pulls = weights[functions.jacobian_rows] * point.evaluation.jacobian()
            rest = accumulate(functions.jacobian_columns, np.nan_to_num(pulls), len(lower))
            rest[self.layout.columns] = 0.0
            lower, upper = np.maximum(rest, 0.0), np.maximum(-rest, 0.0)
        columns, z = self.layout.columns[bounds.column], z / (scale * self.unit[bounds.column])
        lower[columns[: bounds.lowers]] = z[: bounds.lowers]
        upper[columns[bounds.lowers :]] = z[bounds.lowers :]
        return Multipliers(rows, lower, upper)

    def from_multipliers(self, given: Multipliers) -> tuple[Vector, Vector]:
        """Return the inverse of `to_user`: y and z."""
        bounds, scale = self.bounds, self.scales.rows[0]
        y = given.rows[self.layout.source] * scale / self.row_factor
        y[self.equalities :] = np.maximum(y[self.equalities :], 0.0)
        columns = self.layout.columns[bounds.column]
        z = np.where(bounds.sign > 0, given.lower[columns], given.upper[columns])
        return y, np.maximum(z, 0.0) * scale * self.unit[bounds.column]
