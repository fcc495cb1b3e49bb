"""Runs the level method of section 4, and watches for signs that the problem is not convex.

The minimiser needs nothing new for (11): the objective becomes the first equality, with γ for its φ,
and its multiplier is γ'(f - μ).
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...linalg.vectors import Vector
from ...nlp.context import Context
from ...nlp.problem import Multipliers
from ...nlp.result import Result
from ...nlp.status import Status, Stop
from ..minimiser.form import Form, Point
from ..minimiser.layout import Layout
from ..minimiser.subproblem import Subproblem
from ..paper.level import Gamma, LevelMinimum, morrison, update
from ..paper.phi import Choice, Penalty
from ..task import Plan, Start, Task
from . import opening
from .judging.optimality import errors_of
from .parameters.schedule import ToTheLetter
from .parameters.tau import FIRST_BARRIER, HELD_TAU, FixedTau
from .run import Run

# As μ reaches f*, λ = φ_g/γ' becomes 0/0. Below this relative gap (6) recovers the multipliers.
SMALLEST_GAP = 1e-6
SMALLEST_WEIGHT = 1e-7  # of γ', below which the tolerance of (11) would show in λ
INNER_TOL = 1e-12  # section 5: these methods need (11) solved more precisely than (4)
CONVEXITY_MARGIN = 1e-6  # relative; a lower bound may exceed the optimum by rounding
NOT_CONVEX = (
    "The run shows that the problem is not convex ({}), so the level method's bound does not "
    "hold and the solution may be only local."
)


class _LevelTau(FixedTau):
    def subproblem(self, p: Vector, s: Vector, mu: float) -> Subproblem:
        form, choice = self.form, self.choice
        parts = [
            (slice(0, 1), Gamma(choice.gamma)),
            (slice(1, form.equalities), choice.equality),
            (slice(form.equalities, form.m), choice.inequality),
        ]
        tau = np.full(form.m, self.tau)
        tau[0] = 1.0
        return Subproblem(form, Penalty(parts, p, tau), mu)


def by_levels(task: Task, start: Start, context: Context) -> Result:
    form, point = task.form_at(task.problem.start, task.options.bound_push)
    return LevelMethod(form, task.choice, context).solve(point, task.p0)


class LevelMethod:
    def __init__(self, form: Form, choice: Choice, context: Context) -> None:
        self.plain, self.choice, self.context = form, choice, context
        self.options = context.options
        self.exact = dataclasses.replace(
            self.options,
            method="simple",
            fixed_tau=True,
            inner_tol=self.options.inner_tol or INNER_TOL,
        )
        self.unit = form.objective_factor  # a scaled f is this times the user's
        self.bound = -math.inf
        self.multipliers: Multipliers | None = None  # λ of the last step
        self.doubt = ""  # why the problem cannot be convex
        nonlinear = form.problem.functions.nonlinear[form.layout.source[: form.equalities]]
        if nonlinear.any():
            self.doubt = "an equality is not linear"

    def solve(self, point: Point, p0: Vector | None) -> Result:
        first = opening.cold(self.plain, self.choice, self.exact, point, self._zeros())
        self.run = Run(first, self.context, Plan())
        try:
            status = self._iterate(p0)
        except (Stop, KeyboardInterrupt) as stop:
            status = Stop.status_of(stop)
        if status is None:
            result = self._finish()
        # What holds of (11) need not hold of (1).
        elif status in (
            Status.UNBOUNDED,
            Status.STALLED,
        ):
            self.multipliers = None
            result = self._finish(point=point)
        else:
            result = self.run.ending.result(status)
            result = replace(result, multipliers=self.multipliers or result.multipliers)
        f = self.unit * result.values[0]
        if result.status.solved and self.bound > f + CONVEXITY_MARGIN * max(1.0, abs(f)):
            self.doubt = self.doubt or "a lower bound came out above a feasible value"
        if self.doubt:
            return result.noting(NOT_CONVEX.format(self.doubt))
        bound = min(self.bound, f if result.status.solved else math.inf) / self.unit
        return replace(result, bound=bound) if math.isfinite(self.bound) else result

    def _zeros(self) -> Vector:
        return np.zeros(len(self.plain.scales.rows))

    def _iterate(self, p0: Vector | None) -> Status | None:
        """Minimise the exterior penalty, and then repeat (11) and (12) until the level has met f."""
        if status := self.run.minimise():
            return status
        it, first = self.run.minimiser.it, self.plain.equalities
        if isinstance(
            end := self._judge(it.point.f, it.slope, it.point.g, it.z, None, None), Status
        ):
            return end
        level = it.point.f if self.options.level0 is None else self.unit * self.options.level0
        p = np.zeros(self.plain.m)
        if p0 is not None:
            p = np.nan_to_num(p0[self.plain.layout.source]) * self.plain.scales.rows[0]
            p /= np.abs(self.plain.row_factor)
        p[first:] = np.maximum(p[first:], 0.0)
        while isinstance(step := self._minimise(p, level), LevelMinimum):
            p, level = update(self.options.level_rule, step, self.choice.gamma)
        return step

    def _minimise(self, p: Vector, level: float) -> LevelMinimum | Status | None:
        """Solve (11). Return None if the level has reached f, where the multipliers are lost."""
        plain, gamma, old = self.plain, self.choice.gamma, self.run.minimiser.it.point
        last = self.run.minimiser.form
        layout = Layout(plain.problem, True) if last is plain else last.layout
        form = Form(plain.problem, layout, plain.scales, level / self.unit)
        point = form.from_user(old.user_x, old.evaluation)
        schedule = ToTheLetter(
            _LevelTau(form, self.choice, self.options.tau or HELD_TAU), self.exact, FIRST_BARRIER
        )
        subproblem = schedule.subproblem(np.concatenate([[0.0], p]), point.g)
        s = point.g.copy()
        s[0] = max(s[0], SMALLEST_GAP)
        it = subproblem.iterate(point, s, self.run.minimiser.it.d)
        it.y, it.z = it.slope.copy(), schedule.mu / it.d
        it.y[form.equalities :] += SMALLEST_GAP
        self.run = Run((schedule, subproblem, it), self.context, Plan())
        if status := self.run.minimise():
            return status
        it = self.run.minimiser.it
        gap, weight = it.point.g[0], it.slope[0]
        if gap <= SMALLEST_GAP * max(1.0, abs(level)) or weight <= SMALLEST_WEIGHT:
            # On a linear programme the last λ is already exact, and the run ends here.
            return self._record({"level": level / self.unit})
        total = subproblem.penalty(it.point.g)[0]
        root = None if p.any() else morrison(gamma, level, total)
        f = level + gap
        bound = self._judge(f, it.slope[1:] / weight, it.point.g[1:], it.z / weight, level, root)
        if isinstance(bound, Status):
            return bound
        return LevelMinimum(f, level, it.slope[1:], bound, root or level)

    def _judge(
        self,
        f: float,
        true: Vector,
        g: Vector,
        z: Vector,
        level: float | None,
        morrison: float | None,
    ) -> float | Status:
        """Record x_s with its true multipliers λ. Return F_s, or the status if the run ends here.

        The paper has p_s in F_s, but only with λ is it the Lagrangian's minimum, and so a bound.
        """
        it = self.run.minimiser.it
        bound = f + float(true @ g - z @ it.d)
        self.bound = max(self.bound, bound)
        self.multipliers = self.plain.to_user(it.point, true, z)
        if not self.doubt and not self._is_convex(it.point, true):
            self.doubt = "the Lagrangian curves downwards"
        found = {"level": level, "bound": bound, "morrison": morrison}
        if status := self._record({k: v / self.unit for k, v in found.items() if v is not None}):
            return status
        if not self.context.has_outer_steps_left:
            return Status.OUTER_LIMIT
        has_fallen = len(self.context.observer.history) > 1 and bound < self.bound
        return Status.STALLED if self.doubt and has_fallen else bound

    def _is_optimal(self) -> bool:
        last = self.run.minimiser.it.point
        assert self.multipliers is not None
        point = self.plain.from_user(last.user_x, last.evaluation)
        return errors_of(self.plain, point, self.multipliers).optimal(self.options)

    def _record(self, found: dict[str, Any]) -> Status | None:
        it, p = self.run.minimiser.it, self.run.minimiser.subproblem.penalty.p
        own = self.plain.to_user(it.point, p[len(p) - self.plain.m :], it.z)
        if self.run.report.record(own, **found):
            return Status.CALLBACK
        return Status.OPTIMAL if self._is_optimal() else None

    def _is_convex(self, point: Point, y: Vector) -> bool:
        """Return whether the Hessian of the Lagrangian is positive semidefinite, up to rounding."""
        form = self.plain
        hessian = form.hessian(point, y)
        form.system.assemble(hessian, np.zeros(len(form.layout.jacobian_entries)))
        margin = CONVEXITY_MARGIN * max(1.0, float(np.abs(hessian).max(initial=0.0)))
        return form.system.factor(np.full(form.n, margin), np.ones(form.m)) == form.n

    def _finish(self, point: Point | None = None) -> Result:
        """Run the simple iteration, from the last x_s and λ if they can be trusted."""
        options = dataclasses.replace(
            self.options, method="simple", fixed_tau=False, inner_tol=None, tau=None
        )
        last = self.run.minimiser.it.point
        point = point or self.plain.from_user(last.user_x, last.evaluation)
        if self.multipliers is None:
            first = opening.cold(self.plain, self.choice, options, point, None)
        else:
            first = opening.warm(self.plain, self.choice, options, point, self.multipliers)
        return Run(first, self.context, Plan()).solve()[0]
