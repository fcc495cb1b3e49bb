"""Square blocks of equalities that share no unknown, and so can take their steps side by side."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...linalg.vectors import EPS, NOISE, Indices, Mask, Vector, accumulate, largest_at
from ...nlp.problem import Problem
from ..multipliers.judging.own_sizes import UNSETTLED
from .point import EquationPoint

GOAL = 1e-9  # of each row's size. The last digits come from polishing the whole root
ZERO = 1e-14  # On its way to 0, a variable counts as 0 at this share of its unit.
NOTHING = 1e-30  # At this share it counts as 0 in any case.
PRESSED = 1e3  # a step so many times the way to a bound shows that the variable has arrived
NEAREST = 1e-40  # to a bound that a variable is driven against, so that 1/x stays in range
ON_THE_BOUND = 0.01  # a step that ends within this share of the way from a bound is aimed at it


class Progress(NamedTuple):
    """A step, for the log and the limits."""

    unknowns: int
    point: EquationPoint
    length: float = 1.0
    shift: float = 0.0


class BlockEnd(NamedTuple):
    point: EquationPoint
    solved: Mask  # by block


class Blocks:
    """Row k is matched with column k, and both are in the block `labels[k]`.

    The other variables are held. Vectors are by these rows or columns, unless they are by block.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Indices,
        columns: Indices,
        labels: Indices,
        report: Callable[[Progress], None],
    ) -> None:
        self.problem, self.rows, self.columns, self.report = problem, rows, columns, report
        names, self.labels = np.unique(labels, return_inverse=True)
        self.n, self.count, functions = len(rows), len(names), problem.functions
        self.are_coupled = np.bincount(self.labels) > 1
        row, column = np.full(len(problem.row_lower), -1), np.full(len(problem.start), -1)
        row[rows] = column[columns] = np.arange(self.n)
        row, column = row[functions.jacobian_rows], column[functions.jacobian_columns]
        entries = np.flatnonzero((row >= 0) & (column >= 0))
        self.entries = entries = entries[np.lexsort((row[entries], column[entries]))]
        self.pattern = row[entries], column[entries]
        # Inside by more than rounding, as Ipopt's answers are: IDAES warns of a value on its bound.
        lower, upper = problem.lower[columns], problem.upper[columns]
        self.lower = np.minimum(lower * (1 + NOISE * np.sign(lower)), upper)
        self.upper = np.maximum(upper * (1 - NOISE * np.sign(upper)), self.lower)
        self.units = problem.units[columns]
        self.small_units = np.minimum(self.units, 1.0)  # no scaling factor may make a value a 0

    def only(self, kept: Mask) -> Blocks:
        own = kept[self.labels]
        return Blocks(
            self.problem, self.rows[own], self.columns[own], self.labels[own], self.report
        )

    def norms(self, vector: Vector) -> Vector:
        return np.sqrt(accumulate(self.labels, vector * vector, self.count))

    def any(self, mask: Mask) -> Mask:
        return accumulate(self.labels, mask.astype(float), self.count) > 0

    def at(self, now: EquationPoint, x: Vector) -> EquationPoint:
        whole = now.x.copy()
        whole[self.columns] = x
        return EquationPoint(self.problem, whole)

    def merged(self, old: EquationPoint, new: EquationPoint, taken: Mask) -> EquationPoint:
        """Return `new` in the blocks that are `taken`, and `old` in the others."""
        if taken.all() or not taken.any():
            return new if taken.all() else old
        return self.at(old, np.where(taken[self.labels], new.x[self.columns], old.x[self.columns]))

    def moved(self, x: Vector, step: Vector) -> Vector:
        """Return x + step, except that each variable slows down on its own as it nears a bound.

        Past half way, the distance that is left falls as 1/step, which joins on smoothly. A step
        that is aimed at the bound is believed, since that is how a trace or a 0 is reached.
        """
        bound = np.where(step < 0, self.lower, self.upper)
        distance = x - bound
        way = np.abs(step / distance)
        miss = np.abs(1 - way)
        left = np.where(miss < ON_THE_BOUND, np.maximum(miss, EPS), 1 / (4 * way))
        least = np.minimum(1.0, NEAREST * self.small_units / np.abs(distance))
        left = np.where(way > 1 - ZERO, np.maximum(left, least), left)
        return np.where(way > 0.5, bound + left * distance, x + step)

    def met(self, now: EquationPoint, tol: float, slack: Vector | float = 0.0) -> Mask:
        """Return by row whether it holds to `tol` of its own size."""
        least = now.slopes[self.entries] * (NOTHING * self.small_units)[self.pattern[1]]
        least = largest_at(self.pattern[0], np.where(np.isfinite(least), least, 0.0), self.n)
        allowed = tol * now.sizes[self.rows] + least + slack
        return (np.abs(now.residual[self.rows]) <= allowed) & (allowed < np.inf)

    def vanishing(self, now: EquationPoint, step: Vector, zero: float = ZERO) -> Mask:
        """Return by row whether it holds once the tiny variables are where Newton's `step` is taking them.

        That is 0, or just beyond a bound such as 1e-20 on a flow that must be 0. A row whose terms
        all tend to 0 has no size to be measured in, and only this test tells it from a trace.
        """
        x, limit = now.x[self.columns], zero * self.small_units
        aim, distance = x + step, x - np.where(step < 0, self.lower, self.upper)
        tiny, slack = np.maximum(np.abs(x), np.abs(aim)) <= limit, NOISE * now.sizes[self.rows]
        fading = tiny & (np.abs(step) > UNSETTLED * np.abs(x))
        found = np.zeros(self.n, bool)
        if fading.any():
            found |= self.met(self.at(now, np.where(fading, 0.0, x)), GOAL, slack)
        if (pressed := tiny & (np.abs(step) > PRESSED * np.abs(distance))).any():
            touched = accumulate(self.pattern[0], 1.0 * pressed[self.pattern[1]], self.n) > 0
            found |= touched & self.met(self.at(now, np.where(tiny, aim, x)), GOAL, slack)
        return found

    def hold(self, now: EquationPoint, tol: float, excused: Mask | bool = False) -> Mask:
        """Return by block whether all its rows are met."""
        return ~self.any(~(self.met(now, tol) | excused))
