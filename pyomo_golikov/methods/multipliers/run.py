"""The main loop: one run of Golikov and Evtushenko's simple iteration, from one start.

The problem is to minimise f(x) with g(x) = 0 as in (1) and g(x) <= 0 as in (10), within bounds. For
multipliers p and a penalty τ, the generalised Lagrangian (3) is

    H(x, p) = f(x) + Σ φ(τ g(x), p)/τ.

Each φ has φ_g(0, p) = p. So if x minimises H and p = φ_g(g(x), p), then x and p meet the Kuhn-Tucker
conditions (2). The method seeks that fixed point by simple iteration. The bounds get a log barrier of
weight mu, which falls to 0 on the way.

    for s = 0, 1, 2, ...                                        `solve`
        Minimise H(x, p) to the tolerance e_s.            (4)   `minimise`
            while |H_x| > e_s                                   `_descend`
                Factor Newton's matrix.                         `_step`
                Raise τ if the root of (9) is large.
                Search along Newton's direction.
                End if (2) holds, or if x runs away.
                If the steps have stalled, restore feasibility or end.
        Record x_s.                                             `_close_outer_step`
        p = φ_g(g(x_s), p)                                (6)   `_open_outer_step`
        Lower mu and e_s if the violation has kept pace, and otherwise raise τ.

Each phase returns the status with which the run ends, or None to go on. `Schedule` holds mu, τ and e_s,
`Minimiser` takes the steps, `Ending` tests (2), and `Recovery` answers trouble.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from ...linalg.vectors import Vector, largest
from ...nlp.context import Context
from ...nlp.result import Result
from ...nlp.status import Status, Stop
from ...nlp.verdict.rays import linear_ray
from ..minimiser.linesearch import Step
from ..minimiser.minimiser import Minimiser
from ..minimiser.path import Path
from ..paper import updates
from ..task import Plan
from .ending import Ending
from .judging.unbounded import may_run_away, runaway
from .opening import Opening
from .recovery import NEARLY_FEASIBLE, Next, Recovery
from .report import Report
from .rescaling import Handover, Rescale, has_outgrown
from .restoration import Restoration

SEIDEL_ROW_BY_ROW = 20  # Up to so many rows, each is a block of the Seidel process.
SEIDEL_BLOCKS = 4  # More rows share so many blocks, since each block costs a minimisation.
# Theorem 2 is local, so (7) and (8) are only used if they would move x by less than this share.
NEAR_MOVE = 0.1
SHORT_LENGTH = 0.4  # A shorter step shows that the start is not near a solution.


class Run:
    def __init__(
        self, opening: Opening, context: Context, plan: Plan, path: Path | None = None
    ) -> None:
        self._schedule, subproblem, it = opening
        self._form, self._options = subproblem.form, self._schedule.options
        self._context, self._plan = context, plan
        self.minimiser = minimiser = Minimiser(subproblem, it, path)
        self.report = Report(context, minimiser, self._schedule)
        self._recovery = Recovery(minimiser, self._schedule, plan, self.report)
        self.ending = Ending(
            minimiser, self._schedule, self._recovery, self.report, plan.only_guides
        )
        self._ray: Vector | None = None
        self._has_sought_a_ray = False
        self._first, self._first_step = it.point, context.budget.steps
        self._s, self._p = 0, subproblem.penalty.p

    def solve(self) -> tuple[Result, Handover | Rescale | None]:
        """Return the result, and how to go on if other scales could do better."""
        wish = None
        try:
            status = self._open()
            while not status:
                status = self.minimise() or self._close_outer_step() or self._open_outer_step()
        except (Stop, KeyboardInterrupt) as stop:
            status = Stop.status_of(stop)
        except Rescale as rescale:
            status, wish = Status.STALLED, rescale
        result = self.ending.result(status, self._p)
        if status is Status.UNBOUNDED:
            result = result.with_evidence(direction=self._ray)
        if wish and wish.of_objective and not result.status.solved:
            return result, wish
        return result, self.ending.handover(result.status) if self._plan.may_rescale else None

    def minimise(self) -> Status | None:
        """Solve (4) as it is posed, to the tolerance e_s."""
        minimiser, schedule = self.minimiser, self._schedule
        for stage, tolerance in enumerate(schedule.stages(self._s)):
            self.report.aim_at(tolerance)
            if stage:
                lowered = replace(minimiser.subproblem, mu=schedule.mu)
                minimiser.pose(lowered, minimiser.it.s, minimiser.it.y)
            if status := self._descend(tolerance):
                return status
        if self._recovery.leaves_a_symmetry() and (status := self._descend(tolerance)):
            return status
        if schedule.is_exact:
            minimiser.pose(minimiser.subproblem, minimiser.it.point.g.copy())
        return None

    def _descend(self, tolerance: float) -> Status | None:
        minimiser, schedule, recovery = self.minimiser, self._schedule, self._recovery
        recovery.begin()
        while self.ending.wants_a_step() or not schedule.is_minimum(minimiser, tolerance):
            if status := self._step():
                return status
            if minimiser.last.at_rest:
                break
            if not recovery.has_stalled():
                if recovery.has_a_certificate():
                    return Status.INFEASIBLE
                continue
            if not schedule.is_exact and (status := self.ending.examine()):
                return status
            remedy = recovery.after_a_stall(self._s, self.ending.has_acceptable_point)
            if isinstance(remedy, Restoration):
                for _ in remedy.steps():
                    if status := self._step():
                        return status
                remedy = recovery.after(remedy)
            if isinstance(remedy, Status):
                return remedy
            if remedy is Next.OUTER_STEP:
                break
        schedule.follow(max(schedule.mu, minimiser.subproblem.mu))
        if minimiser.last.at_rest and not schedule.is_exact:
            recovery.count_idle()
            return self.ending.examine()
        return None

    def _step(self) -> Status | None:
        minimiser, before, watch = self.minimiser, self.minimiser.it.point, self._context.watch
        self._context.begin_step()
        if (runs_away := may_run_away(self._first, before)) and self._has_a_ray():
            return Status.UNBOUNDED
        system, may_rise = minimiser.linearised(), self._s or self._options.tau is None
        if system and may_rise and self._schedule.raises_tau(minimiser, system, runs_away):
            system = minimiser.linearised()
        step = minimiser.step(system)
        if watch is not None and step.trials > 1:
            watch.follow(before.user_x, minimiser.it.point.user_x)
        if not step.length:
            return None
        self.report.log()
        is_restoring = bool(minimiser.subproblem.elasticity)
        return (  # The test for a runaway comes first, so that a point at infinity is never the best.
            runaway(self._form, self._first, minimiser.it.point, is_restoring)
            or self.ending.follow()
            or self._keep_to_the_plan(step)
            or self._recovery.follow(step)
        )

    def _has_a_ray(self) -> bool:
        """Return whether a linear ray exists. That does not depend on x, so it is looked for once."""
        if not self._has_sought_a_ray:
            self._has_sought_a_ray = True
            self._ray = linear_ray(self._form.problem, self._first.user_x, self._context.budget)
        return self._ray is not None

    def _close_outer_step(self) -> Status | None:
        if self.report.record():
            return Status.CALLBACK
        if self._schedule.is_exact and (status := self.ending.examine()):
            return status
        return Status.STALLED if self._recovery.is_idle else None

    def _open_outer_step(self) -> Status | None:
        minimiser, schedule = self.minimiser, self._schedule
        if self._options.method != "seidel":
            self._p = updates.BY_NAME[self._options.method](self._minimum())  # (6), (7) or (8)
        elif status := self._seidel_sweep():
            return status
        self._s += 1
        if not self._context.has_outer_steps_left:
            return Status.OUTER_LIMIT
        self._context.budget.check_time()
        if not schedule.advance(minimiser.residuals.violation, self.ending.objective_size):
            self._recovery.count_idle()
        schedule.pose(minimiser, self._p)
        return None

    def _open(self) -> Status | None:
        minimiser, form = self.minimiser, self._form
        self.report.log()
        if not self._options.max_outer_iter:
            return Status.OUTER_LIMIT
        point = minimiser.it.point
        # The multipliers of linear rows do not enter W, so their estimate would waste a factorisation.
        curved = form.problem.functions.nonlinear[form.layout.source[: form.equalities]].any()
        if self._plan.estimate and curved and not self._schedule.is_exact and point.gradient.any():
            minimiser.estimate_multipliers()
        # A start that violates a row needs a Newton step, which must be taken and counted as one.
        if not largest(form.excess(point.g) / form.row_factor) <= self._options.tol:
            return None
        status = self.ending.examine() if self._plan.tentative else None
        return status or self.ending.examine_if_due()

    def _keep_to_the_plan(self, step: Step) -> Status | None:
        plan, form, steps = self._plan, self._form, self._context.budget.steps - self._first_step
        # Rule 6 too: a cold run begins again if its objective outgrows its scale in the first (4).
        is_early = plan.estimate and not (self._s or self.minimiser.subproblem.elasticity)
        if is_early and plan.may_rescale and has_outgrown(form, self.minimiser.it.point):
            raise Rescale(of_objective=True)
        if plan.tentative and step.length < SHORT_LENGTH:
            return self.ending.examine() or Status.STALLED
        is_square = form.n <= form.equalities  # Then feasibility is all there is to reach.
        is_violated = self.minimiser.residuals.violation > self._options.constr_viol_tol
        allowed = min(plan.steps, plan.infeasible_steps if is_square or is_violated else math.inf)
        return Status.STALLED if steps >= allowed else None

    def _seidel_sweep(self) -> Status | None:
        count = self._form.m
        blocks = count if count <= SEIDEL_ROW_BY_ROW else SEIDEL_BLOCKS
        blocks = max(1, min(self._options.seidel_blocks or blocks, count))
        for number, rows in enumerate(np.array_split(np.arange(count), blocks)):
            if number:
                self._schedule.pose(self.minimiser, self._p)
                if status := self.minimise():
                    return status
            self._p = updates.seidel(self._minimum(), rows)
        return None

    def _minimum(self) -> updates.Minimum:
        """Return x_s as the paper's updates need it."""
        it, penalty = self.minimiser.it, self.minimiser.subproblem.penalty
        phi_gp, first = functools.partial(penalty.mixed, it.s), self._form.equalities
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
