"""How τ is chosen for each row: held as the paper has it, or adapted to the barrier."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..form.form import Form
from ..minimiser.subproblem import Subproblem
from ..paper.phi import Choice, Penalty, Phi, Phi1, Phi5, Triple
from ..vectors import Vector, largest

FIRST_BARRIER = 0.1  # as in Wächter and Biegler
FIRST_TAU, LARGEST_TAU = 1e9, 1e20  # on the equalities; with less, the grids crawl
TAU_RISE = 10.0  # the usual factor of a method of multipliers (Bertsekas, 1982, section 2.2)
# An inequality may be crossed by about 1/τ. That is kept below its slack divided by this.
FIRMNESS = 1e3
# φ⁴ falls by exp(-τ slack), and a row that has gone flat gives no warning before it is hit.
LARGEST_EXPONENT = 4.0
MULTIPLIER_UNIT = 1e4  # times the largest multiplier; see InUnits


class FixedTau:
    adapts = False  # and so no safeguard may change p

    def __init__(self, form: Form, choice: Choice, tau: float) -> None:
        self.form, self.choice, self.tau = form, choice, tau

    def subproblem(self, p: Vector, s: Vector, mu: float, least_mu: float) -> Subproblem:
        """H for the multipliers p, near the values s of g."""
        form = self.form
        parts = self.choice.parts(form.equalities, form.m)
        return Subproblem(form, Penalty(parts, p, np.full(form.m, self.tau)), mu)

    def stiffen(self) -> None:
        """The violation has not kept pace."""


class AdaptiveTau(FixedTau):
    adapts = True

    def __init__(self, form: Form, choice: Choice, tau: float) -> None:
        super().__init__(form, choice, tau)
        self._goes_flat = not isinstance(choice.inequality, Phi5)
        self._stiffness = 1.0

    def stiffen(self) -> None:
        self._stiffness *= TAU_RISE

    def subproblem(self, p: Vector, s: Vector, mu: float, least_mu: float) -> Subproblem:
        form, first, choice = self.form, self.form.equalities, self.choice
        rise = max(1.0, FIRST_BARRIER / least_mu) * self._stiffness
        tau = np.full(form.m, min(LARGEST_TAU, FIRST_TAU * rise))
        if type(choice.equality) is not Phi1:
            equality = InUnits(choice.equality, MULTIPLIER_UNIT * max(1.0, largest(p[:first])))
            choice = Choice(equality, choice.inequality, choice.gamma)
        if first < form.m:
            # Away from its boundary φ⁵ acts like a barrier of weight p/τ. With τ = p/mu every row
            # gets the weight of the bounds, and the floor on p keeps an inactive row from going soft.
            p, slack = p.copy(), np.maximum(-s[first:], 0.0)
            near = math.sqrt(least_mu) / self._stiffness
            p[first:] = np.maximum(p[first:], FIRMNESS * mu / (slack + near))
            tau[first:] = p[first:] / (mu / (FIRST_BARRIER * self.tau))
            if self._goes_flat:
                tau[first:] = np.minimum(tau[first:], LARGEST_EXPONENT / slack)
        penalty = Penalty(choice.parts(first, form.m), p, tau)
        return Subproblem(form, penalty, mu, goes_flat=self._goes_flat)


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
