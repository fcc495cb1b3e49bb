"""The inner problem (4), with φ's argument as a slack variable s:

    minimise  f(x) + Σ φ(s, p) - mu Σ log(distance to a bound)   subject to   g(x) = s.

Its minimisers are those of H(x, p), and there the multiplier y of g = s equals φ_g(g, p). Newton's
method on this form takes long steps even for a huge τ, where on H itself it would creep.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..form.form import Form, Point
from ..problem import Vector, largest

TYPICAL_MULTIPLIER = 100.0  # errors are relative to the mean multiplier once it is beyond this


class Penalty(Protocol):
    """The sum over the rows of φ(τg, p)/τ."""

    p: Vector
    tau: Vector

    def __call__(self, g: Vector) -> tuple[float, Vector, Vector]:
        """The sum, and by row φ_g and φ_gg."""

    def mixed(self, g: Vector) -> Vector:
        """φ_gp by row."""

    def with_(self, p: Vector, tau: Vector) -> Penalty: ...


class Iterate:
    """x with s, the multipliers y, and for each bound its distance d and its multiplier z."""

    __slots__ = ("cost", "curvature", "d", "point", "s", "slope", "y", "z")
    y: Vector
    z: Vector
    cost: float  # the inner problem's objective
    slope: Vector  # φ_g(s, p)
    curvature: Vector  # φ_gg(s, p)

    def __init__(self, point: Point, s: Vector, d: Vector) -> None:
        self.point, self.s, self.d = point, s, d

    @property
    def mismatch(self) -> Vector:
        """The primal residual of the inner problem."""
        return self.point.g - self.s


@dataclass(frozen=True)
class Subproblem:
    """With `elasticity` > 0, g = s may be violated at the cost |g - s|²/(2 elasticity)."""

    form: Form
    penalty: Penalty
    mu: float
    elasticity: float = 0.0
    # For a φ that goes flat: keep y at a barrier's size, so that Newton's step still sees the row.
    goes_flat: bool = False
    tether: Vector | None = None  # by bound, a slope that replaces the form's own damping

    @property
    def damping(self) -> Vector:
        return self.form.bounds.damping if self.tether is None else self.tether

    @property
    def give(self) -> Vector | float:
        """`elasticity` by row. That of a long sum has none, since it only ties derivatives."""
        problem, layout = self.form.problem, self.form.layout
        if not (problem.long_sums and self.elasticity):
            return self.elasticity
        return np.where(
            layout.source < len(problem.row_lower) - problem.long_sums, self.elasticity, 0.0
        )

    def iterate(self, point: Point, s: Vector, d: Vector) -> Iterate:
        it = Iterate(point, s, d)
        it.cost, it.slope, it.curvature = self.penalty(s)
        it.cost += point.f
        if len(d):
            it.cost += self.mu * float(self.damping @ d - np.add.reduce(np.log(d)))
        if self.elasticity:
            mismatch = it.mismatch
            it.cost += float(mismatch @ mismatch) / (2 * self.elasticity)
        return it

    def width(self, s: Vector) -> Vector:
        """On the inequalities, the length over which φ_g changes by about its own size."""
        first = self.form.equalities
        return 1 / self.penalty.tau[first:] + np.abs(s[first:])

    def adopt(
        self, old: Iterate, s: Vector, y: Vector | None = None, z: Vector | None = None
    ) -> Iterate:
        """An iterate of another subproblem, with a new s. y defaults to φ_g(s, p)."""
        it = self.iterate(old.point, s, old.d)
        it.y, it.z = it.slope.copy() if y is None else y, old.z if z is None else z
        return it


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
            off_centre = (it.y - it.slope)[form.equalities :]
            error = max(error, largest(off_centre * subproblem.width(it.s)))
        return error / self.scale
