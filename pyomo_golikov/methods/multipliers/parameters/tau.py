"""How τ is chosen: held as it is given, or raised where the paper says that (6) needs more.

By Theorem 1, (6) contracts by the largest root of (9). On the active rows that root is the largest
eigenvalue of C(M + C)⁻¹, where C = 1/φ_gg is about 1/τ, and M = g_x' L⁻¹ g_x. So a τ that is
moderate beside 1/M is enough, and one solve with Newton's matrix shows whether it is.

An inequality needs two more things while the barrier mu is strong. Well inside its limit, φ acts like
a barrier of weight p/τ, and steps jam against a row whose weight is far below that of the bounds. So
no inequality gets a τ above p/mu. And (6) soon takes the p of a far row to 0, which would hide that row
from Newton's step until it is crossed. So the p of such a row has a floor, which vanishes with mu.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....linalg.vectors import Vector, largest
from ...minimiser.form import Form
from ...minimiser.newton import NewtonSystem
from ...minimiser.subproblem import Subproblem
from ...paper.phi import Choice, Penalty, Phi, Phi1, Phi5, Triple

FIRST_BARRIER = 0.1  # This is Wächter and Biegler's value.
FIRST_TAU = 1e4  # On a well scaled model, (6) then gains several digits with each step.
HELD_TAU = 10.0  # This is the default where τ is held.
LARGEST_TAU = 1e20
# This is the usual factor of a method of multipliers (Bertsekas, 1982, section 2.2).
TAU_RISE = 10.0
SLOW_RATE = 0.1  # τ rises if the root of (9) exceeds this.
WANTED_RATE = 1e-4  # It then rises until the root is this, since each rise costs a factorisation.
HARMLESS = 0.01  # A violation below this share of mu is no reason to raise τ.
# Where the linearised rows conflict, the root of (9) is 1 for any τ. So the root never takes the
# multiplier τg beyond this, which would only bend the Hessian.
LARGEST_PULL = 1e9
# On a barrier's path, p times the slack is mu. A row presses if that product is this many times mu.
PRESSING = 10.0
FIRMNESS = 1e3  # The floor on p lets a step cross a far row by only its slack divided by this.
RIGID_TAU = 1e9  # With this τ the rows give way far less than a restoration lets them.
MULTIPLIER_UNIT = 1e4  # `InUnits` takes this multiple of the largest multiplier for its unit.


@dataclass(frozen=True)
class FixedTau:
    """The same τ on every row throughout, with p as (6) leaves it."""

    form: Form
    choice: Choice
    tau: float

    def subproblem(self, p: Vector, s: Vector, mu: float) -> Subproblem:
        """Return problem (4) for the multipliers p, near the values s of g."""
        parts = self.choice.parts(self.form.equalities, self.form.m)
        return Subproblem(self.form, Penalty(parts, p, np.full(self.form.m, self.tau)), mu)


@dataclass(frozen=True)
class AdaptiveTau(FixedTau):
    """A τ that may rise, and that each inequality only gets once the barrier is weak enough."""

    # Once the steps have jammed against the limits, early multipliers are not to be trusted.
    has_jammed: bool = False

    def subproblem(self, p: Vector, s: Vector, mu: float) -> Subproblem:
        form, first, choice = self.form, self.form.equalities, self.choice
        tau = np.full(form.m, self.tau)
        if type(choice.equality) is not Phi1:
            unit = MULTIPLIER_UNIT * max(1.0, largest(p[:first]))
            choice = replace(choice, equality=InUnits(choice.equality, unit))
        if first < form.m:
            p, reach = p.copy(), np.maximum(-s[first:], 0.0) + math.sqrt(min(mu, FIRST_BARRIER))
            floor = mu * np.minimum(self.tau, FIRMNESS / reach)
            is_far = self.has_jammed or p[first:] * reach <= PRESSING * mu
            p[first:] = np.maximum(p[first:], is_far * floor)
            tau[first:] = np.minimum(self.tau, p[first:] / mu)
        penalty = Penalty(choice.parts(first, form.m), p, tau)
        return Subproblem(form, penalty, mu, goes_flat=not isinstance(choice.inequality, Phi5))

    def raised(self) -> AdaptiveTau:
        """Return the next τ of a run whose violation does not fall."""
        return replace(self, tau=min(TAU_RISE * self.tau, LARGEST_TAU))

    def rigid(self) -> AdaptiveTau:
        """Return the τ of a restoration, which lets the rows give way by its own means."""
        return replace(self, tau=max(self.tau, RIGID_TAU))

    def for_the_rate(
        self, posed: Subproblem, system: NewtonSystem, violation: float
    ) -> AdaptiveTau:
        """Return a higher τ if (6) would be slow to mend what this Newton step leaves violated."""
        form, ceiling = self.form, LARGEST_PULL / max(violation, LARGEST_PULL / LARGEST_TAU)
        if TAU_RISE * self.tau > ceiling:
            return self
        left, compliance = system.base.s + system.direction.s, system.matrix.compliance
        if form.equalities < form.m:
            is_active = (posed.penalty.tau >= self.tau) & (
                np.minimum(left, system.base.s) > -1 / self.tau
            )
            is_active[: form.equalities] = True
            left, compliance = is_active * left, is_active * compliance
        if not (size := math.sqrt(left.dot(left))) > HARMLESS * posed.mu:
            return self

        # This is one step of the power method: what would be left after one more step of (6).
        dy = form.system.estimate(np.concatenate([np.zeros(form.n), left]), np.inf)[form.n :]
        left = compliance * dy
        if not (rate := math.sqrt(left.dot(left)) / size) > SLOW_RATE:
            return self
        # By Theorem 3 the root is 1/(1 + τμ), which gives μ, and with it the τ that is wanted.
        rise = rate / max(1 - rate, WANTED_RATE) / WANTED_RATE
        return replace(self, tau=min(rise * self.tau, ceiling))


class InUnits:
    """φ on a row that is scaled so that its multiplier is p/unit.

    One step of (6) lowers p by less than 1 with φ², and moves it by less than exp(-p²)/2 with φ³.
    In a large enough unit they can reach any multiplier.
    """

    def __init__(self, phi: Phi, unit: float) -> None:
        self.phi, self.unit = phi, unit

    def __call__(self, g: Vector, p: Vector) -> Triple:
        value, slope, curvature = self.phi(g / self.unit, p / self.unit)
        return value * self.unit**2, slope * self.unit, curvature

    def mixed(self, g: Vector, p: Vector) -> Any:
        return self.phi.mixed(g / self.unit, p / self.unit)
