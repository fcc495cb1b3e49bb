"""Linear programmes whose bounds hold whatever the tolerances of HiGHS have done to its answer.

For any weights y of the rows, costs @ z = y @ (A z) + r @ z with r = costs - A'y. The limits of the
rows bound the first part, and the box bounds the second (Neumaier and Shcherbina, 2004). HiGHS only
proposes y, for a scaled copy of the rows. With costs of 0, a positive bound refutes the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....graph.intervals import INF, ROUNDING, Range, times
from ....graph.propagation import Box
from ....linalg.highs import Simplex
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import EPS, Mask, Vector, accumulate, clipped, largest, largest_at
from ....nlp.scales.scaling import power_of_two
from ..frontier import NO_BOUND, NO_POINT, Proved
from ..ledger import Ledger

# On a side without a bound, a reduced cost must be 0. It counts as 0 below this share of its terms.
CANCELLED = 1e-11
PLAY = 1e-14  # No proof may hinge on this share of a column's unit, which rounding can hide.
STALE = 100.0  # A column keeps its unit until that is off by this factor.
FAR = 1e3  # A column is shifted if it lies so many units from its origin.
FINEST = 1e-9  # No unit is smaller than this share of the column's value.
LARGEST_COST = 128.0  # The costs are scaled to this size.
LARGEST_LIMIT = 1e15  # HiGHS refuses a much larger one.
RUN_ENTRIES = 200  # So many entries add one to the figure below.
RUN_PIVOTS = 3  # A run of the simplex method costs as much as so many further iterations.


class Certificate(NamedTuple):
    """A bound, with the point and the weights of the rows that have led to it."""

    bound: Proved
    z: Vector | None
    y: Vector
    reduced: Range  # The reduced costs r lie in these ranges.

    def confined(self, box: Box, most: float, integers: Mask) -> Box:
        """Return the part of the box in which the costs can be at most this."""
        room, (least, greatest) = (most - self.bound) * (1 + ROUNDING), self.reduced
        if not room < INF:
            return box
        upper = np.where(least > 0, box.lower + room / least + ROUNDING * np.abs(box.lower), INF)
        lower = np.where(
            greatest < 0, box.upper + room / greatest - ROUNDING * np.abs(box.upper), -INF
        )
        lower, upper = np.where(integers, [np.ceil(lower), np.floor(upper)], [lower, upper])
        return Box(np.fmax(box.lower, lower), np.fmin(box.upper, upper))


def certified(costs: Vector, rows: Rows, y: Vector, box: Box, play: Vector) -> Certificate:
    """Return the bound that these weights prove, with all rounding counted against it.

    It still holds if each row is loosened by what its columns can do by moving as far as `play`.
    """
    limits = np.where(y > 0, rows.lower, rows.upper)
    is_used = np.isfinite(limits) & (y != 0)
    y, n = np.where(is_used, y, 0.0), len(costs)
    parts = rows.slopes * y[rows.owners]
    r = costs - accumulate(rows.columns, parts, n)
    sizes = np.abs(costs) + accumulate(rows.columns, np.abs(parts), n)
    errors = (ROUNDING + EPS * accumulate(rows.columns, parts != 0, n)) * sizes
    is_zero = np.abs(r) <= CANCELLED * sizes
    reduced = clipped(
        np.array([r - errors, r + errors]),
        np.where(is_zero & (box.upper == INF), 0.0, -INF),
        np.where(is_zero & (box.lower == -INF), 0.0, INF),
    )
    corners = times(reduced[:, None], np.array(box)).reshape(4, n).min(axis=0)
    terms = np.concatenate([corners, y[is_used] * limits[is_used]])
    # NumPy adds in pairs, so the rounding of a sum grows only as the logarithm of its length.
    bound = terms.sum() - 2 * ROUNDING * np.abs(terms).sum() - play @ (sizes - np.abs(costs))
    return Certificate(Proved(float(bound)) if bound < INF else NO_BOUND, None, y, tuple(reduced))


class Programme:
    """HiGHS keeps its model and its basis. It works in u, where z = origin + units * u."""

    def __init__(self, ledger: Ledger, sizes: Vector) -> None:
        self._ledger, self._sizes, self._simplex = ledger, sizes, Simplex(ledger.tick)
        self._origin, self.units = np.zeros(len(sizes)), power_of_two(sizes)
        self._rows, self._factors, self._box = NO_ROWS, np.zeros(0), Box(-sizes, sizes)
        self._play = PLAY * ~ledger.terms.integers(ledger.integers)
        self._has_point = False  # The last solve has found a point of the present rows.

    def close(self) -> None:
        self._simplex.close()

    def move_to(self, box: Box, z: Vector) -> None:
        """Take a new box, and rescale the columns whose units do not suit it near z."""
        z, widths = np.abs(clipped(z, *box)), box.upper - box.lower
        wanted = np.maximum(np.minimum(widths, np.maximum(z, self._sizes)), FINEST * z)
        is_stale = (widths > 0) & ~(np.abs(np.log(wanted / self.units)) < np.log(STALE))
        self.units = np.where(is_stale & (wanted > 0), power_of_two(wanted), self.units)
        nearest = clipped(np.zeros(len(z)), *box)
        is_far = np.abs(nearest - self._origin) > FAR * self.units
        self._origin, self._box = np.where(is_far, nearest, self._origin), box

    def pose(self, rows: Rows, kept: Mask) -> None:
        """Take new rows. The old ones that are `kept` come first."""
        (lower, upper), origin, units = self._box, self._origin, self.units
        slopes, is_fixed = rows.slopes * units[rows.columns], (lower == upper)[rows.columns]
        tops = largest_at(rows.owners, slopes * ~is_fixed, len(rows.lower))
        # Coarse factors change less often from node to node.
        factors = np.where(tops > 0, power_of_two(tops**-0.25) ** 4, 1.0)
        slopes *= factors[rows.owners]
        is_taken = is_fixed & ~(np.abs(slopes) < FAR)  # Such a term goes into the limits.
        slopes[is_taken] = 0.0
        taken = rows.by_row(
            rows.slopes * np.where(is_taken, lower[rows.columns], origin[rows.columns])
        )
        limits = _in_reach((rows.lower - taken) * factors, (rows.upper - taken) * factors)
        bounds = _in_reach((lower - origin) / units, (upper - origin) / units)
        self._simplex.pose(Rows(rows.owners, rows.columns, slopes, *limits), bounds, kept)
        self._rows, self._factors, self._has_point = rows, factors, False

    def minimise(self, costs: Vector, box: Box) -> Certificate:
        """Return a bound on the costs in this part of the box. It is infinite if the rows leave no point."""
        scaled = costs * self.units * (self._box.lower < self._box.upper)
        factor = LARGEST_COST / (largest(scaled) or LARGEST_COST)
        u, duals = self._simplex.minimise(
            factor * scaled, self._ledger.seconds_left, self._has_point
        )
        self._has_point = u is not None
        self._ledger.count_pivots(
            RUN_PIVOTS + len(self._rows.slopes) / RUN_ENTRIES + self._simplex.iterations
        )
        y = np.zeros(len(self._factors)) if duals is None else duals * self._factors
        play = self._play * self.units
        if u is not None:
            found = certified(costs, self._rows, y / factor, box, play)
            return found._replace(z=clipped(self._origin + self.units * u, *box))
        if (refuted := certified(0 * costs, self._rows, y, box, play)).bound > 0:
            return refuted._replace(bound=NO_POINT)
        return certified(costs, self._rows, 0 * y, box, play)


def _in_reach(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """Return limits that HiGHS accepts, and that are no tighter than these."""
    return np.minimum(np.fmax(lower, -INF), LARGEST_LIMIT), np.maximum(
        np.fmin(upper, INF), -LARGEST_LIMIT
    )
