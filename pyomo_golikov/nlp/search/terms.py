"""A problem in which each nonlinear term has a name, so that all of its rows are linear."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...graph.graph import Graph
from ...graph.intervals import EVERYTHING, INF, Range, common, outwards, where
from ...graph.passes.convexity import Convexity
from ...graph.propagation import ROUNDS, Box, Propagator, padded
from ...linalg.rows import Rows
from ...linalg.vectors import Indices, Mask, Vector, accumulate, largest_at
from ..functions import Functions
from .conditions import Conditions
from .curves import Curves

# A search loosens each row by this share of its terms, so that rounding cuts nothing off.
DOUBT = 1e-7
CONDITION_ROUNDS = 4  # So often the ranges may decide further conditions, and be passed again.


class Guarding(NamedTuple):
    """The names that stand for an operand only under a condition. See `graph/passes/guards.py`."""

    columns: Indices
    ranges: Range
    # By tie, this is the place of its guard. The ties follow the problem's own rows.
    owners: Indices


@dataclass(frozen=True)
class Terms:
    """The rows are `matrix @ z + constants`, where z holds the problem's x and then the names.

    Row 0 is the objective. After the problem's own rows come the linear ties between the names,
    and they must be 0. Row k of `functions` gives name k from the earlier entries of z.
    """

    matrix: sp.csr_array
    constants: Vector
    limits: Range  # They go by the outputs of `graph`.
    functions: Functions
    meanings: Graph  # It has the same outputs as `functions`.
    # Its outputs are the rows, each nonlinear term minus its name, and the conditions.
    graph: Graph
    columns: Indices  # These are the nodes of z in both graphs.
    products: Indices  # Its three rows hold the columns of each product and of its two factors.
    curves: Curves
    whole: Indices  # These columns name sums of integers, and so are whole too.
    unknown: Indices  # These columns name terms of which nothing is known.
    conditions: Conditions | None  # They go by the rows of `matrix`.
    guards: Guarding

    @property
    def names(self) -> Indices:
        """The columns of the names."""
        return np.arange(len(self.columns) - len(self.meanings.outputs.nodes), len(self.columns))

    @functools.cached_property
    def rows(self) -> Rows:
        """The rows, with no limits on those that have a condition."""
        limits = tuple(side[: len(self.constants)] - self.constants for side in self.limits)
        limits = (
            where(self.conditions.by_row < 0, limits, EVERYTHING) if self.conditions else limits
        )
        return Rows.of(self.matrix, *limits)

    def objective(self, sense: float) -> tuple[Vector, float]:
        """Return the costs of the columns and the constant, for the minimised objective."""
        return sense * self.matrix[[0]].toarray()[0], float(sense and sense * self.constants[0])

    @functools.cached_property
    def arguments(self) -> Mask:
        """By column, whether a nonlinear term depends on it."""
        functions, found = self.functions, np.zeros(len(self.columns), bool)
        found[functions.jacobian_columns[functions.nonlinear[functions.jacobian_rows]]] = True
        return found

    def below(self, columns: Mask) -> Mask:
        """Return these columns, together with all that their names rest on."""
        functions, found = self.functions, columns.copy()
        for _ in range(self.depth):
            found[functions.jacobian_columns[found[self.names][functions.jacobian_rows]]] = True
        return found

    @functools.cached_property
    def depth(self) -> int:
        """A name rests on at most so many layers of names, its own included."""
        functions, names, depths = self.functions, self.names, np.zeros(len(self.columns))
        while True:
            below = largest_at(
                functions.jacobian_rows, depths[functions.jacobian_columns], len(names)
            )
            if (depths[names] == 1 + below).all():
                return int(depths.max())
            depths[names] = 1 + below

    def integers(self, own: Mask) -> Mask:
        """Return by column whether it is whole, given that for the problem's own variables."""
        found = padded(own, len(self.columns), False)
        found[self.whole] = True
        return found

    def extended(self, x: Vector) -> Vector:
        """Return x, followed by the values that the names have there."""
        z = padded(x, len(self.columns), 0.0)
        for _ in range(self.depth):
            z[len(x) :] = self.functions.at(z).values
        return z

    def errors_at(self, z: Vector, values: Vector) -> Vector:
        """Return by name how far these values at z may be off, as log(1 + x) is for a tiny x."""
        low, high = self._by_rounding.of_outputs(Box(z, z))
        return np.maximum(high - values, values - low)

    @functools.cached_property
    def _by_rounding(self) -> Propagator:
        return Propagator(self.meanings, self.columns)

    def bends(self, box: Box) -> Vector:
        """Return by name 1 if it is convex within the box, -1 if it is concave, and else 0."""
        box = box.padded(len(self.columns))
        facts = Convexity.within(self.meanings, self.columns, box, np.ones(len(self.columns), bool))
        return np.subtract(*facts.of(self.meanings.outputs)[3:5])

    @functools.cached_property
    def propagator(self) -> Propagator:
        return Propagator(self.graph, self.columns, DOUBT)

    def excess(self, box: Box) -> Vector:
        """Return by side and row the most by which the row can pass its limit within the box."""
        (lower, upper), (low, high) = self.limits, self.propagator.of_outputs(box)
        found = np.array([lower - low, high - upper])[:, : len(self.constants)]
        return np.where(np.isnan(found), -INF, found * (1 + DOUBT))

    def narrowed(
        self,
        box: Box,
        integers: Mask,
        objective: Range = EVERYTHING,
        rounds: int = ROUNDS,
        unmet: Mask | bool = False,
        ignored: Indices | None = None,
    ) -> Box | None:
        """Return the bounds of the variables and names, or None if no point can lie in the box.

        Only points count whose objective lies in the range `objective`, and that miss the conditions
        `unmet`. No use is made of the rows `ignored`.
        """
        limits = lower, upper = tuple(side.copy() for side in self.limits)
        lower[0], upper[0] = objective
        box, integers = box.padded(len(self.columns)), self.integers(integers)
        if ignored is not None:
            lower[ignored], upper[ignored] = EVERYTHING
        if not (conditions := self.conditions):
            return self.propagator.narrowed(box, limits, integers, rounds)
        own = self.guards.columns
        box.lower[own], box.upper[own] = common(
            (box.lower[own], box.upper[own]), self.guards.ranges
        )
        count, rows = len(conditions.off.upper), np.flatnonzero(conditions.by_row >= 0)
        kinds, given = conditions.by_row[rows], (lower[rows], upper[rows])
        are_unmet, (least, most) = np.zeros(count, bool) | unmet, outwards(given, DOUBT)
        for _ in range(CONDITION_ROUNDS):
            are_met = conditions.met_in(box)
            lower[rows], upper[rows] = where(are_met[kinds], given, EVERYTHING)
            lower[-count:] = np.where(are_unmet, conditions.off.upper + 1, -INF)
            if not (found := self.propagator.narrowed(box, limits, integers, rounds)):
                return None
            low, high = self.propagator.of_outputs(box := found)
            are_missed = accumulate(kinds, (low[rows] > most) | (high[rows] < least), count) > 0
            is_news = are_missed & ~are_unmet & (low[-count:] < conditions.off.upper + 0.5)
            if not (is_news.any() or (conditions.met_in(box) & ~are_met).any()):
                break
            are_unmet |= are_missed
        return box
