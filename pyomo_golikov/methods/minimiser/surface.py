"""Brings a point back to the surface on which the equalities hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.vectors import TINY, Vector, accumulate, clipped, largest
from ...nlp.problem import Tick
from .form import Form, Point
from .linesearch import TO_BOUNDARY

ON_THE_SURFACE = 1e-7  # An equality holds if it misses by no more than this share of its size.
NEARLY_ON = 1e-6  # From this share on, the corrections no longer draw the inequalities.
LEAST_SIZE = 0.01  # The size of a variable never falls below this share of its unit.
# This τ stands for infinity. Flowsheets have rows so nearly dependent that 1e13 yields.
RIGID = 1e20
FREE = 1e10  # With this compliance, an inequality does not resist a correction.
SLOW = 0.2  # A correction that leaves this share of the residual calls for new factors.
RENEWALS = 4  # One trial point may have so many new factorisations.
FORCING = 1e-4  # A correction is solved to this share of the residual.
STAGES = 30  # The way to the surface may have so many stages.
LEAST_SHARE = 0.005  # It is given up if a stage can only remove this share of the residuals.
NEAR = 1e-4  # A variable is on a bound if it is within this share of its size.


def sizes(x: Vector) -> Vector:
    """Return the size of each variable, from its present value, since a plant's flows span many decades."""
    return np.maximum(np.abs(x), LEAST_SIZE)


class Aim(NamedTuple):
    """The values that a step has predicted for the inequalities, and how far those may give way."""

    values: Vector
    compliance: Vector


class Surface:
    """It uses the factors that the form holds, and replaces them where they no longer serve."""

    def __init__(self, form: Form, tick: Tick) -> None:
        self._tick = tick
        self._form, self._lower, self._upper = form, form.bounds.lower, form.bounds.upper

    def row_sizes(self, point: Point) -> Vector:
        """Return the sizes of the equalities, at a point that has its derivatives."""
        form, (rows, columns) = self._form, self._form.layout.jacobian
        moving = accumulate(rows, np.abs(point.jacobian) * sizes(point.x)[columns], form.m)
        written = np.abs(form.row_factor) * point.evaluation.terms()[form.layout.source]
        return (moving + written + TINY)[: form.equalities]

    def moved(self, x: Vector, dx: Vector) -> Point:
        """Return the point x + dx, with each variable held back that would reach a bound."""
        lowest, highest = (x + TO_BOUNDARY * (side - x) for side in (self._lower, self._upper))
        return self._form.at(clipped(x + dx, lowest, highest))

    def corrected(
        self,
        point: Point,
        row_sizes: Vector,
        goal: float,
        aim: Aim | None = None,
        left: Vector | float = 0.0,
    ) -> Point | None:
        """Repeat the second-order correction until the equalities hold, if possible to the share `goal`.

        They are to keep the residuals `left`. Only the first corrections draw the inequalities to
        their `aim`, since a steady pull would keep the corrections from converging.
        """
        form, first = self._form, self._form.equalities
        last, before, renewals, is_fresh = point, np.inf, 0, False
        while point.defined:
            residuals, may_pull = point.g[:first] - left, not renewals
            is_slow = not (miss := largest(residuals / row_sizes)) <= SLOW * before
            if miss <= min(goal, ON_THE_SURFACE):
                return point
            if is_slow and min(miss, before) <= ON_THE_SURFACE:
                return point if miss < before else last
            if is_fresh and miss > before:
                break
            if is_fresh := is_slow or form.system.positive < 0:
                renewals += 1
                if renewals > RENEWALS or not self._renew(point, aim.compliance if aim else FREE):
                    break
                miss = largest(residuals / (row_sizes := self.row_sizes(point)))
            off = point.g[first:] - aim.values if aim and may_pull and miss > NEARLY_ON else 0.0
            last, before, point = point, miss, self.moved(point.x, self._removing(residuals, off))
        return None

    def reached_from(self, point: Point) -> Point | None:
        """Return a point of the surface, by taking away as much of the residuals at a time as can be.

        If a Var has just been moved into its bounds, the plant follows it through converged states.
        """
        first, share = self._form.equalities, 1.0
        for _ in range(STAGES):
            self._tick()
            if not (point.defined and self._form.differentiate(point)):
                break
            row_sizes, residuals = self.row_sizes(point), point.g[:first]
            if largest(residuals / row_sizes) <= ON_THE_SURFACE:
                return point
            if share < LEAST_SHARE or not self._renew(point):
                break
            ahead = self.moved(point.x, self._removing(share * residuals))
            left = (1 - share) * residuals
            found = self.corrected(ahead, row_sizes, ON_THE_SURFACE, left=left)
            point, share = (found, min(1.0, 3 * share)) if found else (point, share / 4)
        return None

    def tightened(self, point: Point) -> Point:
        """Return the point of the surface with its equalities met as well as can be."""
        if not self._renew(point):
            return point
        found = self.corrected(point, self.row_sizes(point), 0.0)
        return found if found and self._form.differentiate(found) else point

    def _renew(self, point: Point, compliance: Vector | float = FREE) -> bool:
        """Factor the matrix of the least move, in which a variable near its bound takes little part."""
        form, x, size = self._form, point.x, sizes(point.x)
        if not form.differentiate(point):
            return False
        reach = np.minimum(size, np.minimum(x - self._lower, self._upper - x) + NEAR * size)
        lower = np.empty(form.m)
        lower[: form.equalities] = self.row_sizes(point) ** 2 / RIGID
        lower[form.equalities :] = np.minimum(compliance, FREE)
        form.system.assemble(np.zeros(len(form.layout.hessian[0])), point.jacobian)
        form.system.drop_the_floor()
        return form.system.factor(reach**-2, lower) >= 0

    def _removing(self, residuals: Vector, off: Vector | float = 0.0) -> Vector:
        """Return the move that removes these residuals, and draws the inequalities back by `off`."""
        form, right = self._form, np.zeros(self._form.n + self._form.m)
        right[form.n : form.n + form.equalities] = -residuals
        right[form.n + form.equalities :] = -off
        allowed = FORCING * largest(residuals)
        return form.system.solve(right, allowed, allowed)[: form.n]
