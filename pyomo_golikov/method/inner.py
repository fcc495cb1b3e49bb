"""The inner minimiser: Newton steps on a subproblem. Every method of the paper runs on this one."""

from __future__ import annotations

import copy
import dataclasses
import enum
from collections.abc import Callable

import numpy as np

from ..problem import Vector, largest
from .curvature import Saddle, find_saddle, leave_saddle
from .linesearch import LineSearch
from .monitor import EVERY_STEP, Monitor
from .newton import Newton
from .phi import Penalty
from .subproblem import Iterate, Residuals, Subproblem

# Crawling: this many steps in a row below this length, or many more of any length, have not
# lowered |g - s| by this share.
CRAWL_STEPS, CRAWL_LENGTH = 10, 0.02
WANDER_STEPS, CRAWL_GAIN = 40, 0.1
CLOSED_LINK = 1e-8
# Wild: this many short steps away from g = s have needed a shift that only runaway y can explain.
WILD_STEPS, WILD_SHIFT, WILD_LINK = 3, 1e6, 1e-6
# Jammed: bounds or inequalities have cut this many steps, net, below this length.
JAM_STEPS, JAM_LENGTH = 4, 0.2
BARRIER_RISE, LARGEST_BARRIER = 10.0, 10.0
# A shift δ adds δ dx to the gradient that y must balance, and a larger y then needs a larger δ.
# After this many shifted steps in a row, y is replaced if least squares gives one this much smaller.
SHIFTED_STEPS, SHRINKAGE = 3, 0.1


class Outcome(enum.Enum):
    CONVERGED = enum.auto()
    STALLED = enum.auto()


class Minimiser:
    """Holds the current iterate. `inspect` sees each new one, and may end the run."""

    def __init__(
        self, subproblem: Subproblem, it: Iterate, monitor: Monitor, inspect: Callable[[], None]
    ) -> None:
        self.form, self.monitor, self.inspect = subproblem.form, monitor, inspect
        self.subproblem = subproblem
        self.newton = Newton(self.form)
        self.search = LineSearch(self.newton, it)
        self.move_to(it)
        self.steps_here = 0  # on this subproblem
        self.may_unjam = True
        self.saddle: Saddle | None = None
        self._jam = 0
        self._note = ""  # for the next line of the log

    def move_to(self, it: Iterate) -> None:
        self.it, self.residuals = it, Residuals(self.form, it)

    def pose(self, subproblem: Subproblem, s: Vector, y: Vector | None = None) -> None:
        """Go on from the current x with another subproblem."""
        self.subproblem, self.steps_here = subproblem, 0
        self.move_to(subproblem.adopt(self.it, s, y))
        self.search.forget()

    @property
    def link(self) -> float:
        return largest(self.it.point.g - self.it.s)

    @property
    def at_rest(self) -> bool:
        """The last step was whole, and still lost in the rounding of x."""
        return self.search.negligible and self.search.length == 1

    def minimise(self, finished: Callable[[], bool]) -> Outcome:
        short = idle = wild = 0
        best = np.inf
        while not finished():
            if not self.step():
                return Outcome.STALLED
            if self.at_rest:
                break
            short = short + 1 if self.search.length < CRAWL_LENGTH else 0
            idle, link = idle + 1, self.link
            if link < (1 - CRAWL_GAIN) * best or link <= CLOSED_LINK:
                short, idle, best = 0, 0, link
            elif link <= self.subproblem.mu:  # near enough, as long as the steps are not short
                idle, best = 0, link
            cut_short = self.search.length < JAM_LENGTH and link > WILD_LINK
            wild = wild + 1 if cut_short and self.newton.shift > WILD_SHIFT else 0
            wandering = idle >= WANDER_STEPS and self.search.length < 1
            if short >= CRAWL_STEPS or wandering or wild >= WILD_STEPS:
                return Outcome.STALLED
        return Outcome.CONVERGED

    def step(self) -> bool:
        self.monitor.begin_step()
        shifted = self.newton.shifted_in_a_row
        if shifted and shifted % SHIFTED_STEPS == 0 and not self.subproblem.give:
            self.estimate_multipliers(SHRINKAGE * largest(self.it.y))
        direction = self.newton.direction(self.subproblem, self.it, self.residuals)
        it = direction and self.search.step(self.subproblem, self.it, direction)
        if not it:
            return False
        self.move_to(it)
        self.steps_here += 1
        self.log()
        self.inspect()
        if self.search.blocked and self.search.length < JAM_LENGTH:
            self._jam += 1
        else:
            self._jam = max(0, self._jam - 1) if self.search.length < 1 else 0
        if self._jam >= JAM_STEPS and self.may_unjam:
            self._unjam()
        return True

    def factor(self) -> bool:
        """Make sure that a Newton matrix is factored, of this iterate or of the last."""
        newton = self.newton
        return bool(newton.base or newton.direction(self.subproblem, self.it, self.residuals))

    def estimate_multipliers(self, limit: float) -> None:
        """Take the least-squares multipliers of the equalities, if y then stays below `limit`."""
        if self.form.equalities:
            it = copy.copy(self.it)
            it.y = self.newton.least_squares(self.subproblem, it)
            if largest(it.y) < limit:
                self.move_to(it)
                self.newton.forget_shifts()

    def _unjam(self) -> None:
        """Raise the barrier if it is too weak for the way that is left."""
        barriers = self.form.bounds.count + self.form.m - self.form.equalities
        way_left = max(self.residuals.violation, abs(self.search.promise) / barriers)
        if self.subproblem.mu < min(way_left, LARGEST_BARRIER):
            self.recentre()

    def recentre(self) -> None:
        """Raise the barrier, and p along with it, and clear the filter."""
        old, it, first = self.subproblem, self.it, self.form.equalities
        p = old.penalty.p.copy()
        p[first:] *= BARRIER_RISE
        penalty = Penalty(old.penalty.parts, p, old.penalty.tau)
        self.subproblem = dataclasses.replace(old, penalty=penalty, mu=BARRIER_RISE * old.mu)
        it = self.subproblem.adopt(it, it.s, it.y.copy())
        it.z = np.maximum(it.z, old.mu / it.d)
        it.y[first:] = np.maximum(it.y[first:], it.slope[first:] / BARRIER_RISE)
        self.move_to(it)
        self.search.forget()
        self._jam = 0

    def leave_saddle(self) -> bool:
        self.saddle = find_saddle(self.subproblem, self.it, self.newton)
        it = self.saddle and leave_saddle(self.subproblem, self.it, self.search, self.saddle)
        if it:
            self.move_to(it)
            self.search.forget()
            self._note = "left a saddle point"
        return it is not None

    def log(self, level: int = EVERY_STEP) -> None:
        if self.monitor.level < level:
            return
        it, residuals, subproblem = self.it, self.residuals, self.subproblem
        self.monitor.row(
            len(self.monitor.history),
            self.monitor.steps,
            it.point.evaluation.values[0],
            largest(self.form.excess(it.point.g) / self.form.row_factor),
            max(residuals.stationarity, residuals.complementarity / residuals.scale),
            1 / subproblem.give if subproblem.give else largest(subproblem.penalty.tau),
            subproblem.mu,
            self.newton.shift,
            self.search.length,
            self._note or ("restoring" if subproblem.give else ""),
        )
        self._note = ""
