"""Notices trouble in the steps of a run. What to do about it is left to `recovery.py`."""

from __future__ import annotations

import math

from ..minimiser.linesearch import Step
from ..minimiser.minimiser import Minimiser
from .parameters.tau import FIRST_BARRIER

FEW = 4  # A mild remedy is tried so often in one run. After that it only costs steps.
MANY = 12  # A remedy that moves x is tried so often, and so many outer steps may be idle.
PATIENCE = 100  # Runs that end well seldom take so many steps without halving the violation.
CRAWLING_LENGTH = 0.02  # A shorter step crawls.
CRAWLING_STEPS = 10  # So many crawling steps are a stall, since a restoration would cost as many.
LEAST_GAIN = 0.1  # Steps that lower |g - s| by this share do not count as crawling.
NO_MISMATCH = 1e-8  # Below this, rounding decides whether |g - s| falls.
DIVERGING_SHIFT = 1e6  # No scaled model needs such a shift, unless its multipliers diverge.
IN_A_ROW = 3  # A sign must show so often, since one or two steps may show it by chance.
BLOCKED_LENGTH = 0.2  # A step is blocked if a bound or an inequality cuts it below this length.
LARGEST_BARRIER = 10.0  # A stronger barrier would outweigh a scaled objective.
# Under a weak barrier, the point where a profile meets its bound moves by only one mesh point a step.
# So many feasible steps that a bound has cut show such a march.
MARCHING_STEPS = 8
NO_CHANGE = 1e-3  # A smaller relative change of the violation or the objective counts as none.


class Stalling:
    """Follows the steps since (4) was posed or the run last recovered."""

    def __init__(self) -> None:
        self._short = self._diverging = self._futile = 0
        self._least = math.inf

    def shows(self, step: Step, mismatch: float) -> bool:
        """Return whether the sign shows. `mismatch` is the largest |g - s| after the step."""
        self._short = self._short + 1 if step.length < CRAWLING_LENGTH else 0
        if mismatch < (1 - LEAST_GAIN) * self._least or mismatch <= NO_MISMATCH:
            self._short, self._least = 0, mismatch
        cut_short = step.length < BLOCKED_LENGTH and mismatch > NO_MISMATCH
        self._diverging = self._diverging + 1 if cut_short and step.shift > DIVERGING_SHIFT else 0
        # Where the slopes mislead, as across a kink, steps are cut until rounding lets them pass.
        is_futile = step.is_lost_in_rounding and mismatch <= NO_MISMATCH
        self._futile = self._futile + (step.length < step.longest) if is_futile else 0
        return self._short >= CRAWLING_STEPS or max(self._diverging, self._futile) >= IN_A_ROW


class Levelling:
    """With a large τ, whole steps lead straight to the least violation, and then stay there."""

    def __init__(self) -> None:
        self._violation, self._steps = math.inf, 0

    def shows(self, step: Step, violation: float, tol: float) -> bool:
        level = abs(violation - self._violation) < NO_CHANGE * violation
        # A step that a new p has cut short neither shows that nor refutes it.
        self._steps = self._steps + (step.length >= 0.5) if level and violation > tol else 0
        self._violation = violation
        return self._steps >= IN_A_ROW


class Blocking:
    """Notices that bounds cut step after step short, under a barrier too weak to keep x off them.

    A raised barrier falls again, and the steps may then be cut short as before. Such a relapse must
    last twice as long each time, or the barrier could go up and down without end.
    """

    def __init__(self) -> None:
        self._short = self._marching = 0
        self._mu, self._patience = 0.0, 2 * FEW
        self._weakest = math.inf  # This is the weakest barrier under which the sign has shown.
        self._relapse = math.inf  # This is what that was when the barrier last fell.

    def shows(self, step: Step, violation: float, mu: float, barriers: int) -> bool:
        if mu < self._mu:
            self._relapse = self._weakest
        if mu != self._mu:
            self._mu, self._marching = mu, 0
        self._marching += step.blocked and step.longest < 1 and not step.shift and violation < mu
        if step.blocked and step.length < BLOCKED_LENGTH:
            self._short += 1
        else:
            self._short = max(0, self._short - 1) if step.length < 1 else 0

        is_relapse = mu >= self._relapse
        is_marching = self._marching >= MARCHING_STEPS and mu < FIRST_BARRIER
        is_jammed = (
            self._short >= (self._patience if is_relapse else FEW)
            and barriers > 0
            and mu < min(max(violation, abs(step.predicted) / barriers), LARGEST_BARRIER)
        )
        if shown := is_marching or is_jammed:
            self._weakest = min(self._weakest, mu)
            self._patience *= 2 if is_relapse else 1
        return shown

    def count_afresh(self) -> None:
        self._short = self._marching = 0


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
            return self._fruitless >= PATIENCE
        margin = NO_CHANGE * min(abs(f), abs(f - self._first_f))
        goal = violation / 2
        self._corners = [(v, cost) for v, cost in self._corners if v < goal or cost < f]
        self._corners.append((goal, f - margin))
        self._fruitless = 0
        return False
