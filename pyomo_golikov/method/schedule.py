"""How τ, the barrier weight mu and the inner tolerance e_s move from one outer step to the next."""

from __future__ import annotations

import math

import numpy as np

from ..options import POSITIVE, Options, read_value
from ..problem import Vector, largest
from .form import Form
from .phi import Choice, InUnits, Penalty, Phi, Phi1, Phi5
from .subproblem import Subproblem

FIRST_BARRIER = 0.1
BARRIER_FALL, BARRIER_POWER = 0.2, 1.3
SMALLEST_BARRIER = 1e-25
INNER_TOL_PER_BARRIER = 30.0
EQUALITY_TAU = 1e9, 1e20  # at first and at most; with less, the grids crawl
BEYOND = 10.0
TAU_RISE = 10.0
# An inequality may be crossed by about 1/τ. That is kept below its slack divided by this.
FIRMNESS = 1e3
# φ⁴ falls by exp(-τ slack), and a row that has gone flat gives no warning before it is hit.
LARGEST_EXPONENT = 4.0
MULTIPLIER_UNIT = 1e4  # times the largest multiplier; see InUnits


class Schedule:
    def __init__(self, form: Form, choice: Choice, options: Options, mu: float) -> None:
        self.form, self.choice, self.options = form, choice, options
        self.mu = self._least_mu = mu
        self._goes_flat = not (options.fixed_tau or isinstance(choice.inequality, Phi5))
        self._stiffness = 1.0  # rises when the violation will not fall

    def inner_tol(self, s: int) -> float:
        """e_s of section 5."""
        given = self.options.inner_tol
        if given is None:
            return INNER_TOL_PER_BARRIER * self.mu
        return read_value("inner_tol", POSITIVE, given(s)) if callable(given) else given

    def lower_barrier(self, goal: float) -> None:
        """Superlinearly down to `goal`, which should suffice, and gently beyond if it does not."""
        mu = self.mu
        lower = min(BARRIER_FALL * mu, mu**BARRIER_POWER)
        self.mu = max(lower, goal) if mu > 2 * goal else max(mu / BEYOND, SMALLEST_BARRIER)
        self._least_mu = min(self._least_mu, self.mu)

    def stiffen(self) -> None:
        self._stiffness *= TAU_RISE

    def subproblem(self, p: Vector, s: Vector) -> Subproblem:
        """H for the multipliers p, near the values s of g."""
        form, first, equality = self.form, self.form.equalities, self.choice.equality
        tau = np.full(form.m, self.options.tau)
        if not self.options.fixed_tau:
            low, high = EQUALITY_TAU
            rise = max(1.0, FIRST_BARRIER / self._least_mu) * self._stiffness
            tau[:first] = min(high, low * rise)
            if type(equality) is not Phi1:
                equality = InUnits(equality, MULTIPLIER_UNIT * max(1.0, largest(p[:first])))
            if first < form.m:
                p = p.copy()
                p[first:], tau[first:] = self._inequalities(p[first:], np.maximum(-s[first:], 0.0))
        parts: list[tuple[slice, Phi]] = [
            (slice(0, first), equality),
            (slice(first, form.m), self.choice.inequality),
        ]
        return Subproblem(form, Penalty(parts, p, tau), self.mu, vigilant=self._goes_flat)

    def _inequalities(self, p: Vector, slack: Vector) -> tuple[Vector, Vector]:
        """p and τ, row by row.

        Away from its boundary φ⁵ acts like a barrier of weight p/τ. With τ = p/mu every row gets
        the weight of the bounds, and the floor on p keeps an inactive row from turning soft.
        """
        mu = self.mu
        weight = mu / (FIRST_BARRIER * self.options.tau)
        near = math.sqrt(self._least_mu) / self._stiffness
        p = np.maximum(p, FIRMNESS * mu / (slack + near))
        tau = p / weight
        if self._goes_flat:
            tau = np.minimum(tau, LARGEST_EXPONENT / slack)
        return p, tau
