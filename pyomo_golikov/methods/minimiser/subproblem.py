"""The inner problem (4), with φ's argument as a slack variable s:

    minimise  f(x) + Σ φ(s, p) - mu Σ log(distance to a bound)   subject to   g(x) = s.

Its minimisers are those of H(x, p), and there the multiplier y of g = s equals φ_g(g, p). Newton's
method on this form takes long steps even for a large τ, where on H itself it would creep.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...linalg.vectors import NOISE, Vector, largest, total
from ..paper.phi import Penalty
from .form import Form, Point

NEXT_TO_NOTHING = 1e-100  # keeps a multiplier or a curvature positive, and its square in range
TYPICAL_MULTIPLIER = 100.0  # errors are relative to the mean multiplier once it is beyond this


class Iterate:
    """x with s, the multipliers y, and for each bound its distance d and its multiplier z."""

    __slots__ = (
        "cost",
        "curvature",
        "d",
        "mismatch",
        "point",
        "s",
        "slope",
        "theta",
        "width",
        "y",
        "z",
    )
    y: Vector
    z: Vector
    # `Subproblem.iterate` sets these.
    cost: float  # the inner problem's objective
    slope: Vector  # φ_g(s, p)
    curvature: Vector  # φ_gg(s, p)
    width: Vector  # on the inequalities, the length over which φ_g changes by about its own size
    mismatch: Vector  # g - s, the primal residual of the inner problem
    theta: float  # its 1-norm

    def __init__(self, point: Point, s: Vector, d: Vector) -> None:
        self.point, self.s, self.d = point, s, d


@dataclass(frozen=True)
class Subproblem:
    """With `elasticity` > 0, g = s may be violated at the cost |g - s|²/(2 elasticity)."""

    form: Form
    penalty: Penalty
    mu: float
    elasticity: float = 0.0
    # For a φ that goes flat: keep y at a barrier's size, so that Newton's step still sees the row.
    goes_flat: bool = False
    own_damping: Vector | None = None  # by bound, a slope that replaces the form's own damping

    @property
    def damping(self) -> Vector:
        return self.form.bounds.damping if self.own_damping is None else self.own_damping

    @property
    def row_elasticity(self) -> Vector | float:
        """`elasticity` by row. That of a long sum has none, since it only ties derivatives."""
        problem, layout = self.form.problem, self.form.layout
        if not (problem.long_sums and self.elasticity):
            return self.elasticity
        return np.where(layout.source < problem.own_rows, self.elasticity, 0.0)

    def iterate(self, point: Point, s: Vector, d: Vector) -> Iterate:
        it, form = Iterate(point, s, d), self.form
        cost, it.slope, it.curvature = self.penalty(s)
        it.mismatch = mismatch = point.g - s
        it.cost, it.theta, it.width = cost + point.f, total(mismatch), s[:0]
        if form.equalities < form.m:
            it.width = (self.penalty.inverse_tau + np.abs(s))[form.equalities :]
        if len(d):
            it.cost += self.mu * float(self.damping.dot(d) - np.log(d).dot(form.bounds.ones))
        if self.elasticity:
            it.cost += float(mismatch.dot(mismatch)) / (2 * self.elasticity)
        return it

    def on_the_surface(self, point: Point) -> Iterate:
        """Return the iterate of a point that meets the equalities. Its cost is H itself."""
        bounds, s = self.form.bounds, point.g.copy()
        s[: self.form.equalities] = 0.0
        least = np.maximum(bounds.resolution, NOISE)
        return self.iterate(point, s, np.maximum(bounds.distance(point.x), least))

    def adopt(
        self, old: Iterate, s: Vector, y: Vector | None = None, z: Vector | None = None
    ) -> Iterate:
        """Return an iterate of another subproblem, with a new s. y defaults to φ_g(s, p)."""
        it = self.iterate(old.point, s, old.d)
        it.y, it.z = it.slope.copy() if y is None else y, old.z if z is None else z
        return it


class Residuals:
    """How far an iterate is from the Kuhn-Tucker conditions, in scaled units."""

    def __init__(self, form: Form, it: Iterate) -> None:
        point = it.point
        self.lagrangian = gradient = form.lagrangian(point, it.y)
        self.excess = form.excess(point.g)
        self.violation, self.complementarity = largest(self.excess), 0.0
        if form.equalities < form.m:
            self.complementarity = largest((it.y * point.g)[form.equalities :])
        if form.bounds.count:
            gradient = gradient - form.bounds.force(it.z)
            self.products = it.z * it.d
            self.complementarity = max(self.complementarity, largest(self.products))
        self.scale, typical = 1.0, TYPICAL_MULTIPLIER * (form.m + len(it.z))
        if total(it.y) + total(it.z) > typical:  # summed again, so that a run repeats to the digit
            self.scale = float(np.abs(it.y).sum() + it.z.sum()) / typical
        self.stationarity = largest(gradient) / self.scale
        self.overall = max(self.stationarity, self.violation, self.complementarity / self.scale)

    def centring(self, subproblem: Subproblem, it: Iterate) -> float:
        """Return the error of z = mu/d and of y = φ_g(s, p), both as products with a distance."""
        form, error = subproblem.form, 0.0
        if form.bounds.count:
            error = largest(self.products - subproblem.mu)
        if form.equalities < form.m:
            off_centre = (it.y - it.slope)[form.equalities :]
            error = max(error, largest(off_centre * it.width))
        return error / self.scale
