"""Linear rows that confine each product and each curve within a box. They tighten as the box shrinks.

Each row is side * (name - slopes @ arguments) >= side * offset. There are always the same rows in the
same order, so that a basis carries over from box to box. One that cannot be stated has no limit.
"""

from __future__ import annotations

import numpy as np

from ....graph.intervals import INF, ROUNDING, Range
from ....graph.propagation import Box
from ....linalg.rows import Rows
from ....linalg.vectors import Vector, clipped
from ....nlp.search.curves import POINTS, Curves
from ....nlp.search.terms import Terms

CORNERS = np.array([1.0, -1.0, -1.0, 1.0])[:, None]  # These are the sides of McCormick's rows.
LINES = POINTS + 1  # A curve has so many rows.
TANGENTS = np.append(np.ones(POINTS), -1.0)[:, None]  # Its secant lies on the other side.
BOTH_SIDES = np.repeat([1.0, -1.0], LINES // 2)[:, None]
PIECES = np.linspace(0, 1, 65)[:, None]  # A curve that bends both ways is enclosed piece by piece.
REACH = 10.0  # Towards a missing bound, tangents go out to so many times the operand's size.
STEEPEST = 1e10  # A row is left out if it is so steep that HiGHS could not see its name.


class Estimators:
    def __init__(self, terms: Terms) -> None:
        self._products, self._curves = products, curves = terms.products, terms.curves
        pairs = np.array([curves.names, curves.arguments])
        self._columns = np.concatenate(
            [np.tile(products.T.ravel(), len(CORNERS)), np.tile(pairs.T.ravel(), LINES)]
        )
        lengths = np.repeat([3, 2], [len(CORNERS) * products.shape[1], LINES * pairs.shape[1]])
        self._owners = np.arange(len(lengths)).repeat(lengths)
        self.names = self._columns[lengths.cumsum() - lengths]  # By row, this is what it confines.
        self._no_limits = np.full(len(lengths), INF)

    def rows(self, box: Box, z: Vector, units: Vector) -> Rows:
        """Return the rows for a box. The tangents are taken around z."""
        slopes, lower = self._of_products(box)
        if len(self._curves.names):
            more = _of_curves(self._curves, box, z)
            slopes, lower = np.concatenate([slopes, more[0]]), np.concatenate([lower, more[1]])
        rows = Rows(self._owners, self._columns, slopes, lower, self._no_limits)
        is_stated = rows.terms_at(units * (box.lower < box.upper)) < STEEPEST * units[self.names]
        is_stated &= np.isfinite(lower)
        slopes[~is_stated[self._owners]], lower[~is_stated] = 0.0, -INF
        return rows

    def _of_products(self, box: Box) -> tuple[Vector, Vector]:
        """Return McCormick's rows for w = a b, which say that (a - end)(b - end) keeps its sign."""
        (_, a, b), ends = self._products, np.array(box)
        at_a, at_b = ends[:, a][[0, 0, 1, 1]], ends[:, b][[0, 1, 0, 1]]
        slopes, corners = np.empty((*at_a.shape, 3)), at_a * at_b
        slopes[..., 0], slopes[..., 1], slopes[..., 2] = CORNERS, -CORNERS * at_b, -CORNERS * at_a
        return slopes.ravel(), (-CORNERS * corners - ROUNDING * np.abs(corners)).ravel()


def _of_curves(curves: Curves, box: Box, z: Vector) -> tuple[Vector, Vector]:
    t = low, high = curves.operands_in(box)
    bends, middle = curves.curvature(t), clipped(curves.operands(z), low, high)
    reach = REACH * np.maximum(1.0, np.abs(middle))
    first, last = (
        np.where(low > -INF, low, middle - reach),
        np.where(high < INF, high, middle + reach),
    )
    points = np.array([first, (first + middle) / 2, middle, (middle + last) / 2, last])
    values, tangents = curves.with_slopes(points)
    secant = np.where(high > low, (values[-1] - values[0]) / (high - low), 0.0)
    sides, slopes = TANGENTS * bends, np.concatenate([tangents, [secant]])
    # Whatever rounding has done to the secant's slope, it holds once it clears both ends.
    ends = _cleared(-bends, secant, np.array(t), values[[0, -1]]).min(axis=0)
    offsets = np.concatenate([_cleared(bends, tangents, points, values), [ends]])
    if (is_mixed := bends == 0).any():
        enclosing = BOTH_SIDES, *_by_pieces(curves, t)
        sides, slopes, offsets = (
            np.where(is_mixed, new, old)
            for new, old in zip(enclosing, (sides, slopes, offsets), strict=True)
        )
    entries, shifted = np.empty((*slopes.shape, 2)), sides * slopes * curves.shifts
    entries[..., 0], entries[..., 1] = sides, -sides * slopes * curves.factors
    return entries.ravel(), (offsets + shifted - ROUNDING * np.abs(shifted)).ravel()


def _cleared(side: Vector, slope: Vector, t: Vector, value: Vector) -> Vector:
    """Return side * (value - slope * t), rounded downwards."""
    return side * (value - slope * t) - 2 * ROUNDING * (np.abs(value) + np.abs(slope * t))


def _by_pieces(curves: Curves, t: Range) -> tuple[Vector, Vector]:
    """Return the slopes and offsets of three lines below each curve, and of three above it.

    The range over each piece encloses the curve, so a line holds if it clears all those boxes. One
    line has the slope of the chord, and the others are the steepest that leave from the two ends.
    """
    points = t[0] + PIECES * (t[1] - t[0])
    points[-1] = t[1]
    heights = np.array(curves.ranges((points[:-1], points[1:])))
    sides, middles = np.array([1.0, -1.0])[:, None, None], (points[:-1] + points[1:]) / 2
    turned = sides * heights
    from_first = ((turned[:, 1:] - turned[:, :1]) / (middles[1:] - middles[0])).min(axis=1)
    to_last = ((turned[:, -1:] - turned[:, :-1]) / (middles[-1] - middles[:-1])).max(axis=1)
    chords = (turned[:, -1] - turned[:, 0]) / (middles[-1] - middles[0])
    slopes = sides * np.stack([from_first, chords, to_last], axis=1)
    offsets = np.minimum(
        *(
            _cleared(sides[..., None], slopes[:, :, None], ends, heights[:, None]).min(axis=2)
            for ends in (points[:-1], points[1:])
        )
    )
    return slopes.reshape(LINES, -1), offsets.reshape(LINES, -1)
