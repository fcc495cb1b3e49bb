"""Takes out the rows that need no iteration: constant ones, and those that only guard a domain."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...linalg.vectors import Vector, accumulate, clipped
from ..feasibility import is_steady, violations
from ..functions import Evaluation
from ..problem import Multipliers, Problem
from ..result import Result


class Presolve:
    """The reduced problem has the same rows and columns, but other limits and bounds.

    With `guards`, a linear inequality in one variable becomes a bound. Rows may be crossed on the
    way and bounds never are, so x >= 0 then protects log(x) however the user wrote it. One that a
    simulated start misses stays a row: it guards nothing, and as a bound it would spoil that start.
    """

    def __init__(self, given: Problem, guards: bool) -> None:
        self._problem = given
        self.evaluated: tuple[Vector, Evaluation] | None = None  # if there are rows to take out
        self._guards: list[tuple[int, int, float, int]] = []  # row, column, coefficient, side
        functions = given.functions
        free = (given.lower < given.upper)[functions.jacobian_columns]
        count = np.bincount(functions.jacobian_rows[free], minlength=len(given.row_lower))
        self.constant_rows = constant = count == 0
        single = (count == 1) & ~functions.nonlinear & (given.row_lower < given.row_upper) & guards
        constant[0] = single[0] = False
        if single.any():
            at_start = functions.at(x := clipped(given.start, given.lower, given.upper))
            is_missed = violations(given, at_start.values) > 0
            if (single & is_missed).any() and is_steady(given, x, at_start):
                single &= ~is_missed
        if not (constant.any() or single.any()):
            return
        entries, x = np.flatnonzero(single[functions.jacobian_rows] & free), given.start.copy()
        x[functions.jacobian_columns[entries]] = 0.0  # A large start would hide the row's constant.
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
        held = np.flatnonzero(single[functions.jacobian_rows] & ~free)
        self._pinned = functions.jacobian_rows[held], functions.jacobian_columns[held], slopes[held]
        self._problem = dataclasses.replace(
            given,
            lower=bounds[0],
            upper=bounds[1],
            row_lower=np.where(dropped, -np.inf, given.row_lower),
            row_upper=np.where(dropped, np.inf, given.row_upper),
        )

    def apply(self) -> Problem:
        return self._problem

    def forward(self, given: Multipliers) -> Multipliers:
        """Return multipliers of the given problem as those of the reduced one."""
        rows, sides = given.rows, [given.lower.copy(), given.upper.copy()]
        for row, column, slope, side in self._guards:
            sides[side][column] = max(0.0, rows[row] * slope * (2 * side - 1))
        return Multipliers(rows, *sides)

    def invert(self, result: Result) -> Result:
        """Hand the multiplier of each new bound back to its row, and to the pinned Vars in it."""
        if not self._guards:
            return result
        found = result.multipliers
        rows: Vector = found.rows.copy()
        sides = [found.lower.copy(), found.upper.copy()]
        for row, column, slope, side in self._guards:
            rows[row] += sides[side][column] * (2 * side - 1) / slope
            sides[side][column] = 0.0
        owners, columns, slopes = self._pinned
        net = sides[0] - sides[1]
        net += accumulate(columns, (rows - found.rows)[owners] * slopes, len(net))
        sides[0][columns], sides[1][columns] = np.maximum([net[columns], -net[columns]], 0.0)
        return dataclasses.replace(result, multipliers=Multipliers(rows, *sides))
