"""Section 4: minimise Γ = γ(f - μ) + Σ φ(g, p) as in (11), for convex problems.

γ(f - μ) has the form of one more penalised row, so the inner minimiser needs nothing new: the
objective becomes the first equality, with γ for its φ, and its multiplier is γ'(f - μ).
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..options import Options
from ..problem import Multipliers, Solution, Status, Stop, Vector
from . import start
from .form import Form, Point
from .layout import Layout
from .monitor import Monitor
from .optimality import errors_of
from .outer import Run
from .phi import Choice, Curve, Penalty, Triple
from .schedule import Schedule
from .subproblem import Subproblem

# As μ reaches f*, λ = φ_g/γ' becomes 0/0. Below this relative gap (6) recovers the multipliers.
SMALLEST_GAP = 1e-6
SMALLEST_WEIGHT = 1e-7  # of γ', below which the tolerance of (11) would show in λ
INNER_TOL = 1e-12  # section 5: these methods need (11) solved more precisely than (4)
CONVEXITY_MARGIN = 1e-6  # relative; a lower bound may exceed the optimum by rounding
NOT_CONVEX = (
    "The run shows that the problem is not convex ({}), so the level method's bound does not "
    "hold and the solution may be only local."
)


class _Gamma:
    def __init__(self, gamma: Curve) -> None:
        self.gamma = gamma

    def __call__(self, g: Vector, p: Vector) -> Triple:
        return self.gamma(g)

    def mixed(self, g: Vector, p: Vector) -> Any:
        return 0.0


class _LevelSchedule(Schedule):
    def subproblem(self, p: Vector, s: Vector) -> Subproblem:
        form, choice = self.form, self.choice
        parts = [
            (slice(0, 1), _Gamma(choice.gamma)),
            (slice(1, form.equalities), choice.equality),
            (slice(form.equalities, form.m), choice.inequality),
        ]
        tau = np.full(form.m, self.options.tau)
        tau[0] = 1.0
        return Subproblem(form, Penalty(parts, p, tau), self.mu)


@dataclass
class _Step:
    """What x_s gives, in scaled units."""

    f: float
    level: float  # μ_s
    slopes: Vector  # φ_g(g(x_s), p_s)
    bound: float  # F_s
    morrison: float  # R_s


def _update(rule: str, step: _Step, gamma: Curve) -> tuple[Vector, float]:
    """p_{s+1} and μ_{s+1}."""
    f, level, bound = step.f, step.level, step.bound
    without_p = {"razumikhin": f, "morrison": step.morrison, "bound": max(bound, level)}
    if rule in without_p:
        return np.zeros_like(step.slopes), without_p[rule]
    f_bar, level_bar, next_level = {
        "first": (bound, level, level),
        "second": (bound, f, f),
        "third": (f, level, level),
    }[rule]
    if not level <= level_bar < f_bar:  # outside the interval that (12) allows
        return step.slopes, level
    slope = gamma(np.array([f_bar - level_bar, f - level]))[1]
    return step.slopes * slope[0] / slope[1], next_level  # (12)


class LevelMethod:
    def __init__(self, form: Form, choice: Choice, monitor: Monitor) -> None:
        self.plain, self.choice, self.monitor = form, choice, monitor
        self.options = monitor.options
        self.literal = dataclasses.replace(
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

    def solve(self, point: Point, p0: Vector | None) -> Solution:
        run = Run(
            start.cold(self.plain, self.choice, self.literal, point, self._zeros()), self.monitor
        )
        self.run = run
        try:
            self._iterate(p0)
            solution = self._finish()
        except (Stop, KeyboardInterrupt) as stop:
            status = stop.status if isinstance(stop, Stop) else Status.INTERRUPTED
            solution = self.run.solution(status)
            solution.multipliers = self.multipliers or solution.multipliers
            if status in (Status.UNBOUNDED, Status.STALLED):  # of (11), which need not be so of (1)
                self.multipliers = None
                solution = self._finish(point=point)
        f = self.unit * solution.values[0]
        if solution.status.solved and self.bound > f + CONVEXITY_MARGIN * max(1.0, abs(f)):
            self.doubt = self.doubt or "a lower bound came out above a feasible value"
        if self.doubt:
            solution.notes.append(NOT_CONVEX.format(self.doubt))
        elif math.isfinite(self.bound):
            solution.bound = min(self.bound, f if solution.status.solved else math.inf) / self.unit
        return solution

    def _zeros(self) -> Vector:
        return np.zeros(len(self.plain.scales.rows))

    def _iterate(self, p0: Vector | None) -> None:
        """The exterior penalty, then (11) and (12) until the level has met f."""
        self.run.minimise()
        it, first = self.run.inner.it, self.plain.equalities
        self._judge(it.point.f, it.slope, it.point.g, it.z, level=None, morrison=None)
        level = it.point.f if self.options.level0 is None else self.unit * self.options.level0
        p = np.zeros(self.plain.m)
        if p0 is not None:
            p = np.nan_to_num(p0[self.plain.layout.source]) * self.plain.scales.rows[0]
            p /= np.abs(self.plain.row_factor)
        p[first:] = np.maximum(p[first:], 0.0)
        while step := self._minimise(p, level):
            p, level = _update(self.options.level_rule, step, self.choice.gamma)

    def _minimise(self, p: Vector, level: float) -> _Step | None:
        """Solve (11). None if the level has reached f, where the multipliers are lost."""
        plain, gamma, old = self.plain, self.choice.gamma, self.run.inner.it.point
        layout = self.run.form.layout if self.run.form is not plain else Layout(plain.problem, True)
        form = Form(plain.problem, layout, plain.scales, level / self.unit)
        point = form.from_user(old.user_x, old.evaluation)
        schedule = _LevelSchedule(form, self.choice, self.literal, start.FIRST_BARRIER)
        subproblem = schedule.subproblem(np.concatenate([[0.0], p]), point.g)
        s = point.g.copy()
        s[0] = max(s[0], SMALLEST_GAP)
        it = subproblem.iterate(point, s, self.run.inner.it.d)
        it.y, it.z = it.slope.copy(), schedule.mu / it.d
        it.y[form.equalities :] += SMALLEST_GAP
        self.run = Run((schedule, subproblem, it), self.monitor)
        self.run.minimise()
        it = self.run.inner.it
        gap, weight = it.point.g[0], it.slope[0]
        if gap <= SMALLEST_GAP * max(1.0, abs(level)) or weight <= SMALLEST_WEIGHT:
            self._judge_with_last_multipliers(level)
            return None
        total = subproblem.penalty(it.point.g)[0]
        morrison = level + _inverse(gamma, total) if not p.any() else None
        f = level + gap
        bound = self._judge(
            f, it.slope[1:] / weight, it.point.g[1:], it.z / weight, level, morrison
        )
        return _Step(f, level, it.slope[1:], bound, morrison or level)

    def _judge(
        self,
        f: float,
        true: Vector,
        g: Vector,
        z: Vector,
        level: float | None,
        morrison: float | None,
    ) -> float:
        """Record x_s with its true multipliers λ, and stop if it solves the problem. Returns F_s.

        The paper has p_s in F_s, but only with λ is it the Lagrangian's minimum, and so a bound.
        """
        it = self.run.inner.it
        bound = f + float(true @ g - z @ it.d)
        self.bound = max(self.bound, bound)
        self.multipliers = self.plain.to_user(it.point, true, z)
        if not self.doubt and not self._is_convex(it.point, true):
            self.doubt = "the Lagrangian curves downwards"
        found = {"level": level, "bound": bound, "morrison": morrison}
        self._record({k: v / self.unit for k, v in found.items() if v is not None})
        if self._is_optimal():
            raise Stop(Status.OPTIMAL)
        if len(self.monitor.history) >= self.options.max_outer_iter:
            raise Stop(Status.OUTER_LIMIT)
        if self.doubt and len(self.monitor.history) > 1 and bound < self.bound:
            raise Stop(Status.STALLED)
        return bound

    def _judge_with_last_multipliers(self, level: float) -> None:
        """On a linear programme the last λ is already exact, and the run ends here."""
        self._record({"level": level / self.unit})
        if self._is_optimal():
            raise Stop(Status.OPTIMAL)

    def _is_optimal(self) -> bool:
        last = self.run.inner.it.point
        assert self.multipliers is not None
        point = self.plain.from_user(last.user_x, last.evaluation)
        return errors_of(self.plain, point, self.multipliers).optimal(self.options)

    def _record(self, found: dict[str, Any]) -> None:
        it, p = self.run.inner.it, self.run.inner.subproblem.penalty.p
        self.run.record(p=self.plain.to_user(it.point, p[len(p) - self.plain.m :], it.z), **found)

    def _is_convex(self, point: Point, y: Vector) -> bool:
        """Whether the Hessian of the Lagrangian is positive semidefinite, up to rounding."""
        form = self.plain
        hessian = form.hessian(point, y)
        form.system.assemble(hessian, np.zeros(len(form.layout.jacobian_entries)))
        margin = CONVEXITY_MARGIN * max(1.0, float(np.abs(hessian).max(initial=0.0)))
        return form.system.factor(np.full(form.n, margin), np.ones(form.m)) == form.n

    def _finish(self, point: Point | None = None) -> Solution:
        """The simple iteration, from the last x_s and λ if they can be trusted."""
        options = dataclasses.replace(
            self.options, method="simple", fixed_tau=False, inner_tol=None
        )
        last = self.run.inner.it.point
        point = point or self.plain.from_user(last.user_x, last.evaluation)
        return Run(
            _start(self.plain, self.choice, options, point, self.multipliers), self.monitor
        ).solve()


def _start(
    form: Form, choice: Choice, options: Options, point: Point, given: Multipliers | None
) -> start.Start:
    if given is None:
        return start.cold(form, choice, options, point, None)
    return start.warm(form, choice, options, point, given)


def _inverse(gamma: Curve, value: float) -> float:
    """The q >= 0 with γ(q) = value: the square root in R_s, for γ = q²."""

    def excess(q: float) -> float:
        return float(gamma(np.array([q]))[0][0]) - value

    high = 1.0
    while excess(high) < 0 and high < 1e150:
        high *= 16
    return (
        float(brentq(excess, 0.0, high, xtol=1e-300, rtol=1e-15, maxiter=2000))
        if excess(high) >= 0 < value
        else 0.0
    )
