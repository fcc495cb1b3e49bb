"""Follows a solution whose data have changed a little: iteration (6) on the limits that are active.

Near a solution, one Newton step solves (4), and (6) then moves p by that step's own dy. No barrier and
no line search are needed, since the last multipliers say which limits are active. At an active limit,
every φ of the paper agrees with the quadratic one to second order, so its row is treated as an equality.
An active bound holds its variable. A limit that a step crosses becomes active, and one whose multiplier
changes its sign is released (Hintermüller, Ito and Kunisch, 2002).

All of this only holds near a regular minimum. So the run gives up at the first sign of anything else,
and leaves the problem to an ordinary run.
"""

from __future__ import annotations

import math

import numpy as np

from ...linalg.vectors import EPS, NOISE, Vector, clipped, largest, scatter
from ...nlp.context import Context, Line
from ...nlp.result import Accuracy, Optimum, Result, WarmStart
from ...nlp.status import Status, Stop
from ..minimiser.form import Form, Point
from ..task import Start, Task
from .judging.dependence import null_combination
from .parameters.tau import RIGID_TAU

MOST_STEPS = 12  # An ordinary warm run seldom needs more.
HELD = 1e20  # This curvature holds a variable, and this compliance frees a row.
FLAT = 1e-8  # A minimum with less curvature, or with a smaller multiplier, is not regular.
CONTRACTION = 0.7  # While the same limits are active, each step must shrink to this share.
LEAP = 100.0  # Multipliers that grow by this factor show that the active limits conflict.
CHORD_MOVE = 1e-2  # After a step that is this short, the next one is tried on the same matrix.
CHORD_CONTRACTION = 0.02  # It is taken if it has shrunk to this share.
SMALL = 1e-3  # The error of a smaller value is set against this.
WAS_ACTIVE = 1e-3  # A limit starts as active if its multiplier is above this share of its slack.


def solve(task: Task, start: Start, context: Context) -> Result | None:
    """Return the solution near the start, or None if this run cannot follow it."""
    assert start.warm
    form, point = task.form_at(task.problem.start, 0.0, resumed=start.warm.is_resumed)
    run = _Tracking(form, point, start.warm, context)
    try:
        return run.solve()
    except (Stop, KeyboardInterrupt) as stop:
        return Result.of(Stop.status_of(stop), run.point.user_x, run.point.evaluation.values)


class _Tracking:
    def __init__(self, form: Form, point: Point, warm: WarmStart, context: Context) -> None:
        self._form, self._context, self.point, bounds = form, context, point, form.bounds
        self._tau, self._tol = max(warm.tau, RIGID_TAU), context.options.tol
        y, z = form.from_multipliers(warm.multipliers)
        self._is_equality = np.arange(form.m) < form.equalities
        self._active = self._is_equality | (y > -WAS_ACTIVE * point.g)
        self._p = y * self._active
        # This is 1 for a variable that its lower bound holds, -1 for its upper bound, and else 0.
        self._sides = np.sign(bounds.force(z * (z > WAS_ACTIVE * bounds.distance(point.x))))
        self._gradient = form.lagrangian(point, self._p)

    def solve(self) -> Result | None:
        form, last = self._form, math.inf
        self._show(0.0)
        for _ in range(MOST_STEPS):
            if not self._context.has_outer_steps_left:
                raise Stop(Status.OUTER_LIMIT)
            self._context.begin_step()
            if not self._factor():
                return None
            step, size = self._direction()
            shrinks = size <= max(CONTRACTION * last, self._tol)
            is_solvable = largest(step[form.n :]) < LEAP * max(1.0, largest(self._p))
            if not (form.system.positive == form.n and shrinks and is_solvable):
                return None
            while (is_same := self._advance(step)) and self._tol < size < CHORD_MOVE:
                chord, further = self._direction()
                if not further < max(CHORD_CONTRACTION * size, self._tol):
                    break
                step, size = chord, further
            if is_same is None:
                return None
            self._show(size)
            self._record()
            if is_same and size <= self._tol:
                return self._result(step[: form.n])
            last = size if is_same else math.inf
        return None

    def _factor(self) -> bool:
        """Factor the matrix of (4), and return whether H is convex on the free variables."""
        form, point = self._form, self.point
        form.system.assemble(form.hessian(point, self._p), point.jacobian, self._p)
        compliance = np.where(self._active, 1 / self._tau, HELD)
        return form.system.factor(HELD * np.abs(self._sides), compliance) == form.n

    def _direction(self) -> tuple[Vector, float]:
        """Return Newton's step on (4) with the dy of (6), and the largest relative move in it."""
        form, point = self._form, self.point
        right = -np.concatenate([self._gradient * (self._sides == 0), self._active * point.g])
        step = form.system.solve(right, self._tol * largest(right))
        return step, largest(step[: form.n] / (np.abs(point.x) + SMALL))

    def _advance(self, step: Vector) -> bool | None:
        """Take the step, and return whether the same limits stay active, or None outside the domain."""
        form, sides = self._form, self._sides
        lower, upper = form.bounds.lower, form.bounds.upper
        wanted = np.where(sides, np.where(sides > 0, lower, upper), self.point.x + step[: form.n])
        point = form.at(x := clipped(wanted, lower, upper))
        if not (point.defined and form.differentiate(point)):
            return None
        p = self._active * (self._p + step[form.n :])  # This is (6).
        active = self._is_equality | np.where(self._active, p > 0, point.g > 0)
        self.point, self._p = point, p * active
        self._gradient = form.lagrangian(point, self._p)
        self._sides = np.where(sides, sides * (sides * self._gradient > 0), np.sign(x - wanted))
        is_same = bool((active == self._active).all() and (sides == self._sides).all())
        self._active = active
        return is_same

    def _show(self, size: float) -> None:
        if self._context.observer.level:
            form, point = self._form, self.point
            violation = largest(form.excess(point.g) / form.row_factor)
            slope = largest(self._gradient * (self._sides == 0))
            line = Line(point.evaluation.values[0], violation, slope, self._tau, size=size)
            self._context.observer.show(line._replace(length=float(size > 0), trials=1))

    def _record(self) -> None:
        form, x, values = self._form, self.point.user_x, self.point.evaluation.values

        def by_row() -> Vector:
            return form.by_problem_row(self._p) / float(form.scales.rows[0])

        if self._context.record(
            form.problem, x, values, by_row, tau=self._tau, inner_tol=self._tol
        ):
            raise Stop(Status.CALLBACK)

    def _result(self, last_move: Vector) -> Result | None:
        """Return the point, with the last move as its error, unless the minimum is not regular."""
        form, point, bounds = self._form, self.point, self._form.bounds
        is_held = self._sides[bounds.column] == bounds.sign
        z = is_held * bounds.sign * self._gradient[bounds.column]
        pressures = np.concatenate([z[is_held], self._p[self._active & ~self._is_equality]])
        # Any force moves x very far along a direction in which H is flat.
        moved = form.system.estimate(np.concatenate([scatter(form.n), np.zeros(form.m)]), np.inf)
        if (pressures < FLAT).any() or not FLAT * largest(moved[: form.n]) < 1:
            return None
        if len(null_combination(form, point.jacobian, self._active / self._tau, self._sides == 0)):
            return None
        doubt = np.abs(last_move) + EPS * (np.abs(point.x) + SMALL)
        errors = np.zeros(len(point.user_x))
        errors[form.layout.columns] = doubt / (np.abs(point.x) + SMALL)
        terms = abs(form.objective_factor) * point.evaluation.terms()[0]
        of_objective = float(np.abs(point.gradient) @ doubt / max(terms, SMALL))
        accuracy = Accuracy(largest(errors), of_objective + NOISE, errors)
        multipliers = form.to_user(point, self._p, z)
        evidence = Optimum(accuracy, tau=self._tau, at_x=point.evaluation)
        return Result(Status.OPTIMAL, point.user_x, point.evaluation.values, multipliers, evidence)
