"""One run of the paper's loop, from one start.

It joins the parts and decides nothing itself. The schedule says when (4) is solved, `Ending` says when
the problem is, and `Recovery` deals with trouble. A `Stop` ends the run.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import weakref

import numpy as np

from pyomo_golikov.linalg.vectors import Vector, largest
from pyomo_golikov.nlp.context import Monitor
from pyomo_golikov.nlp.problem import Solution, Status, Stop

from ..minimiser.linesearch import Step
from ..minimiser.minimiser import Minimiser
from ..paper import updates
from ..paper.loop import iterates
from .ending import Ending
from .recovery import NEARLY_FEASIBLE, Recovery
from .report import Report
from .rescaling import Handover
from .start import Plan, Start
from .unbounded import runaway

SEIDEL_ROW_BY_ROW, SEIDEL_BLOCKS = 20, 4  # each block costs a minimisation
# Theorem 2 is local, so (7) and (8) are only used if they would move x by less than this share.
NEAR_MOVE = 0.1
SHORT_LENGTH = 0.4  # near a solution, Newton's steps are longer


class Run:
    def __init__(self, start: Start, monitor: Monitor, plan: Plan) -> None:
        self._schedule, subproblem, it = start
        self._form, self._options = subproblem.form, self._schedule.options
        self._monitor, self._plan = monitor, plan
        self.minimiser = minimiser = Minimiser(subproblem, it, plan.projections)
        self.report = Report(monitor, minimiser, self._schedule)
        step = functools.partial(Run._step, weakref.proxy(self))  # a cycle would outlive the run
        self._recovery = Recovery(minimiser, self._schedule, plan, self.report, step)
        self.ending = Ending(minimiser, self._schedule, self._recovery, self.report)
        self._first, self._first_step = it.point, monitor.steps
        self._s, self._p = 0, subproblem.penalty.p

    def solve(self) -> tuple[Solution, Handover | None]:
        """The solution, and where to go on from if other sizes could do better."""
        try:
            self._open()
            for _ in iterates(self._minimum, self._update(), self._p):
                self.report.record()
                if self._schedule.is_exact:
                    self.ending.examine()
                self._recovery.give_up_if_idle()
        except (Stop, KeyboardInterrupt) as stop:
            status = Stop.status_of(stop)
        solution = self.ending.solution(status, self._p)
        solution.tau = self._schedule.tau.tau
        return solution, self.ending.handover(solution.status) if self._plan.may_rescale else None

    def _open(self) -> None:
        minimiser, form = self.minimiser, self._form
        self.report.log()
        if not self._options.max_outer_iter:
            raise Stop(Status.OUTER_LIMIT)
        point = minimiser.it.point
        # The multipliers of linear rows do not enter W, so their estimate would waste a factorisation.
        curved = form.problem.functions.nonlinear[form.layout.source[: form.equalities]].any()
        if self._plan.estimate and curved and not self._schedule.is_exact and point.gradient.any():
            minimiser.estimate_multipliers()
        # A start that violates a row needs a Newton step, which must be taken and counted as one.
        if largest(form.excess(point.g) / form.row_factor) <= self._options.tol:
            if self._plan.tentative:
                self.ending.examine()
            self.ending.examine_if_due()

    def _update(self) -> updates.Update:
        options, count = self._options, self._form.m
        if options.method != "seidel":
            return updates.BY_NAME[options.method]

        def minimum(p: Vector) -> updates.Minimum:
            self._schedule.pose(self.minimiser, p)
            return self.minimise()

        blocks = options.seidel_blocks or (count if count <= SEIDEL_ROW_BY_ROW else SEIDEL_BLOCKS)
        rows = np.array_split(np.arange(count), max(1, min(blocks, count)))
        return functools.partial(updates.seidel, rows, minimum)

    def _minimum(self, p: Vector, s: int) -> updates.Minimum:
        self._s, self._p = s, p
        if s:
            if len(self._monitor.history) >= self._options.max_outer_iter:
                raise Stop(Status.OUTER_LIMIT)
            self._monitor.check_time()
            violation = self.minimiser.residuals.violation
            self._recovery.idle += not self._schedule.advance(violation, self.ending.objective_size)
            self._schedule.pose(self.minimiser, p)
        return self.minimise()

    def minimise(self) -> updates.Minimum:
        """Solve (4) as it is posed, to the tolerance e_s."""
        minimiser, schedule = self.minimiser, self._schedule
        for stage, tolerance in enumerate(schedule.stages(self._s)):
            self.report.inner_tol = tolerance
            if stage:
                lowered = dataclasses.replace(minimiser.subproblem, mu=schedule.mu)
                minimiser.pose(lowered, minimiser.it.s, minimiser.it.y)
            self._descend(tolerance)
        if self._recovery.leaves_a_symmetry():
            self._descend(tolerance)
        if schedule.is_exact:
            minimiser.pose(minimiser.subproblem, minimiser.it.point.g.copy())
        it, penalty, first = minimiser.it, minimiser.subproblem.penalty, self._form.equalities
        phi_gp = functools.partial(penalty.mixed, it.s)
        # At the minimiser y is φ_g. Short of it, y is the nearer to what φ_g will be there.
        return updates.Minimum(
            penalty.p, it.s, it.y, it.curvature, phi_gp, first, self._sensitivity
        )

    def _sensitivity(self, lower: Vector, right: Vector) -> Vector | None:
        minimiser, cautious = self.minimiser, not self._options.fixed_tau
        if not self._form.m or (cautious and not minimiser.residuals.violation < NEARLY_FEASIBLE):
            return None
        found = minimiser.sensitivity(lower, right)
        if found is None or not np.isfinite(found[1]).all():
            return None
        near = largest(found[0]) <= NEAR_MOVE * max(1.0, largest(minimiser.it.point.x))
        return found[1] if near or not cautious else None

    def _descend(self, tolerance: float) -> None:
        minimiser, schedule, recovery = self.minimiser, self._schedule, self._recovery
        recovery.begin()
        while self.ending.wants_a_step() or not schedule.is_minimum(minimiser, tolerance):
            if self._step().at_rest:
                break
            if recovery.has_stalled():
                if not schedule.is_exact:
                    self.ending.examine()
                if not recovery.recovers(self._s, self.ending.has_acceptable_point):
                    break
        schedule.follow(max(schedule.mu, minimiser.subproblem.mu))
        if minimiser.last.at_rest and not schedule.is_exact:
            recovery.idle += 1
            self.ending.examine()

    def _step(self) -> Step:
        minimiser, before = self.minimiser, self.minimiser.it.point
        self._monitor.begin_step()
        system, may_rise = minimiser.linearised(), self._s or self._options.tau is None
        if system and may_rise and self._schedule.raises_tau(minimiser, system):
            system = minimiser.linearised()
        step = minimiser.step(system)
        if self._monitor.watch and step.trials > 1:
            self._monitor.watch(before.user_x, minimiser.it.point.user_x)
        if step.length:
            self.report.log()
            is_restoring = bool(minimiser.subproblem.elasticity)
            if status := runaway(self._form, self._first, minimiser.it.point, is_restoring):
                raise Stop(status)  # first, so that a point at infinity is never the best
            self.ending.follow()
            self._keep_to_the_plan(step)
            self._recovery.follow(step)
        return step

    def _keep_to_the_plan(self, step: Step) -> None:
        plan, form, steps = self._plan, self._form, self._monitor.steps - self._first_step
        if is_far := plan.tentative and step.length < SHORT_LENGTH:
            self.ending.examine()
        is_square = form.n <= form.equalities  # then feasibility is all there is to reach
        is_violated = self.minimiser.residuals.violation > self._options.constr_viol_tol
        allowed = min(plan.steps, plan.infeasible_steps if is_square or is_violated else math.inf)
        if is_far or steps >= allowed:
            raise Stop(Status.STALLED)
