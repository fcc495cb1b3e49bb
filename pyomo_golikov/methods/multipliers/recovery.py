"""What is done when a run is in trouble. There are ten rules, numbered as in docs/method.md."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from pyomo_golikov.linalg.vectors import largest
from pyomo_golikov.nlp.problem import Status, Stop
from pyomo_golikov.nlp.verdict.feasibility import is_certificate

from ..minimiser.curvature import Saddle
from ..minimiser.linesearch import Step
from ..minimiser.minimiser import LARGEST_ESTIMATE, Minimiser
from ..minimiser.newton import TRY_UNSHIFTED_EVERY
from . import signs
from .optimality import Errors
from .report import Report
from .rescaling import misfit
from .restoration import leaves_saddle, restore, violation
from .schedule import ENOUGH_PROGRESS, Schedule
from .signs import FEW, MANY
from .start import Plan
from .tau import FIRST_BARRIER, AdaptiveTau

NEARLY_FEASIBLE = 0.1  # in scaled units, where a tenth of a typical move would mend it
# The most for a restoration. A weak one lets the steps jam at curved inequalities, and a strong one
# drives x far from its bounds.
WEAK_BARRIER, STRONG_BARRIER = 1.0, 1e3
SYMMETRIC_STEPS = 8  # shifted ones in a row; fewer are common, and a search costs ten steps


class Recovery:
    """`idle` counts the outer steps and resets that led nowhere. `step` takes one step of the run."""

    def __init__(
        self,
        minimiser: Minimiser,
        schedule: Schedule,
        plan: Plan,
        report: Report,
        step: Callable[[], Step],
    ) -> None:
        self._minimiser, self._form, self._schedule = minimiser, minimiser.form, schedule
        self._plan, self._report, self._step = plan, report, step
        self._options, self._may_change_p = schedule.options, not schedule.options.fixed_tau
        self._blocking, self._levelling = signs.Blocking(), signs.Levelling()
        self._gains = signs.Gains(minimiser.it.point.f)
        self._used: Counter[str] = Counter()
        self._restored_to, self.idle = math.inf, 0
        self.begin()

    def begin(self) -> None:
        """With a minimisation of (4)."""
        self._stalling, self._has_reset = signs.Stalling(), False

    def follow(self, step: Step) -> None:
        minimiser = self._minimiser
        if minimiser.shifted_steps and not minimiser.shifted_steps % TRY_UNSHIFTED_EVERY:
            self._shrink_multipliers()
        if self._may_change_p:
            if self._gains.have_ceased(minimiser):
                self._give_up()
            now = minimiser.residuals.violation, minimiser.subproblem.mu, self._form.barriers
            if self._blocking.shows(step, *now):
                self._raise_barrier()

    def has_stalled(self) -> bool:
        minimiser, step = self._minimiser, self._minimiser.last
        if not step.length or self._stalling.shows(step, largest(minimiser.it.mismatch)):
            return True
        if self._levelling.shows(step, violation(minimiser), self._options.acceptable_tol):
            self._certify()
        return False

    def recovers(self, s: int, has_acceptable_point: bool) -> bool:
        """From a stall in outer step s. If not, the iterate is taken for x_s, or the run is stopped."""
        error, self._stalling = self._minimiser.residuals.violation, signs.Stalling()
        is_violated = error > self._options.tol
        if self._plan.tentative:
            raise Stop(Status.STALLED)
        is_late = s > 0 and error < NEARLY_FEASIBLE
        if is_violated and is_late and self._may_change_p and self._recentre():
            return self.idle <= MANY
        if is_violated and (has_acceptable_point or self._plan.follows_a_solution):
            raise Stop(Status.STALLED)
        if is_violated and self._may_change_p:
            if not self._restore():
                raise Stop(Status.STALLED)
            return self.idle <= MANY
        return self._reset_slacks() and self.idle <= MANY

    def _may_use(self, remedy: str, most: int) -> bool:
        self._used[remedy] += 1
        return self._used[remedy] <= most

    def _raise_barrier(self) -> None:
        """Rule 1: bounds cut step after step short, under a barrier too weak to keep x off them."""
        self._minimiser.raise_barrier()
        self._blocking = signs.Blocking()

    def _recentre(self) -> bool:
        """Rule 2: a stall near feasibility is a jam at the bounds, which a tenfold rise seldom frees."""
        if not self._may_use("recentre", FEW):
            return False
        self._minimiser.raise_barrier()
        if self._minimiser.subproblem.mu < FIRST_BARRIER:
            self._minimiser.raise_barrier()
        self._blocking = signs.Blocking()
        return True

    def _restore(self) -> bool:
        """Rule 3: any other stall at an infeasible point calls for a feasibility restoration."""
        minimiser, schedule, form = self._minimiser, self._schedule, self._form
        if not (isinstance(schedule.tau, AdaptiveTau) and self._may_use("restore", MANY)):
            return False
        barrier = max(minimiser.subproblem.mu, minimiser.residuals.violation)
        schedule.follow(min(barrier, STRONG_BARRIER if form.m > form.equalities else WEAK_BARRIER))
        # Each restoration must do better than the last, so that the run cannot cycle.
        goal = ENOUGH_PROGRESS * min(violation(minimiser), self._restored_to)
        rigid = schedule.tau.rigid().subproblem(np.zeros(form.m), minimiser.it.point.g, schedule.mu)
        if status := restore(minimiser, self._step, rigid, max(goal, self._options.tol)):
            raise Stop(status)
        self._restored_to = violation(minimiser)
        schedule.follow(minimiser.subproblem.mu)
        schedule.pose(minimiser, minimiser.it.y)
        return True

    def _reset_slacks(self) -> bool:
        """Rule 4: after a stall at a feasible point, go on from s = g, where the cost is H itself."""
        minimiser, first = self._minimiser, self._form.equalities
        if self._has_reset and not minimiser.steps:
            return False
        s, self._has_reset = minimiser.it.point.g.copy(), True
        if self._may_change_p:  # τ on the equalities would magnify their rounding
            s[:first] = minimiser.it.s[:first]
            self.idle += 1
        minimiser.pose(minimiser.subproblem, s)
        return True

    def _certify(self) -> None:
        """Rule 5: whole steps leave the violation as it is, so y may be a Farkas certificate."""
        is_shown = self._may_change_p and is_certificate(self._form, self._minimiser.it)
        if is_shown and not leaves_saddle(self._minimiser):
            raise Stop(Status.INFEASIBLE)

    def leave_saddle(self, saddle: Saddle) -> None:
        """Rule 6: a Kuhn-Tucker point with negative curvature is left downhill."""
        if self._plan.tentative or not self._may_use("saddle", MANY):
            raise Stop(Status.STALLED)
        self._jump(saddle)

    def leaves_a_symmetry(self) -> bool:
        """Rule 6 too: on a plane of symmetry, the gradient never points along negative curvature."""
        minimiser = self._minimiser
        is_suspect = minimiser.shifted_steps >= SYMMETRIC_STEPS and minimiser.last.length == 1
        saddle = minimiser.steps and is_suspect and minimiser.find_saddle(afresh=True)
        return bool(saddle and self._jump(saddle))

    def _jump(self, saddle: Saddle) -> bool:
        if saddle.way_out:
            self._minimiser.jump_to(saddle.way_out)
            self._report.note = "left a saddle point"
        return bool(saddle.way_out)

    def steps_again(self, errors: Errors) -> bool:
        """Rule 7: the objective is right, but huge multipliers hide an error in the gradient."""
        is_hidden = errors.objective <= self._options.acceptable_tol < errors.lenient
        return is_hidden and self._minimiser.residuals.scale > 1 and self._may_use("again", FEW)

    def rescale(self, errors: Errors, misses: int) -> None:
        """Rule 8: the error has stopped falling, in sizes far from the solution's. A new run goes on."""
        if self._plan.may_rescale and misses > FEW and misfit(errors):
            raise Stop(Status.STALLED)

    def _shrink_multipliers(self) -> bool:
        """Rule 9: a huge y bends W, and the shift that this calls for keeps y from being corrected."""
        minimiser = self._minimiser
        size = largest(minimiser.it.y)
        is_huge = size > LARGEST_ESTIMATE and not minimiser.subproblem.elasticity
        return is_huge and minimiser.estimate_multipliers(ENOUGH_PROGRESS * size)

    def give_up_if_idle(self) -> None:
        if self.idle > MANY:
            self._give_up()

    def _give_up(self) -> None:
        """Rule 10: the outer steps no longer move x, or the Newton steps have long gained nothing."""
        raise Stop(Status.STALLED)
