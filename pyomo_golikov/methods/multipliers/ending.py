"""Says when a run has solved the problem, and what it returns however it ends."""

from __future__ import annotations

import math

from ...linalg.vectors import Vector
from ...nlp.feasibility import holds
from ...nlp.result import Optimum, Result, Unfinished
from ...nlp.status import Status
from ..minimiser.curvature import shows_a_minimum
from ..minimiser.minimiser import Minimiser
from ..minimiser.subproblem import Iterate, Residuals
from .judging.dependence import dependent_rows, rows_without_multipliers
from .judging.judge import Judge
from .judging.polish import Polished, corrected
from .parameters.schedule import Schedule
from .recovery import Recovery
from .report import Report
from .rescaling import Handover, Rescale, misfit

# With these a run returns its best point. With others it is the last, which the user or a proof chose.
UNFINISHED = Status.STALLED, Status.STEP_LIMIT, Status.TIME_LIMIT, Status.CPU_LIMIT


class Ending:
    def __init__(
        self,
        minimiser: Minimiser,
        schedule: Schedule,
        recovery: Recovery,
        report: Report,
        only_guides: bool,
    ) -> None:
        self._minimiser, self._form, self._schedule = minimiser, minimiser.form, schedule
        self._recovery, self._report = recovery, report
        self._is_exact, self._options = schedule.is_exact, schedule.options
        self._judge = Judge(self._form, self._options, minimiser.it, polishes=not self._is_exact)
        self._examined: tuple[Iterate, Polished] | None = None
        self._incumbent, self._rank = minimiser.it, self._present_rank()
        self._rough: Iterate | None = None  # A run that only guides a search has ended here.
        self.objective_size, self._only_guides = 1.0, only_guides and not self._is_exact

    @property
    def has_acceptable_point(self) -> bool:
        return self._judge.best is not None

    def follow(self) -> Status | None:
        """Take note of a new iterate, and examine it if it may be a solution."""
        if (rank := self._present_rank()) <= self._rank:
            self._incumbent, self._rank = self._minimiser.it, rank
        self._judge.compare(self._minimiser.it, self._minimiser.residuals)
        return self.examine_if_due()

    def _present_rank(self) -> tuple[float, float]:
        """Return the rank of the iterate. The lowest feasible one is best, or else the least violated."""
        violation, f = self._minimiser.residuals.violation, self._minimiser.it.point.f
        return (violation, 0.0) if violation > self._options.acceptable_tol else (0.0, f)

    def examine_if_due(self) -> Status | None:
        minimiser = self._minimiser
        predicted = minimiser.last.predicted if minimiser.steps else math.inf
        if not self._is_exact and self._judge.is_due(minimiser.it, minimiser.residuals, predicted):
            return self._rough_end() or self.examine()
        return None

    def _rough_end(self) -> Status | None:
        """End a run that only guides a search, if one correction leaves its scaled errors within `tol`."""
        minimiser = self._minimiser
        if (
            not (self._only_guides and minimiser.steps and (system := minimiser.factored()))
            or system.shift
        ):
            return None
        it = corrected(system, minimiser.it, system.correction(minimiser.it))
        # Nodes are compared by their objectives, so a small one needs smaller errors.
        size = min(1.0, abs(it.point.f)) if it and self._form.has_objective else 1.0
        if not (it and Residuals(self._form, it).overall <= self._options.tol * size):
            return None
        self._rough = it
        return Status.OPTIMAL

    def examine(self) -> Status | None:
        """Return a status if the iterate is a solution, or as near to one as the run will get."""
        minimiser, judge = self._minimiser, self._judge
        if self._present_finding():
            return None
        system = minimiser.factored()
        found = judge.examine(minimiser.it, system)
        self._examined = minimiser.it, found
        if judge.is_masked(found, minimiser.subproblem.mu):
            return None
        self.objective_size = found.errors.sizes.whole
        qualified = judge.qualifies(found)
        suspect = qualified and self._form.has_objective
        suspect = suspect and not (system and shows_a_minimum(system, minimiser.it))
        if suspect and (saddle := minimiser.find_saddle()):
            judge.refute()
            return None if self._recovery.leaves_the_saddle(saddle) else Status.STALLED
        if status := judge.verdict(found, qualified):
            return status
        if self._recovery.wants_new_sizes(found.errors, judge.misses):
            raise Rescale(of_objective=False)
        return None

    def _present_finding(self) -> Polished | None:
        examined = self._examined
        return examined[1] if examined and examined[0] is self._minimiser.it else None

    def wants_a_step(self) -> bool:
        found = self._minimiser.steps and not self._judge.best and self._present_finding()
        return bool(found and not self._is_exact and self._recovery.steps_again(found.errors))

    def result(self, status: Status, p: Vector | None = None) -> Result:
        """Build the run's result. At the limit on outer steps, it has the last `p` of (6)."""
        it, best, form = self._minimiser.it, self._judge.best, self._form
        if best and status in (Status.STALLED, Status.INFEASIBLE):
            status = Status.ACCEPTABLE
        if self._rough:
            it, tau = self._rough, self._schedule.tau.tau
            multipliers = form.to_user(it.point, it.y, it.z)
            return Result.of(
                status, it.point.user_x, it.point.evaluation.values, multipliers, tau=tau
            )
        if not (best and status.solved):
            at_best = self._incumbent.point.evaluation
            if status is Status.INFEASIBLE and holds(form.problem, at_best, 0.0).all():
                status = Status.STALLED
            is_last = status not in UNFINISHED or self._is_exact
            it = it if is_last else self._incumbent
            y = p if status is Status.OUTER_LIMIT and p is not None else it.y
            multipliers, values = form.to_user(it.point, y, it.z), it.point.evaluation.values
            result = Result.of(status, it.point.user_x, values, multipliers)
            is_unfinished = isinstance(result.evidence, Unfinished)
            return result.with_evidence(point="last") if is_last and is_unfinished else result
        it, system = best.it, self._minimiser.factored()
        if self._minimiser.steps and not self._is_exact:
            self._report.keep(it)
        at_x, multipliers = it.point.evaluation, form.to_user(it.point, it.y, it.z)
        evidence = Optimum(tau=self._schedule.tau.tau, at_x=at_x)
        if system:
            evidence = evidence._replace(
                accuracy=self._judge.accuracy(best, system),
                dependent_rows=dependent_rows(system, it),
                rows_without_duals=rows_without_multipliers(system, it),
            )
        return Result(status, it.point.user_x, at_x.values, multipliers, evidence)

    def handover(self, status: Status) -> Handover | None:
        """Return the point to go on from, if the sizes have kept this run from reaching `tol`."""
        is_stuck = status is Status.STALLED and self._present_finding()
        if not (self._examined and (status is Status.ACCEPTABLE or is_stuck)):
            return None
        it, found = self._examined
        if not misfit(found.errors, self._minimiser.residuals.violation):
            return None
        mu, tau = self._minimiser.subproblem.mu, self._schedule.tau.tau
        return Handover(self._form, it, mu, tau, found.errors.sizes)
