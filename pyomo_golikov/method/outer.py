"""The outer loop: minimise H(x, p_s) as in (4), update p, and adjust τ."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..problem import Multipliers, OuterStep, Solution, Status, Stop, Vector, largest
from .dependence import dependent_rows
from .inner import Minimiser, Outcome
from .judge import Judge
from .monitor import EVERY_STEP, OUTER_STEPS, Monitor
from .optimality import violations
from .restoration import restore, violation
from .schedule import FIRST_BARRIER, INNER_TOL_PER_BARRIER, SMALLEST_BARRIER
from .start import Start
from .subproblem import Residuals
from .updates import UPDATES

LARGEST_FIRST_MULTIPLIER = 1e3  # a least-squares estimate beyond this is not trusted
ENOUGH_PROGRESS = 0.1  # (6) is working if the violation shrinks to this share
STUBBORN, STUBBORN_STEPS = 0.5, 4  # it is not, if this share is left so many times in a row
RESTORATION_GOAL = 0.1  # share of the violation at its start
NEARLY_FEASIBLE, RECENTRINGS = 0.1, 4
RESTORATIONS = 12
LARGEST_LINK = 1.0  # however large the barrier, an inner problem is not solved with g - s beyond
PRICED_LINK = 3.0  # the same for y(g - s), in inner tolerances
SHORT = 0.4
SADDLE_STEPS = 8
REPEATS = 4
IDLE_STEPS = 12  # inner problems in which no step could move x
PATIENT_STEPS = 20  # with a shift, Newton's promise is believed only after so many steps
LARGEST_RESTORATION_BARRIER = 1e3


class Run:
    """One attempt, from one start. It ends by a `Stop`, raised wherever the reason shows."""

    def __init__(self, start: Start, monitor: Monitor) -> None:
        self.schedule, subproblem, it = start
        self.form, self.options, self.monitor = subproblem.form, self.schedule.options, monitor
        # To the letter, (4) is solved until |H_x| <= e_s, and only its solutions are judged.
        self.literal = self.options.fixed_tau or self.options.inner_tol is not None
        self.judge = Judge(self.form, self.options, it, self.literal)
        self.inner = Minimiser(subproblem, it, monitor, self._inspect)
        self.inner.may_unjam = not self.options.fixed_tau
        self.recorded = True  # whether the outer steps go into the history
        self.last_step = math.inf  # a start that is only worth a try gives up here
        self.last_infeasible_step = math.inf  # or here, if it is still far from feasible
        self.only_full_steps = False
        self._s = self._idle = self._stubborn = self._restorations = self._recentrings = 0
        self._last_violation = self._restored_to = math.inf
        self._tolerance = self.schedule.inner_tol(0)
        self._p: Vector | None = None  # between (6) and the next step

    def solve(self, estimate: bool = False, gentle: float = 0.0) -> Solution:
        """`estimate`: start y by least squares. `gentle`: first shrink the violation to this share."""
        update = UPDATES[self.options.method]
        try:
            self._open(estimate, gentle)
            while True:
                self.minimise()  # (4)
                self._conclude_inner()
                p = update(self)  # (6), (7), (8) or Seidel
                self._next(p)
        except Stop as stop:
            return self.solution(stop.status)
        except KeyboardInterrupt:
            return self.solution(Status.INTERRUPTED)

    def minimise(self) -> None:
        """Solve (4) to the tolerance e_s."""
        schedule = self.schedule
        self._tolerance = schedule.inner_tol(self._s)
        if self.options.inner_tol is not None:  # the barrier on the bounds must be below e_s too
            goal = max(self._tolerance / INNER_TOL_PER_BARRIER, SMALLEST_BARRIER)
            while self.form.bounds.count and schedule.mu > 2 * goal:
                self._minimise_to(INNER_TOL_PER_BARRIER * schedule.mu)
                schedule.lower_barrier(goal)
                lowered = dataclasses.replace(self.inner.subproblem, mu=schedule.mu)
                self.inner.pose(lowered, self.inner.it.s, self.inner.it.y)
        self._minimise_to(self._tolerance)
        # On a plane of symmetry the gradient never points along the negative curvature.
        newton = self.inner.newton
        if (
            newton.shifted_in_a_row >= SADDLE_STEPS
            and self.inner.search.length == 1
            and self.inner.steps_here
        ):
            newton.shifted_in_a_row = 0
            if self.inner.leave_saddle():
                self._minimise_to(self._tolerance)
        if self.literal:
            self.inner.pose(self.inner.subproblem, self.inner.it.point.g.copy())

    def begin(self, p: Vector, y: Vector | None = None) -> None:
        """Pose (4) for the multipliers p."""
        it, first = self.inner.it, self.form.equalities
        y = it.y.copy() if y is None else y
        s = np.minimum(it.s, 0.0)
        s[:first], y[:first] = 0.0, p[:first]
        y[first:] = np.maximum(y[first:], 1e-100)
        self.inner.pose(self.schedule.subproblem(p, s), s, y)

    def solution(self, status: Status) -> Solution:
        it, best = self.inner.it, self.judge.best
        if best and status in (Status.STALLED, Status.INFEASIBLE):
            status = Status.ACCEPTABLE
        accuracy = self.judge.accuracy(self.inner) if status.solved else None
        if best and status.solved:
            it = self.inner.it = best.it
        if status.solved and not self.literal and self.inner.steps_here:
            self.record(may_stop=False)
        y = self._p if status is Status.OUTER_LIMIT and self._p is not None else it.y
        multipliers = self.form.to_user(it.point, y, it.z)
        solution = Solution(status, it.point.user_x, it.point.evaluation.values, multipliers)
        if accuracy:
            solution.accuracy, solution.dependent_rows = accuracy, dependent_rows(self.form, it)
        return solution

    def record(self, may_stop: bool = True, p: Multipliers | None = None, **more: float) -> None:
        if not self.recorded:
            return
        form, monitor, it = self.form, self.monitor, self.inner.it
        problem, penalty = form.problem, self.inner.subproblem.penalty
        values = it.point.evaluation.values
        step = OuterStep(
            len(monitor.history),
            monitor.steps,
            float(values[0]),
            largest(violations(problem, values)),
            largest(penalty.tau),
            self._tolerance,
            **more,  # type: ignore[arg-type]
        )
        if monitor.wants_iterates:
            rows = (p or form.to_user(it.point, penalty.p, it.z)).rows
            rows = np.where(np.isposinf(problem.row_upper), -rows, rows)  # g = lower - body
            step = dataclasses.replace(step, x=it.point.user_x.copy(), p=rows[1:])
        if monitor.level < EVERY_STEP:
            self.inner.log(OUTER_STEPS)
        if monitor.record(step) and may_stop:
            raise Stop(Status.CALLBACK)

    def _open(self, estimate: bool, gentle: float) -> None:
        inner = self.inner
        inner.log()
        if self.recorded and not self.options.max_outer_iter:
            self._p = inner.subproblem.penalty.p
            raise Stop(Status.OUTER_LIMIT)
        if estimate and not self.literal and inner.it.point.gradient.any():
            inner.estimate_multipliers(LARGEST_FIRST_MULTIPLIER)
        if (
            self.only_full_steps
            and largest(self.form.excess(inner.it.point.g) / self.form.row_factor)
            <= self.options.tol
        ):
            self.judge.examine(inner)
        self._inspect()
        if gentle and inner.residuals.violation > self.options.tol:
            self._restore(gentle)

    def _inspect(self) -> None:
        if self.literal:
            self.judge.check_runaway(self.inner.it)
        else:
            self.judge.glance(self.inner)
        if self.only_full_steps and self.inner.steps_here and self.inner.search.length < SHORT:
            self.judge.examine(self.inner)
            raise Stop(Status.STALLED)
        square = self.form.n <= self.form.equalities  # then feasibility is all there is to reach
        far = square or self.inner.residuals.violation > self.options.constr_viol_tol
        if self.monitor.steps >= min(
            self.last_step, self.last_infeasible_step if far else math.inf
        ):
            raise Stop(Status.STALLED)

    def _minimise_to(self, tolerance: float) -> None:
        inner, first = self.inner, self.form.equalities
        finished = self._is_minimum if self.literal else self._is_near_minimum
        relinked = False
        while inner.minimise(lambda: finished(tolerance)) is Outcome.STALLED:
            if not self.literal:
                self.judge.examine(inner)
            if self.only_full_steps:
                raise Stop(Status.STALLED)
            if inner.residuals.violation > self.options.tol and not self.options.fixed_tau:
                self._recover()
            elif not relinked or inner.steps_here:  # go on from s = g, where the cost is H itself
                relinked, s = True, inner.it.point.g.copy()
                if not self.options.fixed_tau:
                    s[:first] = inner.it.s[:first]
                inner.pose(inner.subproblem, s)
                self._idle += not self.options.fixed_tau
            else:
                break
            if self._idle > IDLE_STEPS:
                break
        if inner.subproblem.mu > self.schedule.mu:  # it was raised to clear a jam
            self.schedule.mu = inner.subproblem.mu
        if inner.at_rest and not self.literal:
            self._idle += 1
            self.judge.examine(inner)

    def _is_near_minimum(self, tolerance: float) -> bool:
        inner, residuals = self.inner, self.inner.residuals
        tolerance = max(tolerance, INNER_TOL_PER_BARRIER * inner.subproblem.mu)
        reachable = max(tolerance, self.options.tol / 10)
        if not inner.steps_here and tolerance <= self.options.tol:
            return False
        # Under huge multipliers the scaled gradient says little. If the objective is right already,
        # it is a more exact minimiser that the verdict lacks, and not a lower barrier.
        judge = self.judge
        if (
            inner.steps_here
            and judge.last
            and judge._examined is inner.it
            and judge._repeats < REPEATS
        ):
            errors = judge.last.errors
            if (
                errors.objective <= self.options.acceptable_tol < errors.lenient
                and not judge.best
                and residuals.scale > 1
            ):
                judge._repeats += 1
                return False
        link = np.abs(inner.it.point.g - inner.it.s)
        if largest(link) > min(reachable, LARGEST_LINK):
            return False
        # Under a large multiplier a small g - s still hides a long way, which a weaker barrier
        # would make hard to go.
        priced = link * inner.it.y * (link > self.options.tol / 10)
        if largest(priced) > PRICED_LINK * reachable:
            return False
        if residuals.stationarity > reachable:
            # In a narrow valley the gradient stays large when little is left to gain.
            believed = inner.steps_here > (PATIENT_STEPS if inner.newton.shift else 0)
            if not believed or abs(inner.search.promise) > tolerance:
                return False
        return residuals.centring(inner.subproblem, inner.it) <= tolerance

    def _is_minimum(self, tolerance: float) -> bool:
        """|H_x| <= e_s, with φ_g taken at g(x) itself."""
        inner, mu = self.inner, self.inner.subproblem.mu
        if not inner.steps_here:
            return False
        it = inner.subproblem.adopt(inner.it, inner.it.point.g)
        residuals = Residuals(self.form, it)
        centred = largest(it.z * it.d - mu) <= max(tolerance, INNER_TOL_PER_BARRIER * mu)
        return centred and residuals.stationarity * residuals.scale <= tolerance

    def _conclude_inner(self) -> None:
        self.record()
        if self.literal:
            self.judge.examine(self.inner)
        if self._idle > IDLE_STEPS:
            raise Stop(Status.STALLED)

    def _next(self, p: Vector) -> None:
        """Take p_{s+1}. Lower the barrier if the violation keeps pace with it, else raise τ."""
        self._s, self._p = self._s + 1, p
        if self.recorded and len(self.monitor.history) >= self.options.max_outer_iter:
            raise Stop(Status.OUTER_LIMIT)
        self.monitor.check_time()
        schedule, tol = self.schedule, self.options.tol
        now, before = self.inner.residuals.violation, self._last_violation
        self._last_violation = now
        goal = 0.1 * tol * min(1.0, self.judge.objective_size)
        allowed = max(INNER_TOL_PER_BARRIER * schedule.mu, ENOUGH_PROGRESS * before, tol / 10)
        if self.options.fixed_tau:
            if schedule.mu > goal / 100:
                schedule.lower_barrier(goal)
        elif now <= allowed:
            self._stubborn = 0
            self._idle += schedule.mu <= SMALLEST_BARRIER
            schedule.lower_barrier(goal)
        else:
            self._stubborn += now > STUBBORN * before
            schedule.stiffen()
        if self._stubborn >= STUBBORN_STEPS and now > tol:
            self._stubborn = 0
            self._restore(RESTORATION_GOAL)
        else:
            self._idle += self._stubborn >= STUBBORN_STEPS
            self.begin(p)

    def _recover(self) -> None:
        """Late in a run, a stall is more often the filter's memory than a real obstacle."""
        near = self._s > 0 and self.inner.residuals.violation < NEARLY_FEASIBLE
        if near and self._recentrings < RECENTRINGS:
            self._recentrings += 1
            self.inner.recentre()
            if self.inner.subproblem.mu < FIRST_BARRIER:  # a tenfold rise alone seldom frees it
                self.inner.recentre()
        else:
            self._restore(RESTORATION_GOAL)

    def _restore(self, share: float) -> None:
        inner, schedule = self.inner, self.schedule
        self._restorations += 1
        if self._restorations > RESTORATIONS:
            raise Stop(Status.STALLED)
        barrier = min(LARGEST_RESTORATION_BARRIER, inner.residuals.violation)
        schedule.mu = max(inner.subproblem.mu, barrier)
        # Each restoration must do better than the last, so that the run cannot cycle.
        goal = max(share * min(violation(inner), self._restored_to), self.options.tol)
        restore(inner, schedule.subproblem(np.zeros(self.form.m), inner.it.point.g), goal)
        self._restored_to, schedule.mu = violation(inner), inner.subproblem.mu
        self.begin(inner.it.y)
