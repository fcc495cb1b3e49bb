"""The size that each quantity has at a point: a row's terms, and the least move that would change it.

These need no units. Only a quantity whose terms all tend to 0 has no size of its own, and gets the
one that was guessed at the start.
"""

from __future__ import annotations

import numpy as np

from ....linalg.vectors import NOISE, TINY, Mask, Vector, accumulate, largest, largest_at
from ...minimiser.form import Form
from ...minimiser.subproblem import Iterate

SMALL = 1e-3  # A value below this share of its guessed size may be on its way to 0.
UNSETTLED = 0.01  # It is, if Newton's correction is at least this share of it.
ZERO = 1e-8  # A smaller value is as good as 0 already.
CARRIED = 0.1  # A value that makes up this share of a lasting row is not on its way to 0.


class OwnSizes:
    """In the units of the form. The gradient is that of the Lagrangian."""

    variables: Vector  # these two are known after `settle`
    measurable: Vector  # the sizes of the rows, but no less than a trace

    def __init__(self, form: Form, it: Iterate) -> None:
        self._form, self._it = form, it
        point, (rows, columns) = it.point, form.layout.jacobian
        self.x, self.slopes = np.abs(point.x), np.abs(point.jacobian)
        self.objective, self.rows = form.terms(point)
        self.pulls = self.slopes * np.abs(it.y)[rows]
        self.forces = np.abs(point.gradient) + accumulate(columns, self.pulls, form.n)
        self.gradient, self.hidden = self.forces, np.zeros(form.n)
        self.extent = np.maximum(self.x, form.extent)  # how far each variable might move
        self.whole = self.objective  # or more, if the objective tends to 0
        self._curvature: Vector | None = None
        if self.forces.any() or self.objective:
            left, right = form.layout.hessian
            self._curvature = curvature = np.abs(form.hessian(point, it.y))
            diagonal = curvature * (left == right)
            self.gradient = self.forces + accumulate(left, curvature * self.x[right], form.n)
            self.gradient += accumulate(right, (curvature - diagonal) * self.x[left], form.n)
            # A sum of squares hides terms of about this size in a gradient that is 0.
            self.hidden = np.sqrt(self.objective) * np.sqrt(accumulate(left, diagonal, form.n))

    @property
    def steepest(self) -> float:
        """The largest term of the gradient, with each variable in its own size."""
        return largest(self.gradient * self.variables)

    def settle(self, correction: tuple[Vector, Vector] | None, objective_error: float) -> None:
        """Give a size to each quantity that tends to 0, and then to the variables.

        A row such as x² = 0 is never small beside its own terms. Newton's correction shows which
        values are on their way to 0, and the model is evaluated with those at 0. A row or a gradient
        whose terms then vanish is measured against the size that was guessed at the start.
        """
        form, it, x = self._form, self._it, self.x
        rows, columns = form.layout.jacobian
        y = np.abs(it.y)
        doubt = objective_error + NOISE * (self.objective + y @ self.rows)
        if UNSETTLED * abs(it.point.f) <= doubt:
            self.whole = max(form.objective_floor, self.objective)
        dx, dy = map(np.abs, correction or (x, y))
        # A start near 0 makes a poor guess. The terms that the variable is added to make a better.
        beside = largest_at(
            columns, np.where(self.slopes, self.rows[rows] / self.slopes, 0), form.n
        )
        guess = np.maximum(1.0, np.minimum(beside, 1 / form.unit))
        guess[(dx < UNSETTLED * x) | (x >= SMALL * guess)] = 0.0
        fading_x = (guess > 0) | (x < ZERO)
        fading_y = y < np.where(dy >= UNSETTLED * y, SMALL, ZERO) * self.whole

        limit = np.where(fading_x, 0.0, it.point.x)
        limit = np.minimum(np.maximum(limit, form.bounds.lower), form.bounds.upper)
        nothing = NOISE * limit[fading_x].any()  # a bound such as 1e-20 may stand for 0
        objective_left, rows_left, forces_left, resting = self._terms_at(limit, fading_x, fading_y)
        if objective_left <= nothing * self.objective:
            self.objective = self.whole
        floors = np.maximum(form.row_floors, largest_at(rows, self.slopes * guess[columns], form.m))
        vanishing = rows_left <= np.minimum(nothing * form.row_floors, SMALL * self.rows)
        vanishing = self._unneeded(vanishing, fading_x)
        # Data such as 1e-22 for 0 make rows of that size, which cannot all hold.
        # This holds in both kinds of units.
        trace = ZERO * np.minimum(form.row_floors, np.abs(form.row_factor))
        traces = self._unneeded(vanishing | (self.rows < trace), fading_x)
        self.rows = np.maximum(self.rows, vanishing * floors) + TINY
        self.measurable = np.maximum(self.rows, traces * ZERO * form.row_floors)
        floors = self.whole / self.extent
        vanishing = forces_left <= np.minimum(nothing * floors, SMALL * self.gradient)
        self.gradient = np.maximum(self.gradient, vanishing * floors) + TINY

        sensitivity = largest_at(columns, self.slopes / self.rows[rows], form.n)
        if self._curvature is not None:
            left, right = form.layout.hessian
            curvature = self._curvature * ~(resting[left] & (left == right))
            np.maximum.at(sensitivity, right, curvature / self.gradient[left])
            np.maximum.at(sensitivity, left, curvature / self.gradient[right])
        self.variables = np.minimum(1 / sensitivity, np.maximum(np.maximum(x, 1.0), guess))

    def _unneeded(self, small: Mask, fading_x: Mask) -> Mask:
        """Return those `small` rows on which no other rests, as x*y = -1 rests on x = -1e-9."""
        if not small.any():
            return small
        (rows, columns), needed = self._form.layout.jacobian, np.zeros(self._form.n, bool)
        carries = (self.slopes * self.x[columns] > CARRIED * self.rows[rows]) & ~small[rows]
        needed[columns[carries]] = True
        small[rows[(needed & fading_x)[columns]]] = False
        return small

    def _terms_at(
        self, limit: Vector, fading_x: Mask, fading_y: Mask
    ) -> tuple[float, Vector, Vector, Mask]:
        """Return the terms of f, of the rows and of the gradient that are left once the fading values are 0.

        This tells x² = 0 from x² = 1e-14, which look alike until x is near 1e-7. The mask is of the
        variables that are then still pressed against a bound and so belong there, as in min √x.
        """
        form, point, y = self._form, self._it.point, self._it.y
        rows, columns = form.layout.jacobian
        lower, upper, terms = form.bounds.lower, form.bounds.upper, (self.objective, self.rows)
        resting = fading_x
        if fading_x.any():
            if (limit != point.x).any():
                form.differentiate(point := form.at(limit))
                terms = form.terms(point)
            slope = form.lagrangian(point, y)
            resting = fading_x & (
                ((slope > 0) & (limit == lower)) | ((slope < 0) & (limit == upper))
            )
        pulls = np.where(fading_y[rows], 0.0, np.abs(point.jacobian * y[rows]))
        return *terms, np.abs(point.gradient) + accumulate(columns, pulls, form.n), resting
