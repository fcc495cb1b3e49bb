"""The inner problem (4), with φ's argument as a variable s of its own:

    minimise  f(x) + Σ φ(s, p) - mu Σ log(distance to a bound)   subject to   g(x) = s.

Its minimisers are those of H(x, p), and there the multiplier y of g = s equals φ_g(g, p). Newton's
method on this form takes long steps even for a huge τ, where on H itself it would creep.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem import Vector, largest
from .form import Form, Point
from .phi import Penalty

TYPICAL_MULTIPLIER = 100.0  # errors are relative to the mean multiplier once it is beyond this


class Iterate:
    """x with s, the multipliers y, and for each bound its distance d and its multiplier z."""

    __slots__ = ("barrier", "cost", "curvature", "d", "point", "s", "slope", "y", "z")
    y: Vector
    z: Vector
    cost: float  # the inner problem's objective
    slope: Vector  # φ_g(s, p)
    curvature: Vector  # φ_gg(s, p)

    def __init__(self, point: Point, s: Vector, d: Vector) -> None:
        self.point, self.s, self.d = point, s, d


@dataclass
class Subproblem:
    """With `give` > 0 the link g = s is elastic: it costs |g - s|²/(2 give). That lowers τ."""

    form: Form
    penalty: Penalty
    mu: float
    give: float = 0.0
    # For a φ that goes flat: keep y at a barrier's size, so that Newton's step still sees the row.
    vigilant: bool = False

    def iterate(self, point: Point, s: Vector, d: Vector) -> Iterate:
        it = Iterate(point, s, d)
        it.cost, it.slope, it.curvature = self.penalty(s)
        it.cost += point.f
        if len(d):
            it.cost += self.mu * float(self.form.bounds.damping @ d - np.add.reduce(np.log(d)))
        if self.give:
            link = point.g - s
            it.cost += float(link @ link) / (2 * self.give)
        return it

    def adopt(self, old: Iterate, s: Vector, y: Vector | None = None) -> Iterate:
        """An iterate of another subproblem, with a new s. y defaults to φ_g(s, p)."""
        it = self.iterate(old.point, s, old.d)
        it.y, it.z = it.slope.copy() if y is None else y, old.z
        return it

    def reach(self, s: Vector) -> Vector:
        """On the inequalities, the length over which φ_g changes by about its own size."""
        first = self.form.equalities
        return 1 / self.penalty.tau[first:] + np.abs(s[first:])


class Residuals:
    """How far an iterate is from the Kuhn-Tucker conditions, in scaled units."""

    def __init__(self, form: Form, it: Iterate) -> None:
        point = it.point
        self.lagrangian = point.gradient  # of f + y'g
        self.violation = self.complementarity = 0.0
        total = 0.0
        if form.m:
            self.lagrangian = self.lagrangian + form.transposed_times(point, it.y)
            self.violation = largest(form.excess(point.g))
            total = np.add.reduce(np.abs(it.y))
            if form.equalities < form.m:
                self.complementarity = largest((it.y * point.g)[form.equalities :])
        gradient = self.lagrangian
        if form.bounds.count:
            gradient = gradient - form.bounds.force(it.z)
            self.products = it.z * it.d
            self.complementarity = max(
                self.complementarity, float(np.maximum.reduce(self.products))
            )
            total += np.add.reduce(it.z)
        self.scale = max(1.0, float(total) / (TYPICAL_MULTIPLIER * (form.m + len(it.z)) or 1))
        self.stationarity = largest(gradient) / self.scale
        self.overall = max(self.stationarity, self.violation, self.complementarity / self.scale)

    def centring(self, subproblem: Subproblem, it: Iterate) -> float:
        """The error of z = mu/d and of y = φ_g(s, p), both as products with a distance."""
        form, error = subproblem.form, 0.0
        if form.bounds.count:
            error = largest(self.products - subproblem.mu)
        if form.equalities < form.m:
            mismatch = (it.y - it.slope)[form.equalities :]
            error = max(error, largest(mismatch * subproblem.reach(it.s)))
        return error / self.scale
