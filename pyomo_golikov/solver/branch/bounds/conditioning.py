"""Restates a linear master so that nothing which matters lies below the tolerances of HiGHS.

HiGHS takes a row as met within 1e-6, and an integer as whole within 1e-6. Where the numbers of one row
lie further apart than that, it can cut off a feasible point. So the master is first shrunk to the box
that its rows imply, which often removes a huge M or price. What is then still too small beside the
rest of its row is replaced by its range. Every step keeps all feasible points, so the result is a
relaxation, and the search branches where that has become too weak.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....graph.draft import linear_graph
from ....graph.propagation import Box, Propagator
from ....linalg.rows import Rows
from ....linalg.vectors import (
    EPS,
    NOISE,
    Mask,
    Vector,
    accumulate,
    clipped,
    largest,
    largest_at,
    largest_finite,
)
from ....nlp.scales.scaling import power_of_two
from ....nlp.search.terms import DOUBT

LIMIT_ROUNDING = 4 * EPS  # A limit may be off by this share of the terms that have gone into it.
UNSEEN = 1e-9  # A scaled limit need not be moved by less, since HiGHS allows far more.
# A derived bound is moved out by this share of its column's size. Otherwise it lies within HiGHS's
# tolerance of what the rows imply, and HiGHS can then cut off feasible points.
MARGIN = 1e-4
MOST_UNITS = 1e3  # A continuous column is scaled to a size between 1 and this.
RESOLVED = 1e-5  # In a proof, a term counts down to this share of its row's largest integer term.
# In a master that only proposes points, it counts down to this share. The entries of a row then stay
# within a ratio of 1e14, beyond which HiGHS can crash.
USABLE = 1e-14 * MOST_UNITS
SMALLEST_ENTRY = 1e-8  # HiGHS would drop a much smaller entry, even where that cuts points off.
LARGEST_ENTRY = 1e8  # Its presolve can crash on much larger ones.
LARGEST_LIMIT = 1e14  # A larger limit or bound is dropped, since HiGHS can crash on those too.
OBJECTIVE_SIZE = 1e3  # The objective is scaled to at least this size.
CLEAR = 0.1  # Its least cost and the gap are scaled to at least this.
GREATEST_COST = 1e6  # This limit goes before both, since HiGHS has trouble beyond it.
# No run has a looser tolerance. HiGHS may overlook a point whose scaled objective is better by this much.
LOOSEST_TOL = 1e-5
VISIBLE = 1e-3  # A smaller cost is too near to the tolerances.


class Conditioned(NamedTuple):
    """A model in u, with z = origin + units * u. The objective is costs @ u / factor + offset."""

    rows: Rows
    box: Box
    integers: Mask
    costs: Vector
    origin: Vector
    units: Vector
    sizes: Vector  # These are the sizes of z - origin.
    factor: float
    offset: float
    rounding: float  # A bound from HiGHS may be too high by this much.
    is_loosened: bool  # A row has lost a term that an integer hides.


def conditioned(
    rows: Rows,
    costs: Vector,
    offset: float,
    gap: float,
    box: Box,
    stated: Box,
    sizes: Vector,
    integers: Mask,
    is_proof: bool,
) -> Conditioned | None:
    """Return the model for HiGHS, or None if the rows leave no point in the box.

    `gap` is the difference in the objective that must still be seen, or 0 if that is not known.
    The bounds in `stated` are the model's own, and the others in the box have been derived.
    """
    origin, given = np.zeros(len(costs)), rows
    limits = largest_finite(rows.lower, rows.upper)
    slack = LIMIT_ROUNDING * limits
    graph = linear_graph(rows.owners, rows.columns, rows.slopes, np.zeros(len(limits)), len(costs))
    propagator = Propagator(graph, graph.leaves, DOUBT)
    # The first pass fixes what is prohibitive. The second sees the rows without those huge terms.
    for _ in range(2):
        if not (
            narrowed := propagator.narrowed(box, (rows.lower - slack, rows.upper + slack), integers)
        ):
            return None
        move = clipped(np.zeros(len(costs)), *narrowed)
        origin, box = origin + move, Box(narrowed.lower - move, narrowed.upper - move)
        taken, slack = given.at(origin), LIMIT_ROUNDING * (limits + given.terms_at(origin))
        rows = given._replace(lower=given.lower - taken, upper=given.upper - taken)
    widths = box.upper - box.lower
    sizes = np.where(integers | (widths == 0), 1.0, np.minimum(sizes, widths))
    units = power_of_two(sizes / clipped(sizes, 1.0, MOST_UNITS))
    ends, noise = origin + np.array(box), LIMIT_ROUNDING * (np.abs(origin) + np.abs(box))
    is_derived = (np.fmin(np.abs(ends - stated), np.abs(ends)) > noise) & ~integers & (widths > 0)
    box = Box(*(box + MARGIN * sizes * is_derived * [[-1], [1]]) / units)
    entries = _Entries(rows, slack, units * (widths > 0), box, integers)
    entries.shrink_big_ms()
    is_loosened = entries.drop_hidden(sizes / units, RESOLVED if is_proof else USABLE)
    scaled, factor, least = _scaled_costs(costs * units * (widths > 0), sizes / units, gap, box)
    rounding = LIMIT_ROUNDING * (abs(offset) + np.abs(costs) @ np.abs(origin))
    rounding += LOOSEST_TOL / factor * bool(scaled.any())
    offset += float(costs @ origin) + least
    sizes = sizes * (widths > 0)
    return Conditioned(
        entries.scaled(),
        Box(*np.where(np.abs(box) < LARGEST_LIMIT, box, np.copysign(np.inf, box))),
        integers,
        scaled,
        origin,
        units,
        sizes,
        factor,
        offset,
        rounding,
        is_loosened,
    )


def _scaled_costs(
    costs: Vector, sizes: Vector, gap: float, box: Box
) -> tuple[Vector, float, float]:
    """Return the costs, their factor, and the least that those which are left out can add."""
    if not costs.any():
        return costs, 1.0, 0.0
    least = min(np.abs(costs[costs != 0]).min(), gap or np.inf)
    wanted = max(OBJECTIVE_SIZE / float(np.abs(costs) @ sizes), CLEAR / float(least))
    factor = float(power_of_two(np.minimum(wanted, GREATEST_COST / largest(costs))))
    is_hidden = (factor * np.abs(costs) < VISIBLE) & (costs != 0)
    ends = np.where(costs > 0, box.lower, box.upper)[is_hidden]
    return factor * costs * ~is_hidden, factor, float(costs[is_hidden] @ ends)


class _Entries:
    """The rows of the scaled columns, entry by entry. Each method may only loosen them."""

    def __init__(self, rows: Rows, slack: Vector, units: Vector, box: Box, integers: Mask) -> None:
        kept = (slopes := rows.slopes * units[rows.columns]) != 0
        self._rows, self._columns, self._slopes = (
            rows.owners[kept],
            rows.columns[kept],
            slopes[kept],
        )
        self._lower, self._upper, self._slack = rows.lower.copy(), rows.upper.copy(), slack
        self._ends = box.lower[self._columns], box.upper[self._columns]
        self._is_integer = integers[self._columns]

    def _by_row(self, values: Vector) -> Vector:
        return accumulate(self._rows, values, len(self._lower))

    def _largest(self, values: Vector) -> Vector:
        return largest_at(self._rows, values, len(self._lower))

    def shrink_big_ms(self) -> None:
        """Cut each integer's coefficient down to the most by which its inequality can be violated."""
        rows = self._rows
        for sign, limit, other in (1, self._upper, self._lower), (-1, self._lower, self._upper):
            slopes = sign * self._slopes
            corner = np.where(slopes > 0, self._ends[1], self._ends[0])
            terms = slopes * corner
            doubt = self._slack + LIMIT_ROUNDING * self._by_row(np.abs(terms))
            excess = np.where(np.isinf(other), self._by_row(terms) - sign * limit + doubt, np.inf)
            limit[excess <= 0] = sign * np.inf
            is_cut = self._is_integer & (excess[rows] > 0) & (2 * excess[rows] < np.abs(slopes))
            shrunk = np.where(is_cut, np.copysign(excess[rows], slopes), slopes)
            moves = np.where(is_cut, (shrunk - slopes) * corner, 0.0)
            limit += sign * self._by_row(moves)
            self._slack = self._slack + LIMIT_ROUNDING * self._by_row(np.abs(moves))
            self._slopes = sign * shrunk

    def drop_hidden(self, sizes: Vector, share: float) -> bool:
        """Replace the terms that a larger one hides by their ranges. Return whether an integer hid any."""
        rows, is_integer = self._rows, self._is_integer
        terms = np.abs(self._slopes) * sizes[self._columns]
        seen = share * self._largest(terms * is_integer)
        is_hidden = terms < seen[rows]
        # Beside a continuous term that counts, a small one is no worse than in any other row.
        is_hidden &= is_integer | (self._largest(terms * ~is_integer) < seen)[rows]
        is_loosened = (
            is_hidden & np.isfinite(np.fmin(np.abs(self._lower), np.abs(self._upper)))[rows]
        ).any()
        self._replace(is_hidden)
        relative = np.abs(self._slopes) / self._scales()[rows]
        # A tangent's slope that should be 0 would take all force from a row with a free column.
        self._slopes[(relative <= NOISE) & np.isinf(self._ends[1] - self._ends[0])] = 0.0
        self._replace(relative < SMALLEST_ENTRY)
        return bool(is_loosened)

    def _replace(self, chosen: Mask) -> None:
        chosen = chosen & (self._slopes != 0)
        ends = [np.where(chosen, self._slopes * end, 0.0) for end in self._ends]
        self._lower -= self._by_row(np.maximum(*ends))
        self._upper -= self._by_row(np.minimum(*ends))
        self._slopes[chosen] = 0.0

    def _scales(self) -> Vector:
        """Return by row its largest continuous entry, or else its smallest, so that no M hides those."""
        continuous = self._largest(self._slopes * ~self._is_integer)
        inverse = self._largest(np.where(self._slopes != 0, 1 / self._slopes, 0.0))
        scales = np.where(continuous > 0, continuous, 1 / (inverse + (inverse == 0)))
        return power_of_two(np.maximum(scales, self._largest(self._slopes) / LARGEST_ENTRY))

    def scaled(self) -> Rows:
        scales, kept = self._scales(), self._slopes != 0
        slack = self._slack * (self._slack > UNSEEN * scales)
        lower, upper = (self._lower - slack) / scales, (self._upper + slack) / scales
        entries = self._rows[kept], self._columns[kept], (self._slopes / scales[self._rows])[kept]
        is_useful = (np.fmin(np.abs(lower), np.abs(upper)) < LARGEST_LIMIT) & (
            self._by_row(kept) > 0
        )
        return Rows(*entries, lower, upper).only(is_useful)
