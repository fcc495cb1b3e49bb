"""Takes out the rows that need no iteration: constant ones, and those that only guard a domain."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..problem import Evaluation, Multipliers, Problem
from ..vectors import Indices, Vector, accumulate, clipped
from .scaling import inside_bounds

PUSH = 1e-2  # off the bounds, as in a cold run
NO_MULTIPLIER = 1e20  # stands for one that would have to be infinite


class Presolve:
    """`problem` is the reduced problem, with the same rows and columns but other bounds.

    With `guards`, a linear inequality in one variable becomes a bound. Rows may be crossed on the
    way and bounds never are, so x >= 0 then protects log(x) however the user wrote it. And a linear
    row that only holds with each of its variables on a bound, as a budget of 0 does, pins them there:
    it leaves no interior, and under √x it has no multiplier.
    """

    def __init__(self, given: Problem, guards: bool) -> None:
        self.problem = given
        self._forcing: list[tuple[int, float, Indices, Vector]] = []  # row, side, columns, slopes
        if guards and given.sense:
            self.problem = given = self._forced(given)
        self.evaluated: tuple[Vector, Evaluation] | None = None  # if there are rows to take out
        self._guards: list[tuple[int, int, float, int]] = []  # row, column, coefficient, side
        functions = given.functions
        free = (given.lower < given.upper)[functions.jacobian_columns]
        count = np.bincount(functions.jacobian_rows[free], minlength=len(given.row_lower))
        self.constant_rows = constant = count == 0
        single = (count == 1) & ~functions.nonlinear & (given.row_lower < given.row_upper) & guards
        constant[0] = single[0] = False
        if not (constant.any() or single.any()):
            return
        entries, x = np.flatnonzero(single[functions.jacobian_rows] & free), given.start.copy()
        x[functions.jacobian_columns[entries]] = 0.0  # a large start would blur the row's constant
        x = clipped(x, given.lower, given.upper)
        at_x = functions.at(x)
        values = at_x.values
        constant &= np.isfinite(values)  # an undefined one stays, to be reported
        self.evaluated = x, at_x
        bounds = np.array([given.lower, given.upper])
        dropped, slopes = constant.copy(), at_x.jacobian()
        owner: dict[tuple[int, int], tuple[int, int, float, int]] = {}
        for entry in entries.tolist():
            row, column = functions.jacobian_rows[entry], functions.jacobian_columns[entry]
            slope = slopes[entry]
            offset = values[row] - slope * x[column]
            low, high = sorted(
                (side[row] - offset) / slope for side in (given.row_lower, given.row_upper)
            )
            if slope and max(low, bounds[0, column]) < min(high, bounds[1, column]):
                dropped[row] = True
                for side, tighter in enumerate((low > bounds[0, column], high < bounds[1, column])):
                    if tighter:
                        bounds[side, column] = (low, high)[side]
                        owner[column, side] = row, column, slope, side
        self._guards = list(owner.values())
        self.problem = dataclasses.replace(
            given,
            lower=bounds[0],
            upper=bounds[1],
            row_lower=np.where(dropped, -np.inf, given.row_lower),
            row_upper=np.where(dropped, np.inf, given.row_upper),
        )

    def _forced(self, given: Problem) -> Problem:
        functions, m = given.functions, len(given.row_lower)
        rows, columns = functions.jacobian_rows, functions.jacobian_columns
        is_bounded = np.isfinite(given.lower) | np.isfinite(given.upper)
        plain = ~functions.nonlinear & (
            accumulate(rows, np.where(is_bounded[columns], 0.0, 1.0), m) == 0
        )
        if not plain[1:].any():
            return given
        x = clipped(np.zeros(len(given.start)), given.lower, given.upper)
        at_x, bounds = functions.at(x), np.array([given.lower, given.upper])
        slopes = np.where(plain[rows], at_x.jacobian(), 0.0)
        for side, limit in ((1.0, given.row_upper), (-1.0, given.row_lower)):
            corner = np.where(side * slopes > 0, bounds[0, columns], bounds[1, columns])
            gains = np.where(slopes != 0, slopes * (corner - x[columns]), 0.0)
            is_tight = plain & (at_x.values + accumulate(rows, gains, m) == limit)
            for row in np.flatnonzero(is_tight & np.isfinite(limit)).tolist():
                own = np.flatnonzero((rows == row) & (slopes != 0))
                own = own[bounds[0, columns[own]] < bounds[1, columns[own]]]
                if len(own):
                    bounds[:, columns[own]] = corner[own]
                    self._forcing.append((row, side, columns[own], slopes[own]))
        if not self._forcing:
            return given
        forced = dataclasses.replace(given, lower=bounds[0], upper=bounds[1])
        before, after = (functions.at(inside_bounds(p, p.start, PUSH)) for p in (given, forced))
        is_lost = np.isfinite(before.values) & ~np.isfinite(after.values)  # as x log x is at 0
        is_constant = accumulate(rows, 1.0 * (bounds[0] < bounds[1])[columns], m) == 0
        is_met = (given.row_lower <= after.values) & (after.values <= given.row_upper)
        if (is_lost | (is_constant & ~is_met)).any():  # a run can name all the rows of a conflict
            self._forcing = []
        return forced if self._forcing else given

    def reduced(self, given: Multipliers) -> Multipliers:
        """Multipliers of the given problem, as those of the reduced one."""
        rows, sides = given.rows, [given.lower.copy(), given.upper.copy()]
        for row, column, slope, side in self._guards:
            sides[side][column] = max(0.0, rows[row] * slope * (2 * side - 1))
        return Multipliers(rows, *sides)

    def restored(self, found: Multipliers) -> Multipliers:
        """Hand the multiplier of each new bound back to its row."""
        rows: Vector = found.rows.copy()
        sides = [found.lower.copy(), found.upper.copy()]
        for row, column, slope, side in self._guards:
            rows[row] += sides[side][column] * (2 * side - 1) / slope
            sides[side][column] = 0.0
        for row, sign, columns, slopes in self._forcing[::-1]:
            # The least multiplier with which each variable presses on its own bound.
            net = sides[0] - sides[1]
            rows[row] = sign * np.clip(np.max(-net[columns] / (sign * slopes)), 0.0, NO_MULTIPLIER)
            net[columns] += rows[row] * slopes
            sides = [np.maximum(net, 0.0), np.maximum(-net, 0.0)]
        return Multipliers(rows, *sides)
