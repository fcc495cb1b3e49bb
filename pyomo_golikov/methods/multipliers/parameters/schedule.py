"""How exactly each (4) is solved, and how the barrier mu and τ move from one to the next.

`ToTheLetter` solves (4) as section 5 asks, and `PathFollowing`, the default, only as well as the barrier
is worth. A run that keeps the equalities has its schedule in `steady.py`.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ....linalg.vectors import Vector, largest
from ....nlp.options import POSITIVE, Options, read_value
from ...minimiser.form import Form
from ...minimiser.minimiser import BARRIER_RISE, Minimiser
from ...minimiser.newton import NewtonSystem
from ...minimiser.subproblem import NEXT_TO_NOTHING, Residuals, Subproblem
from ...paper.phi import Choice
from .tau import FIRST_TAU, HELD_TAU, RIGID_TAU, AdaptiveTau, FixedTau

BARRIER_FALL = 0.2  # The barrier falls to at most this share, as in (7) of Wächter and Biegler.
BARRIER_POWER = 1.3  # Later it falls to this power. Theirs is higher, as they solve more exactly.
SMALLEST_BARRIER = 1e-25  # This is low enough for an objective 1e16 times smaller than was guessed.
INNER_TOL_PER_BARRIER = 30.0  # With less, steps go into points that are soon left.
ENOUGH_PROGRESS = 0.1  # (6) is working if the violation shrinks to this share.
NO_PROGRESS = 0.5  # An outer step that leaves this share of the violation is idle.
PRICED_MISMATCH = 3.0  # (4) is not solved while y(g - s) exceeds so many inner tolerances.
HARD_STEPS = 6  # After a minimisation of so many steps, the next one takes at least one.
PATIENT_STEPS = 20  # With a shift, the predicted decrease is believed only after so many steps.


class Schedule(abc.ABC):
    # Whether only the minimisers x_s are judged, as they are, and with s = g.
    is_exact: bool

    def __init__(self, tau: FixedTau, options: Options, mu: float) -> None:
        self.tau, self.options = tau, options
        self._mu = mu
        self._last_violation, self._was_hard = math.inf, False

    @property
    def mu(self) -> float:
        return self._mu

    def stages(self, s: int) -> Iterator[float]:
        """Yield the tolerances to which (4) is solved in turn. The barrier may fall between them."""
        yield self.inner_tol(s)

    @abc.abstractmethod
    def is_minimum(self, minimiser: Minimiser, tolerance: float) -> bool:
        """Return whether (4) is solved."""

    def inner_tol(self, s: int) -> float:
        """Return e_s of section 5."""
        return INNER_TOL_PER_BARRIER * self._mu

    def subproblem(self, p: Vector, s: Vector) -> Subproblem:
        """Return problem (4) for the multipliers p, near the values s of g."""
        return self.tau.subproblem(p, s, self._mu)

    def pose(self, minimiser: Minimiser, p: Vector) -> None:
        """Give the minimiser (4) for these multipliers."""
        first = minimiser.form.equalities
        self._was_hard = minimiser.steps >= HARD_STEPS
        self._pose(minimiser, p, np.concatenate([p[:first], minimiser.it.y[first:]]), self._mu)

    def _pose(self, minimiser: Minimiser, p: Vector, y: Vector, mu: float) -> None:
        first, s = minimiser.form.equalities, np.minimum(minimiser.it.s, 0.0)
        s[:first], y[first:] = 0.0, np.maximum(y[first:], NEXT_TO_NOTHING)
        minimiser.pose(self.tau.subproblem(p, s, mu), s, y)

    def raises_tau(self, minimiser: Minimiser, system: NewtonSystem, runs_away: bool) -> bool:
        """Pose (4) again with a higher τ, if Newton's `system` shows that (6) would be slow.

        If x `runs_away`, (6) never gets its turn, so only τ can make the violation fall.
        """
        old, posed = self.tau, minimiser.subproblem
        if not isinstance(old, AdaptiveTau) or posed.elasticity:
            return False
        if runs_away and old.tau < RIGID_TAU:
            self.tau = old.rigid()
        else:
            self.tau = old.for_the_rate(posed, system, minimiser.residuals.violation)
        if self.tau is old:
            return False
        self._pose(minimiser, posed.penalty.p, minimiser.it.y.copy(), posed.mu)
        return True

    def follow(self, mu: float) -> None:
        """Go on from the barrier that a recovery has set."""
        if mu > self._mu and isinstance(self.tau, AdaptiveTau):
            self.tau = dataclasses.replace(self.tau, has_jammed=True)
        self._mu = mu

    def advance(self, violation: float, objective_size: float) -> bool:
        """Lower the barrier if the violation keeps pace with it, else raise τ.

        Returns False if that is in vain: the barrier is at its floor, or the violation stays.
        """
        tol, before, self._last_violation = self.options.tol, self._last_violation, violation
        if not isinstance(self.tau, AdaptiveTau):
            if self._mu > self._last_barrier(objective_size) / 100:
                self._lower_barrier(self._last_barrier(objective_size))
            return True
        if violation <= max(INNER_TOL_PER_BARRIER * self._mu, ENOUGH_PROGRESS * before, tol / 10):
            at_floor = self._mu <= SMALLEST_BARRIER
            self._lower_barrier(self._last_barrier(objective_size))
            return not at_floor
        self.tau = self.tau.raised()
        return violation <= NO_PROGRESS * before

    def _last_barrier(self, objective_size: float) -> float:
        return 0.1 * self.options.tol * min(1.0, objective_size)

    def _lower_barrier(self, goal: float) -> None:
        """Lower mu superlinearly to `goal`, which should suffice, and gently beyond it."""
        mu = self._mu
        if mu > 2 * goal:
            self._mu = max(min(BARRIER_FALL * mu, mu**BARRIER_POWER), goal)
        else:
            self._mu = max(mu / BARRIER_RISE, SMALLEST_BARRIER)


class PathFollowing(Schedule):
    is_exact = False

    def is_minimum(self, minimiser: Minimiser, tolerance: float) -> bool:
        steps, last = minimiser.steps, minimiser.last
        it, residuals, tol = minimiser.it, minimiser.residuals, self.options.tol
        tolerance = max(tolerance, INNER_TOL_PER_BARRIER * minimiser.subproblem.mu)
        reachable = max(tolerance, tol / 10)
        if not steps and (tolerance <= tol or self._was_hard):
            return False
        mismatch = np.abs(it.mismatch)
        if largest(mismatch) > reachable:
            return False
        # Under a large multiplier a small g - s still hides a long way, which a weaker barrier
        # would make hard to go.
        if largest(mismatch * it.y * (mismatch > tol / 10)) > PRICED_MISMATCH * reachable:
            return False
        if residuals.stationarity > reachable:
            if last.longest < 1 and minimiser.subproblem.mu > self._mu:
                return False  # the barrier was raised to free the steps, and has not yet done so
            # In a narrow valley the gradient stays large when little is left to gain.
            believed = steps > (PATIENT_STEPS if last.shift else 0)
            if not believed or abs(last.predicted) > tolerance:
                return False
        return residuals.centring(minimiser.subproblem, it) <= tolerance


class ToTheLetter(Schedule):
    is_exact = True

    def inner_tol(self, s: int) -> float:
        given = self.options.inner_tol
        if given is None:
            return super().inner_tol(s)
        return read_value("inner_tol", POSITIVE, given(s)) if callable(given) else given

    def stages(self, s: int) -> Iterator[float]:
        tolerance = self.inner_tol(s)
        goal = max(tolerance / INNER_TOL_PER_BARRIER, SMALLEST_BARRIER)
        while self.tau.form.bounds.count and self._mu > 2 * goal:  # the barrier must be below e_s
            yield INNER_TOL_PER_BARRIER * self._mu
            self._lower_barrier(goal)
        yield tolerance

    def is_minimum(self, minimiser: Minimiser, tolerance: float) -> bool:
        """Return whether |H_x| <= e_s, with φ_g taken at g(x) itself."""
        if not minimiser.steps:
            return False
        mu = minimiser.subproblem.mu
        it = minimiser.subproblem.adopt(minimiser.it, minimiser.it.point.g)
        residuals = Residuals(minimiser.form, it)
        centred = largest(it.z * it.d - mu) <= max(tolerance, INNER_TOL_PER_BARRIER * mu)
        return centred and residuals.stationarity * residuals.scale <= tolerance


def schedule_for(
    form: Form, choice: Choice, options: Options, mu: float, kept_tau: float = 0.0
) -> Schedule:
    """Return the schedule of a run. `kept_tau` is the τ at which an earlier run ended."""
    tau = FixedTau(form, choice, options.tau or HELD_TAU)
    if not options.fixed_tau:
        tau = AdaptiveTau(form, choice, max(options.tau or FIRST_TAU, kept_tau))
    return (ToTheLetter if options.is_to_the_letter else PathFollowing)(tau, options, mu)
