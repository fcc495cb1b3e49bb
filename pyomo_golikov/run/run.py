"""One run of the paper's loop, from one start.

It joins the parts and decides nothing itself: the schedule says when (4) is solved, the judge when
the problem is, and the policy what to do about trouble. A `Stop` ends it.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from ..minimiser.curvature import Saddle
from ..minimiser.linesearch import Step
from ..minimiser.minimiser import Minimiser
from ..minimiser.subproblem import Iterate
from ..paper import updates
from ..paper.loop import iterates
from ..problem import Multipliers, Solution, Status, Stop
from ..vectors import Vector, largest
from ..verdict.dependence import dependent_rows, rows_without_multipliers
from ..verdict.feasibility import is_certificate
from ..verdict.judge import Judge
from ..verdict.polish import Polished
from ..verdict.unbounded import runaway
from . import report, signs
from .incumbent import Incumbent
from .monitor import EVERY_STEP, OUTER_STEPS, Monitor
from .recovery import Policy, Response, Sign, Situation
from .rescaling import Handover, misfit
from .restoration import leaves_saddle, restore, violation
from .start import Start
from .tau import FIRST_BARRIER

LARGEST_FIRST_MULTIPLIER = 1e3  # a least-squares estimate beyond this is not trusted
SHRINKAGE = 0.1  # a later one must be this much smaller than y
# The most for a restoration. A weak one lets the steps jam at curved inequalities, and a strong one
# drives x far from its bounds.
WEAK_BARRIER, STRONG_BARRIER = 1.0, 1e3
RESTORATION_GOAL = 0.1  # share of the violation at its start
NEARLY_FEASIBLE = 0.1
SEIDEL_ROW_BY_ROW, SEIDEL_BLOCKS = 20, 4
# Theorem 2 is local. (7) and (8) are used when nearly feasible, and if the move of x that they
# foresee is below this share of x.
NEAR_MOVE = 0.1
# These return the best point. The others return the last, which the user or a certificate chose.
UNFINISHED = Status.STALLED, Status.STEP_LIMIT, Status.TIME_LIMIT, Status.CPU_LIMIT


@dataclass(frozen=True)
class Plan:
    """How one run differs from another."""

    estimate: bool = False  # start y by least squares
    soft: bool = False  # the rows yield more, and (6) has more to do
    restore_to: float = 0.0  # first shrink the violation to this share, with a low τ
    steps: float = math.inf  # a start that is only worth a try gives up after so many
    infeasible_steps: float = math.inf  # or after so many, if it is still far from feasible
    tentative: bool = False  # it only tries whether the start is near a solution
    hasty: bool = False  # it gives up where it would restore
    projections: int = 0
    may_rescale: bool = False
    recorded: bool = True  # whether the outer steps go into the history


class Run:
    def __init__(self, start: Start, monitor: Monitor, plan: Plan) -> None:
        self._schedule, subproblem, it = start
        self._form, self._options = subproblem.form, self._schedule.options
        self._monitor, self._plan = monitor, plan
        self.minimiser = Minimiser(subproblem, it, plan.projections)
        self._judge = Judge(self._form, self._options, it, polishes=not self._schedule.is_exact)
        self._policy = Policy()
        self._blocking = signs.Blocking()
        self._idle = 0  # outer steps and resets that led nowhere
        self._levelling = signs.Levelling()
        self._gains = signs.Gains(it.point.f)
        self._incumbent = Incumbent(self.minimiser, self._options)
        self._first, self._first_step = it.point, monitor.steps
        self._s = 0  # the outer step
        self._inner_tol = self._schedule.inner_tol(0)
        self._steps_here, self._last = 0, Step()  # on this subproblem
        self._examined: tuple[Iterate, Polished] | None = None
        self._objective_size = 1.0
        self._restored_to = math.inf
        self._p = subproblem.penalty.p
        self._note = ""  # for the next line of the log

    def solve(self) -> tuple[Solution, Handover | None]:
        """The solution, and where to go on from if other sizes could do better."""
        try:
            self._open()
            for _ in iterates(self._minimum, self._update(), self._p):
                self._conclude()
        except Stop as stop:
            status = stop.status
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        solution = self.solution(status)
        return solution, self._handover(solution.status)

    # The paper's loop.

    def _open(self) -> None:
        minimiser, plan, form = self.minimiser, self._plan, self._form
        self._log()
        if plan.recorded and not self._options.max_outer_iter:
            raise Stop(Status.OUTER_LIMIT)
        point = minimiser.it.point
        if plan.estimate and not self._schedule.is_exact and point.gradient.any():
            minimiser.estimate_multipliers(LARGEST_FIRST_MULTIPLIER)
        # A start that violates a row needs a Newton step, which must be taken and counted as one.
        if largest(form.excess(point.g) / form.row_factor) <= self._options.tol:
            if plan.tentative:
                self._examine()
            self._inspect()
        if plan.restore_to and self._situation().violated:
            self._treat(Sign.FAR_START, share=plan.restore_to)

    def _update(self) -> updates.Update:
        options, count = self._options, self._form.m
        if options.method != "seidel":
            return updates.BY_NAME[options.method]

        def minimum(p: Vector) -> updates.Minimum:
            self._pose(p)
            return self.minimise()

        blocks = options.seidel_blocks or (count if count <= SEIDEL_ROW_BY_ROW else SEIDEL_BLOCKS)
        rows = np.array_split(np.arange(count), max(1, min(blocks, count)))
        return functools.partial(updates.seidel, rows, minimum)

    def _minimum(self, p: Vector, s: int) -> updates.Minimum:
        self._s, self._p = s, p
        if s:
            self._advance(p)
        return self.minimise()

    def _advance(self, p: Vector) -> None:
        if self._plan.recorded and len(self._monitor.history) >= self._options.max_outer_iter:
            raise Stop(Status.OUTER_LIMIT)
        self._monitor.check_time()
        if not self._schedule.advance(self.minimiser.residuals.violation, self._objective_size):
            self._idle += 1
        self._pose(p)

    def _pose(self, p: Vector) -> None:
        it, first = self.minimiser.it, self._form.equalities
        s, y = np.minimum(it.s, 0.0), it.y.copy()
        s[:first], y[:first] = 0.0, p[:first]
        y[first:] = np.maximum(y[first:], 1e-100)
        self.minimiser.pose(self._schedule.subproblem(p, s), s, y)
        self._steps_here = 0

    def _conclude(self) -> None:
        self.record()
        if self._schedule.is_exact:
            self._examine()
        if self._idle > signs.IDLE_STEPS:
            self._treat(Sign.IDLE)

    # Problem (4).

    def minimise(self) -> updates.Minimum:
        """Solve (4) as it is posed, to the tolerance e_s."""
        minimiser, schedule = self.minimiser, self._schedule
        for stage, tolerance in enumerate(schedule.stages(self._s)):
            self._inner_tol = tolerance
            if stage:
                lowered = dataclasses.replace(minimiser.subproblem, mu=schedule.mu)
                minimiser.pose(lowered, minimiser.it.s, minimiser.it.y)
                self._steps_here = 0
            self._descend()
        if self._steps_here and signs.is_symmetric(minimiser.shifted_steps, self._last):
            saddle = minimiser.find_saddle(afresh=True)
            if saddle and saddle.way_out:
                self._treat(Sign.SYMMETRIC, saddle=saddle)
                self._descend()
        if schedule.is_exact:
            minimiser.pose(minimiser.subproblem, minimiser.it.point.g.copy())
            self._steps_here = 0
        it, penalty = minimiser.it, minimiser.subproblem.penalty
        phi_gp = functools.partial(penalty.mixed, it.s)
        return updates.Minimum(
            penalty.p,
            it.s,
            it.slope,
            it.curvature,
            phi_gp,
            self._form.equalities,
            self._sensitivity,
        )

    def _sensitivity(self, lower: Vector, right: Vector) -> Vector | None:
        minimiser, cautious = self.minimiser, self._schedule.tau.adapts
        if not self._form.m or (cautious and not minimiser.residuals.violation < NEARLY_FEASIBLE):
            return None
        found = minimiser.sensitivity(lower, right)
        if found is None or not np.isfinite(found[1]).all():
            return None
        near = largest(found[0]) <= NEAR_MOVE * max(1.0, largest(minimiser.it.point.x))
        return found[1] if near or not cautious else None

    def _descend(self) -> None:
        schedule, reset = self._schedule, False
        while not self._steps_to_minimum():
            if not schedule.is_exact:
                self._examine()
            response = self._treat(Sign.STALLED, just_reset=reset and not self._steps_here)
            reset |= response is Response.RESET_SLACKS
            if response is Response.END_MINIMISATION or self._idle > signs.IDLE_STEPS:
                break
        schedule.follow(max(schedule.mu, self.minimiser.subproblem.mu))
        if self._last.at_rest and not schedule.is_exact:
            self._idle += 1
            self._examine()

    def _steps_to_minimum(self) -> bool:
        """Returns False if the steps stall before they get there."""
        minimiser, stalling = self.minimiser, signs.Stalling(self._is_late())
        while self._is_inexact() or not self._schedule.is_minimum(
            minimiser, self._inner_tol, self._steps_here, self._last
        ):
            step = self._step()
            if step.at_rest:
                break
            mismatch = largest(minimiser.it.mismatch)
            if not step.length or stalling.shows(step, mismatch, minimiser.subproblem.mu):
                return False
            if self._levelling.shows(step, violation(minimiser), self._options.acceptable_tol):
                self._treat(Sign.LEVEL)
        return True

    def _step(self) -> Step:
        minimiser, form = self.minimiser, self._form
        self._monitor.begin_step()
        if signs.is_shifted(minimiser.shifted_steps) and not minimiser.subproblem.elasticity:
            self._treat(Sign.SHIFTED)
        before = minimiser.it.point
        step = self._last = minimiser.step()
        if self._monitor.watch and step.trials > 1:
            self._monitor.watch(before.user_x, minimiser.it.point.user_x)
        if step.length:
            self._steps_here += 1
            self._log()
            if status := runaway(form, self._first, minimiser.it.point):
                raise Stop(status)  # first, so that a point at infinity is never the best
            self._incumbent.consider()
            self._judge.compare(minimiser.it, minimiser.residuals)
            self._inspect()
            if self._blocking.shows(
                step, minimiser.residuals.violation, minimiser.subproblem.mu, form.barriers
            ):
                self._treat(Sign.BLOCKED)
        return step

    # The verdict.

    def _inspect(self) -> None:
        minimiser, plan, form = self.minimiser, self._plan, self._form
        if not self._schedule.is_exact:
            predicted = self._last.predicted if self._steps_here else math.inf
            if self._judge.is_due(minimiser.it, minimiser.residuals, predicted):
                self._examine()
        if plan.tentative and self._steps_here and self._last.length < signs.SHORT_LENGTH:
            self._examine()
            self._treat(Sign.SHORT_STEP)
        square = form.n <= form.equalities  # then feasibility is all there is to reach
        far = square or minimiser.residuals.violation > self._options.constr_viol_tol
        steps = self._monitor.steps - self._first_step
        if steps >= plan.steps or (far and steps >= plan.infeasible_steps):
            self._treat(Sign.OVERDUE)
        if self._gains.have_ceased(minimiser):
            self._treat(Sign.FRUITLESS)

    def _present_finding(self) -> Polished | None:
        examined = self._examined
        return examined[1] if examined and examined[0] is self.minimiser.it else None

    def _examine(self) -> None:
        minimiser, judge = self.minimiser, self._judge
        if self._present_finding():
            return
        system = minimiser.factored()
        found = judge.examine(minimiser.it, system)
        self._examined = minimiser.it, found
        if judge.is_masked(found, minimiser.subproblem.mu):
            return
        self._objective_size = found.errors.sizes.whole
        qualified = judge.qualifies(found)
        # Without a shift, the last factorisation has shown that H has a minimum here.
        suspect = qualified and self._form.has_objective and (not system or system.shift)
        if suspect and (saddle := minimiser.find_saddle()):
            judge.refute()
            self._treat(Sign.SADDLE, saddle=saddle)
        elif status := judge.verdict(found, qualified):
            raise Stop(status)
        elif judge.misses >= signs.MISSCALED_MISSES and misfit(found.errors):
            self._treat(Sign.MISSCALED)

    def _is_inexact(self) -> bool:
        found = self._steps_here and not self._judge.best and self._present_finding()
        if not found or self._schedule.is_exact or self.minimiser.residuals.scale <= 1:
            return False
        if not found.errors.objective <= self._options.acceptable_tol < found.errors.lenient:
            return False
        return self._treat(Sign.INEXACT) is Response.STEP_AGAIN

    # Trouble.

    def _is_late(self) -> bool:
        return self._s > 0 and self.minimiser.residuals.violation < NEARLY_FEASIBLE

    def _situation(self, just_reset: bool = False) -> Situation:
        return Situation(
            tentative=self._plan.tentative,
            hasty=self._plan.hasty or self._judge.best is not None,
            may_change_p=self._schedule.tau.adapts,
            may_rescale=self._plan.may_rescale,
            violated=self.minimiser.residuals.violation > self._options.tol,
            late=self._is_late(),
            just_reset=just_reset,
        )

    def _treat(
        self,
        sign: Sign,
        just_reset: bool = False,
        saddle: Saddle | None = None,
        share: float = RESTORATION_GOAL,
    ) -> Response:
        """Ask the policy, and carry out its response. Those that steer a loop are only returned."""
        minimiser = self.minimiser
        response = self._policy.respond(sign, self._situation(just_reset))
        match response:
            case Response.ESTIMATE_MULTIPLIERS:
                minimiser.estimate_multipliers(SHRINKAGE * largest(minimiser.it.y))
            case Response.RAISE_BARRIER | Response.RECENTRE:
                minimiser.raise_barrier()
                if response is Response.RECENTRE and minimiser.subproblem.mu < FIRST_BARRIER:
                    minimiser.raise_barrier()  # a tenfold rise alone seldom frees it
                self._blocking = signs.Blocking()
            case Response.RESTORE:
                self._restore(share)
            case Response.CERTIFY if is_certificate(self._form, minimiser.it):
                if not leaves_saddle(minimiser):
                    raise Stop(Status.INFEASIBLE)
            case Response.RESET_SLACKS:
                self._reset_slacks()
            case Response.LEAVE_SADDLE if saddle and saddle.way_out:
                minimiser.jump_to(saddle.way_out)
                self._note = "left a saddle point"
            case Response.RESCALE | Response.GIVE_UP:  # `solve` hands over what a rescaling needs
                raise Stop(Status.STALLED)
        return response

    def _reset_slacks(self) -> None:
        minimiser, first = self.minimiser, self._form.equalities
        s = minimiser.it.point.g.copy()
        if self._schedule.tau.adapts:  # τ on the equalities would magnify their rounding
            s[:first] = minimiser.it.s[:first]
            self._idle += 1
        minimiser.pose(minimiser.subproblem, s)
        self._steps_here = 0

    def _restore(self, share: float) -> None:
        minimiser, schedule = self.minimiser, self._schedule
        barrier = max(minimiser.subproblem.mu, minimiser.residuals.violation)
        strong = self._plan.restore_to or self._form.m > self._form.equalities
        schedule.follow(min(barrier, STRONG_BARRIER if strong else WEAK_BARRIER))
        # Each restoration must do better than the last, so that the run cannot cycle.
        goal = max(share * min(violation(minimiser), self._restored_to), self._options.tol)
        rigid = schedule.subproblem(np.zeros(self._form.m), minimiser.it.point.g)
        if status := restore(minimiser, self._step, rigid, goal):
            raise Stop(status)
        self._restored_to = violation(minimiser)
        schedule.follow(minimiser.subproblem.mu)
        self._pose(minimiser.it.y)

    # The results.

    def solution(self, status: Status) -> Solution:
        it, best, form = self.minimiser.it, self._judge.best, self._form
        if best and status in (Status.STALLED, Status.INFEASIBLE):
            status = Status.ACCEPTABLE
        if not (best and status.solved):
            if status is Status.INFEASIBLE and self._incumbent.is_feasible:
                status = Status.STALLED
            is_last = status not in UNFINISHED or self._schedule.is_exact
            it = it if is_last else self._incumbent.it
            y = self._p if status is Status.OUTER_LIMIT else it.y
            multipliers = form.to_user(it.point, y, it.z)
            values = it.point.evaluation.values
            return Solution(status, it.point.user_x, values, multipliers, is_last=is_last)
        it, system = best.it, self.minimiser.factored()
        if self._steps_here and not self._schedule.is_exact:
            self._keep(it)
        multipliers = form.to_user(it.point, it.y, it.z)
        solution = Solution(status, it.point.user_x, it.point.evaluation.values, multipliers)
        solution.at_x = it.point.evaluation
        if system:
            solution.accuracy = self._judge.accuracy(best, system)
            solution.dependent_rows = dependent_rows(form, it)
            solution.rows_without_duals = rows_without_multipliers(system, it)
        return solution

    def _handover(self, status: Status) -> Handover | None:
        if not (self._plan.may_rescale and self._examined):
            return None
        if not (
            status is Status.ACCEPTABLE or (status is Status.STALLED and self._present_finding())
        ):
            return None
        it, found = self._examined
        if not misfit(found.errors, self.minimiser.residuals.violation):
            return None
        return Handover(self._form, it, self.minimiser.subproblem.mu, found.errors.sizes)

    def record(self, p: Multipliers | None = None, **more: float) -> None:
        """Put x_s into the history. `more` are the terms of section 4."""
        if self._keep(self.minimiser.it, p, **more):
            raise Stop(Status.CALLBACK)

    def _keep(self, it: Iterate, p: Multipliers | None = None, **more: float) -> bool:
        """Returns whether the user's callback wants to stop."""
        if not self._plan.recorded:
            return False
        monitor, subproblem = self._monitor, self.minimiser.subproblem
        step = report.outer_step(monitor, subproblem, it, self._inner_tol, p, more)
        if monitor.level < EVERY_STEP:
            self._log(OUTER_STEPS)
        return monitor.record(step)

    def _log(self, level: int = EVERY_STEP) -> None:
        if self._monitor.level >= level:
            report.log_step(self._monitor, self.minimiser, self._last, self._note)
            self._note = ""
