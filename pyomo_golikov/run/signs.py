"""Notices trouble in the steps of a run. What to do about it is left to `recovery.py`."""

from __future__ import annotations

import math

from ..minimiser.linesearch import Step
from ..minimiser.minimiser import Minimiser

# Crawling: so many steps in a row below this length, or many more of any length, have not lowered
# |g - s| by this share. Late in a run the cure is mild, so it is noticed sooner.
CRAWL, LATE_CRAWL = (10, 0.02, 0.1), (7, 0.05, 0.2)
WANDER_STEPS = 40
NO_MISMATCH = 1e-8
# Diverging multipliers: this many short steps away from g = s have needed a shift beyond this.
DIVERGING_STEPS, DIVERGING_SHIFT, DIVERGING_MISMATCH = 3, 1e6, 1e-6
# Blocked: bounds or inequalities have cut this many steps, net, below this length.
BLOCKED_STEPS, BLOCKED_LENGTH = 4, 0.2
LARGEST_BARRIER = 10.0
# Marching: they have cut this many feasible steps without a shift, all under one barrier below this.
# So weak a barrier lets the point where a profile meets its bound move by only one mesh point a step.
MARCHING_STEPS, MARCHING_BARRIER = 8, 0.1
# A shift δ adds δ dx to the gradient that y must balance, and a larger y then needs a larger δ.
SHIFTED_STEPS = 3
SYMMETRIC_STEPS = 8  # on a plane of symmetry the gradient never points along negative curvature
SHORT_LENGTH = 0.4  # near a solution, Newton's steps are whole
LEVEL_STEPS, LEVEL = 3, 1e-3  # so many long steps in a row change the violation by less
IDLE_STEPS = 12
MISSCALED_MISSES = 5
# A point is a gain if no earlier one is as good, give or take these shares.
FRUITLESS_STEPS, VIOLATION_GAIN, OBJECTIVE_GAIN = 100, 0.5, 1e-3


class Stalling:
    """Follows the steps since (4) was posed or the run last recovered."""

    def __init__(self, late: bool) -> None:
        self._steps, self._length, self._gain = LATE_CRAWL if late else CRAWL
        self._short = self._fruitless = self._diverging = 0
        self._least = math.inf

    def shows(self, step: Step, mismatch: float, mu: float) -> bool:
        """`mismatch` is the largest |g - s| after the step."""
        self._short = self._short + 1 if step.length < self._length else 0
        self._fruitless += 1
        if mismatch < (1 - self._gain) * self._least or mismatch <= NO_MISMATCH:
            self._short, self._fruitless, self._least = 0, 0, mismatch
        elif mismatch <= mu:  # near enough, as long as the steps are not short
            self._fruitless, self._least = 0, mismatch
        cut_short = step.length < BLOCKED_LENGTH and mismatch > DIVERGING_MISMATCH
        self._diverging = self._diverging + 1 if cut_short and step.shift > DIVERGING_SHIFT else 0
        wandering = self._fruitless >= WANDER_STEPS and step.length < 1
        return self._short >= self._steps or wandering or self._diverging >= DIVERGING_STEPS


class Levelling:
    """With a huge τ, whole steps lead straight to the least violation, and then stay there."""

    def __init__(self) -> None:
        self._violation, self._steps = math.inf, 0

    def shows(self, step: Step, violation: float, tol: float) -> bool:
        level = abs(violation - self._violation) < LEVEL * violation
        self._steps = self._steps + 1 if level and violation > tol and step.length >= 0.5 else 0
        self._violation = violation
        return self._steps >= LEVEL_STEPS


class Blocking:
    def __init__(self) -> None:
        self._short = self._marching = 0
        self._mu = 0.0

    def shows(self, step: Step, violation: float, mu: float, barriers: int) -> bool:
        if mu != self._mu:
            self._mu, self._marching = mu, 0
        self._marching += step.blocked and step.room < 1 and not step.shift and violation < mu
        if self._marching >= MARCHING_STEPS and mu < MARCHING_BARRIER:
            return True
        if step.blocked and step.length < BLOCKED_LENGTH:
            self._short += 1
        else:
            self._short = max(0, self._short - 1) if step.length < 1 else 0
        if self._short < BLOCKED_STEPS or not barriers:
            return False
        return mu < min(max(violation, abs(step.predicted) / barriers), LARGEST_BARRIER)


class Gains:
    """A filter over the whole run, which no recovery clears."""

    def __init__(self, first_f: float) -> None:
        self._first_f, self._least_mu, self._fruitless = first_f, math.inf, 0
        self._corners: list[tuple[float, float]] = []

    def have_ceased(self, minimiser: Minimiser) -> bool:
        f, violation = minimiser.it.point.f, max(minimiser.residuals.violation, NO_MISMATCH)
        if minimiser.subproblem.mu < self._least_mu:
            self._least_mu, self._corners = minimiser.subproblem.mu, []
        if any(violation >= v and f >= cost for v, cost in self._corners):
            self._fruitless += 1
            return self._fruitless % FRUITLESS_STEPS == 0
        margin = OBJECTIVE_GAIN * min(abs(f), abs(f - self._first_f))
        goal = VIOLATION_GAIN * violation
        self._corners = [(v, cost) for v, cost in self._corners if v < goal or cost < f]
        self._corners.append((goal, f - margin))
        self._fruitless = 0
        return False


def is_shifted(shifted_steps: int) -> bool:
    return shifted_steps > 0 and shifted_steps % SHIFTED_STEPS == 0


def is_symmetric(shifted_steps: int, last: Step) -> bool:
    return shifted_steps >= SYMMETRIC_STEPS and last.length == 1
