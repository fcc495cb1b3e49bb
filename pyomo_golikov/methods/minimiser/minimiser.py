"""Newton steps on a subproblem. Every method of the paper runs on this one minimiser."""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from ...linalg.vectors import Vector, largest
from .curvature import Saddle, find_saddle
from .gauss_newton import GaussNewton
from .linesearch import LineSearch, Memory, Step
from .newton import InertiaCorrection, KKTMatrix, NewtonSystem, least_squares_multipliers
from .path import Path
from .subproblem import Iterate, Residuals, Subproblem
from .watchdog import Watchdog

BARRIER_RISE = 10.0  # This factor goes about one outer step back along the central path.
LARGEST_ESTIMATE = 1e3  # A larger least-squares multiplier is not taken (Wächter and Biegler, 3.6).
WORSE_FIT = 1e3  # Smaller multipliers are worth a gradient that is so many times larger.
RIDGE = 1e-14  # It keeps the systems of (7) and (8) regular where rows are dependent.


class Minimiser:
    """Holds the present `subproblem`, its iterate `it`, and the `residuals` of that.

    Callers read those three and change them only through the methods. With a `path`, all steps
    keep the equalities.
    """

    it: Iterate
    residuals: Residuals

    def __init__(self, subproblem: Subproblem, it: Iterate, path: Path | None = None) -> None:
        self.form, self.subproblem, self.path = subproblem.form, subproblem, path
        self._move_to(it)
        self._shifts, self._gauss_newton = InertiaCorrection(), GaussNewton()
        self._watchdog = Watchdog()
        self._memory = Memory(max(1.0, it.theta))
        self._system: NewtonSystem | None = None  # while the form still holds its factors
        self._tolerance = 0.0  # of the last system
        self.steps, self.last = 0, Step()  # the count is of those on this subproblem

    @property
    def shifted_steps(self) -> int:
        """How many of the last steps needed a shift."""
        return self._shifts.in_a_row

    @property
    def is_on_probation(self) -> bool:
        """Whether a step that made things worse is still being mended."""
        return self._watchdog.is_waiting

    def linearised(self) -> NewtonSystem | None:
        """Factor the Newton system of `it`. There is none if no shift makes it convex."""
        self._system = None
        return self.factored()

    def step(self, system: NewtonSystem | None) -> Step:
        """Search along the direction of the `system` that `linearised` has returned."""
        self.last = self._step(system) if system else Step(shift=np.inf)
        self.steps += self.last.length > 0
        return self.last

    def _step(self, system: NewtonSystem) -> Step:
        if self.path:
            it, step = self.path.step(self.subproblem, system)
            self._system = None
            if it:
                self._move_to(it)
            return step
        search = LineSearch(self.subproblem, system, self._memory)
        relax = bool(self.subproblem.elasticity) and self._watchdog.wants_a_relaxed_step
        it, step = search.run(relax, is_first=not self.steps)
        self._gauss_newton.follow(system, step)
        restores = bool(self.subproblem.elasticity or (it and it.theta < self.it.theta))
        self._shifts.follow(system, step.length / step.longest, restores)
        if anchor := self._watchdog.follow(self.it, it, step):
            self.jump_to(anchor)
        elif it:
            self._move_to(it)
        return step

    def factored(self) -> NewtonSystem | None:
        """Return the Newton system of the last step if it is still at hand, or else that of `it`."""
        if self._system is None and self.path:
            self._system = self.path.system(self.subproblem, self.it, self.residuals)
        elif self._system is None:
            here = self.subproblem, self.it, self.residuals
            matrix = KKTMatrix(self.subproblem, self.it)
            if not self._gauss_newton.is_wanted(self.subproblem, matrix):
                self._system = self._shifts.system(*here, matrix)
            else:
                self._system = self._gauss_newton.system(*here) or self._shifts.system(
                    *here, KKTMatrix(self.subproblem, self.it)
                )
            self._tolerance = self._system.tolerance if self._system else self._tolerance
        return self._system

    def pose(
        self, subproblem: Subproblem, s: Vector, y: Vector | None = None, z: Vector | None = None
    ) -> None:
        """Go on from the current x with another subproblem."""
        self.subproblem, self.steps = subproblem, 0
        self.jump_to(subproblem.adopt(self.it, s, y, z))

    def jump_to(self, it: Iterate) -> None:
        self._move_to(it)
        self._memory.filter.clear()
        self._watchdog.give_up()

    def estimate_multipliers(self, limit: float = LARGEST_ESTIMATE) -> bool:
        """Take the least-squares multipliers of the equalities, if they fit and stay below `limit`."""
        if not self.form.equalities:
            return False
        it, self._system = copy.copy(self.it), None
        it.y = least_squares_multipliers(self.subproblem, it)
        new, old = Residuals(self.form, it), self.residuals
        fits = new.stationarity * new.scale <= WORSE_FIT * old.stationarity * old.scale
        if is_taken := bool(fits and largest(it.y) < limit):
            self.it, self.residuals = it, new
        return is_taken

    def raise_barrier(self) -> None:
        """Raise mu, and the inactive rows' p along with it, and clear the filter."""
        old, it, first = self.subproblem, self.it, self.form.equalities
        p, tau = old.penalty.p.copy(), old.penalty.tau
        active = (tau * it.s)[first:] > -1  # there p is a multiplier, and must stay
        p[first:] *= np.where(active, 1.0, BARRIER_RISE)
        penalty = old.penalty.with_(p, tau)
        self.subproblem = dataclasses.replace(old, penalty=penalty, mu=BARRIER_RISE * old.mu)
        it = self.subproblem.adopt(it, it.s, it.y.copy(), np.maximum(it.z, old.mu / it.d))
        it.y[first:] = np.maximum(it.y[first:], it.slope[first:] / BARRIER_RISE)
        self.jump_to(it)

    def find_saddle(self, afresh: bool = False) -> Saddle | None:
        """Return a way down from a saddle. `afresh` also forgets that the last steps needed a shift."""
        if afresh:
            self._shifts.try_without()
        self._system = None
        return find_saddle(self.subproblem, self.it, self._tolerance)

    def sensitivity(self, lower: Vector, right: Vector) -> tuple[Vector, Vector] | None:
        """Return the (dx, dy) of [L + Σ, g_x; g_x', -diag(lower)] (dx, dy) = (0, right), if it is regular."""
        form, self._system = self.form, None
        sigma = KKTMatrix(self.subproblem, self.it).sigma
        if form.system.factor(sigma, lower + RIDGE, any_inertia=True) < 0:
            return None
        step = form.system.solve(np.concatenate([np.zeros(form.n), right]))
        return step[: form.n], step[form.n :]

    def _move_to(self, it: Iterate) -> None:
        self.it, self.residuals = it, Residuals(self.form, it)
