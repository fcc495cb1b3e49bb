"""What is done when a run is in trouble. There are eight rules, numbered as in docs/method.md."""

from __future__ import annotations

import enum
import math
from collections import Counter

import numpy as np

from ...linalg.vectors import largest
from ...nlp.status import Status
from ..minimiser.curvature import Saddle
from ..minimiser.linesearch import Step
from ..minimiser.minimiser import LARGEST_ESTIMATE, Minimiser
from ..minimiser.newton import TRY_UNSHIFTED_EVERY
from ..task import Plan
from . import signs
from .judging.certificate import is_certificate
from .judging.optimality import Errors
from .parameters.schedule import ENOUGH_PROGRESS, Schedule
from .parameters.tau import FIRST_BARRIER, AdaptiveTau
from .report import Report
from .rescaling import misfit
from .restoration import Restoration, leaves_saddle, violation
from .signs import FEW, MANY

NEARLY_FEASIBLE = 0.1  # In scaled units, a tenth of a typical move would mend such a violation.
# A restoration's barrier is at most this, since a stronger one drives x far from its bounds.
WEAK_BARRIER = 1.0
# With inequalities it may be this, since a weaker one lets the steps jam against curved rows.
STRONG_BARRIER = 1e3
SYMMETRIC_STEPS = 8  # So many shifted steps in a row suggest a saddle. Fewer are common.


class Next(enum.Enum):
    """What a run goes on with after a stall."""

    NEWTON_STEP = enum.auto()
    OUTER_STEP = enum.auto()  # The iterate is taken for x_s.


class Recovery:
    """Applies the rules to one run, and says what the run is to do next."""

    def __init__(
        self, minimiser: Minimiser, schedule: Schedule, plan: Plan, report: Report
    ) -> None:
        self._minimiser, self._form, self._schedule = minimiser, minimiser.form, schedule
        self._plan, self._report = plan, report
        self._options, self._may_change_p = schedule.options, not schedule.options.fixed_tau
        self._blocking, self._levelling = signs.Blocking(), signs.Levelling()
        self._gains = signs.Gains(minimiser.it.point.f)
        self._used: Counter[str] = Counter()
        self._restored_to, self._idle = math.inf, 0
        self.begin()

    def begin(self) -> None:
        """Take note that a minimisation of (4) begins."""
        self._stalling = signs.Stalling()

    def follow(self, step: Step) -> Status | None:
        """Take note of a Newton step that has moved x."""
        minimiser = self._minimiser
        if minimiser.shifted_steps and not minimiser.shifted_steps % TRY_UNSHIFTED_EVERY:
            self._shrink_multipliers()
        if not self._may_change_p:
            return None
        if self._gains_have_ceased():
            return Status.STALLED
        if minimiser.path:
            return Status.STALLED if minimiser.path.cramped_steps > FEW else None
        now = minimiser.residuals.violation, minimiser.subproblem.mu, self._form.barriers
        if self._blocking.shows(step, *now):
            self._raise_barrier()
        return None

    def has_stalled(self) -> bool:
        step = self._minimiser.last
        return not step.length or self._stalling.shows(step, largest(self._minimiser.it.mismatch))

    def after_a_stall(self, s: int, has_acceptable_point: bool) -> Status | Restoration | Next:
        """Return the status that ends the run, a restoration to carry out, or what to go on with."""
        error, self._stalling = self._minimiser.residuals.violation, signs.Stalling()
        is_violated = error > self._options.tol
        if self._plan.tentative:
            return Status.STALLED
        if self._minimiser.path:  # A new p may free the steps. Else an ordinary run has to go on.
            return Next.OUTER_STEP if self._may_use("new p", FEW // 2) else Status.STALLED
        is_late = s > 0 and error < NEARLY_FEASIBLE
        if is_violated and is_late and self._may_change_p and self._recentre():
            return Next.OUTER_STEP if self.is_idle else Next.NEWTON_STEP
        if is_violated and (has_acceptable_point or self._plan.follows_a_solution):
            return Status.STALLED
        if is_violated and self._may_change_p:
            return self._restoration() or Status.STALLED
        self.count_idle()
        return Next.OUTER_STEP

    def after(self, restoration: Restoration) -> Status | Next:
        """Pose (4) again where a restoration has ended, if it has succeeded."""
        if restoration.failure:
            return restoration.failure
        self._restored_to = violation(self._minimiser)
        self._schedule.follow(self._minimiser.subproblem.mu)
        self._schedule.pose(self._minimiser, self._minimiser.it.y)
        return Next.OUTER_STEP if self.is_idle else Next.NEWTON_STEP

    def _may_use(self, remedy: str, most: int) -> bool:
        self._used[remedy] += 1
        return self._used[remedy] <= most

    def _raise_barrier(self) -> None:
        """Rule 1: bounds cut step after step short, under a barrier too weak to keep x off them."""
        self._minimiser.raise_barrier()
        self._blocking.count_afresh()

    def _recentre(self) -> bool:
        """Rule 1 too: a stall near feasibility is a jam at the bounds, which needs a larger rise."""
        if may_rise := self._may_use("recentre", FEW):
            self._raise_barrier()
            if self._minimiser.subproblem.mu < FIRST_BARRIER:
                self._raise_barrier()
        return may_rise

    def _restoration(self) -> Restoration | None:
        """Rule 2: a stall at an infeasible point calls for a feasibility restoration."""
        minimiser, schedule, form = self._minimiser, self._schedule, self._form
        if not (isinstance(schedule.tau, AdaptiveTau) and self._may_use("restore", MANY)):
            return None
        barrier = max(minimiser.subproblem.mu, minimiser.residuals.violation)
        schedule.follow(min(barrier, STRONG_BARRIER if form.m > form.equalities else WEAK_BARRIER))
        # Each restoration must do better than the last, so that the run cannot cycle.
        goal = ENOUGH_PROGRESS * min(violation(minimiser), self._restored_to)
        rigid = schedule.tau.rigid().subproblem(np.zeros(form.m), minimiser.it.point.g, schedule.mu)
        return Restoration(minimiser, rigid, max(goal, self._options.tol))

    def has_a_certificate(self) -> bool:
        """Rule 3: if whole steps leave the violation as it is, y may be a Farkas certificate."""
        minimiser, tol = self._minimiser, self._options.acceptable_tol
        if not (
            self._levelling.shows(minimiser.last, violation(minimiser), tol) and self._may_change_p
        ):
            return False
        return is_certificate(self._form, minimiser.it) and not leaves_saddle(minimiser)

    def leaves_the_saddle(self, saddle: Saddle) -> bool:
        """Rule 4: a Kuhn-Tucker point with negative curvature is left downhill."""
        if may_go_on := not self._plan.tentative and self._may_use("saddle", MANY):
            self._jump(saddle)
        return may_go_on

    def leaves_a_symmetry(self) -> bool:
        """Rule 4 too: on a plane of symmetry, the gradient never points along negative curvature."""
        minimiser = self._minimiser
        is_suspect = minimiser.shifted_steps >= SYMMETRIC_STEPS and minimiser.last.length == 1
        saddle = minimiser.steps and is_suspect and minimiser.find_saddle(afresh=True)
        return bool(saddle and self._jump(saddle))

    def _jump(self, saddle: Saddle) -> bool:
        if saddle.way_out:
            self._minimiser.jump_to(saddle.way_out)
            self._report.remark("left a saddle point")
        return bool(saddle.way_out)

    def steps_again(self, errors: Errors) -> bool:
        """Rule 5: the objective is right, but huge multipliers hide an error in the gradient."""
        is_hidden = errors.objective <= self._options.acceptable_tol < errors.lenient
        return is_hidden and self._minimiser.residuals.scale > 1 and self._may_use("again", FEW)

    def wants_new_sizes(self, errors: Errors, misses: int) -> bool:
        """Rule 6: if the error has stopped falling in sizes far from the solution's, a new run follows."""
        return self._plan.may_rescale and misses > FEW and misfit(errors)

    def _shrink_multipliers(self) -> bool:
        """Rule 7: a huge y bends W, and the shift that this calls for keeps y from being corrected."""
        minimiser = self._minimiser
        size = largest(minimiser.it.y)
        is_huge = size > LARGEST_ESTIMATE and not minimiser.subproblem.elasticity
        return is_huge and minimiser.estimate_multipliers(ENOUGH_PROGRESS * size)

    def _gains_have_ceased(self) -> bool:
        """Rule 8: a run ends when its Newton steps have long gained nothing."""
        return self._gains.have_ceased(self._minimiser)

    @property
    def is_idle(self) -> bool:
        """Rule 8 too: a run ends when many outer steps have led nowhere."""
        return self._idle > MANY

    def count_idle(self) -> None:
        self._idle += 1
