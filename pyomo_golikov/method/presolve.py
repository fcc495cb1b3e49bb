"""Takes out the rows that need no iteration: constant ones, and those that only guard a domain."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..options import Options
from ..problem import Evaluation, Indices, Mask, Multipliers, Problem, Vector, accumulate
from .optimality import holds, violations
from .own_sizes import NOISE
from .scaling import inside_bounds

MARGIN = 1e-6  # relative; a row that misses by less is left to the iteration


def out_of_reach(problem: Problem, x: Vector) -> Multipliers | None:
    """If the bounds alone keep a linear row from holding, the multipliers that prove it."""
    functions, at_x = problem.functions, problem.functions.at(x)
    rows, columns, slopes = functions.jacobian_rows, functions.jacobian_columns, at_x.jacobian()
    for sign, bound in ((1.0, problem.row_upper), (-1.0, problem.row_lower)):
        corner = np.where(sign * slopes > 0, problem.lower[columns], problem.upper[columns])
        gains = np.where(slopes != 0, slopes * (corner - x[columns]), 0.0)
        miss = sign * (at_x.values + accumulate(rows, gains, len(bound)) - bound)
        terms = at_x.terms() + accumulate(rows, np.abs(gains), len(bound)) + np.abs(bound)
        for row in np.flatnonzero(~functions.nonlinear & (miss > MARGIN * terms + NOISE)):
            weights = sign * (np.arange(len(bound)) == row)
            pulls = accumulate(columns, np.where(rows == row, sign * slopes, 0.0), len(x))
            return Multipliers(weights, np.maximum(pulls, 0.0), np.maximum(-pulls, 0.0))
    return None


def _is_false(problem: Problem, at_x: Evaluation, options: Options) -> Mask:
    beyond_rounding = violations(problem, at_x.values) - NOISE * at_x.terms()
    return ~holds(problem, at_x, options.tol) | (beyond_rounding > options.constr_viol_tol)


class Presolve:
    """`problem` is the reduced problem, with the same rows and columns but other bounds.

    With `guards`, a linear inequality in one variable becomes a bound. Rows may be crossed on the
    way and bounds never are, so x >= 0 then protects log(x) however the user wrote it.
    """

    def __init__(self, given: Problem, options: Options, guards: bool) -> None:
        self.problem = given
        self.false_rows: Indices = np.zeros(0, np.intp)  # constant, and violated
        self._guards: list[tuple[int, int, float, int]] = []  # row, column, coefficient, side
        functions = given.functions
        free = (given.lower < given.upper)[functions.jacobian_columns]
        count = np.bincount(functions.jacobian_rows[free], minlength=len(given.row_lower))
        constant = count == 0
        single = (count == 1) & ~functions.nonlinear & (given.row_lower < given.row_upper) & guards
        constant[0] = single[0] = False
        if not (constant.any() or single.any()):
            return
        x = inside_bounds(given, np.zeros(len(given.start)), 0.0)
        at_x = functions.at(x)
        values = at_x.values
        constant &= np.isfinite(values)  # an undefined one stays, to be reported
        self.false_rows = np.flatnonzero(constant & _is_false(given, at_x, options))
        bounds = np.array([given.lower, given.upper])
        dropped, slopes = constant.copy(), at_x.jacobian()
        owner: dict[tuple[int, int], tuple[int, int, float, int]] = {}
        for entry in np.flatnonzero(single[functions.jacobian_rows] & free).tolist():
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
        return Multipliers(rows, *sides)
