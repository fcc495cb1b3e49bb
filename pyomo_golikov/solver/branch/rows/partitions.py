"""Breakpoints in the ranges of some arguments, between which a master has estimators of its own.

An argument x is a weighted mean of two neighbouring breakpoints. A curve of x lies on one side of the
same mean of its values there, and a product x y is a mean of the four corners around it. So the master
is exact at each breakpoint, and everywhere for an integer that has all of its values among them.
"""

from __future__ import annotations

import collections
from typing import Any, NamedTuple

import numpy as np

from ....graph.intervals import INF, ROUNDING
from ....graph.propagation import Box
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import Indices, Mask, Vector
from ....nlp.search.terms import Terms

MOST_VALUES = 40  # An integer with so few values gets all of them as breakpoints.
MOST_POINTS = 1000  # With more breakpoints than this, a master would take too long.
MISSED = 1e-6  # A name that misses its term by this share of its size calls for a breakpoint.
APART = 1e-4  # Breakpoints keep this share of the range between them.


class Extension(NamedTuple):
    """Further rows, with further columns that lie between 0 and 1."""

    rows: Rows
    integers: Mask


class Partitions:
    def __init__(self, terms: Terms, integers: Mask) -> None:
        self._terms, self._integers = terms, terms.integers(integers)
        self._points: dict[int, list[float]] = collections.defaultdict(list)  # They go by column.
        self._uses = np.bincount(terms.products[1:].ravel(), minlength=len(terms.columns))

    def refine(self, z: Vector, box: Box, sizes: Vector) -> bool:
        """Add a breakpoint at z for each term that it misses, and return whether any is new."""
        terms, curves, widths = self._terms, self._terms.curves, box.upper - box.lower
        misses = np.zeros(len(z))
        misses[terms.names] = terms.functions.at(z).values - z[terms.names]
        is_missed = np.abs(misses) > MISSED * np.maximum(sizes, np.abs(z))
        (w, a, b), bends = terms.products, curves.curvature(curves.operands_in(box))
        is_listed = self._is_listed(box)[curves.arguments]
        is_wanted = is_missed[curves.names] & ((bends * misses[curves.names] < 0) | is_listed)
        factors = self._divided_factors(box)[is_missed[w] & np.isfinite(widths[a] + widths[b])]
        is_new = False
        for column in np.union1d(factors, curves.arguments[is_wanted]).tolist():
            known = (
                self._breakpoints(column, box)
                if column in self._points
                else np.array(box)[:, column]
            )
            if np.abs(known - z[column]).min() > APART * widths[column]:
                self._points[column].append(z[column])
                is_new = True
        return is_new and sum(len(self._breakpoints(k, box)) for k in self._points) <= MOST_POINTS

    def _is_listed(self, box: Box) -> Mask:
        return self._integers & (box.upper - box.lower < MOST_VALUES)

    def _divided_factors(self, box: Box) -> Indices:
        """Return by product the factor to divide: the integer with fewer values, or the one in more terms."""
        (_, a, b), widths = self._terms.products, box.upper - box.lower
        ranks = np.where(self._is_listed(box), widths, MOST_VALUES + 1 / (1 + self._uses))
        return np.where(ranks[a] <= ranks[b], a, b)

    def _breakpoints(self, column: int, box: Box) -> Vector:
        low, high = box.lower[column], box.upper[column]
        if self._integers[column] and high - low < MOST_VALUES:
            return np.arange(np.floor(low), np.ceil(high) + 1)
        return np.unique(np.clip([low, *self._points[column], high], low, high))

    def extension(self, box: Box) -> Extension | None:
        """Return the further columns and rows for a master within this box."""
        rows, curves, (w, a, b) = _Writer(len(box.lower)), self._terms.curves, self._terms.products
        factors, is_listed = self._divided_factors(box), self._is_listed(box)
        bends = curves.curvature(curves.operands_in(box))
        for x in self._points:
            t = self._breakpoints(x, box)
            weights = rows.weights(x, t, bool(is_listed[x]))
            for name, y in zip(w[factors == x], (a + b - x)[factors == x], strict=True):
                low, width = box.lower[y], box.upper[y] - box.lower[y]
                if 0 < width < INF:
                    # This much of each weight has y at its upper end.
                    high = rows.columns(len(t), False)
                    rows.add(np.array([high, weights]).T, [1.0, -1.0], -INF, 0.0)
                    rows.add([[y, *high]], [1.0, *np.full(len(t), -width)], low, low)
                    rows.add([[name, x, *high]], [1.0, -low, *(-width * t)], 0.0, 0.0)
            if len(own := np.flatnonzero(curves.arguments == x)):
                table = curves.values(curves.factors * t[:, None] + curves.shifts)
            for k in own:
                if np.isfinite(values := table[:, k]).all():
                    slack, side = (
                        ROUNDING * np.abs(values).max(),
                        0 if is_listed[x] else bends[k] or np.nan,
                    )
                    limits = (-slack if side <= 0 else -INF), (slack if side >= 0 else INF)
                    rows.add([[curves.names[k], *weights]], [1.0, *-values], *limits)
        return (
            Extension(Rows.joined(rows.parts), np.array(rows.are_whole)) if self._points else None
        )


class _Writer:
    """Collects rows, and further columns that lie between 0 and 1."""

    def __init__(self, first: int) -> None:
        self._first, self.parts = first, [NO_ROWS]
        self.are_whole: list[bool] = []

    def columns(self, count: int, are_whole: bool) -> Indices:
        self.are_whole += [are_whole] * count
        return self._first + np.arange(len(self.are_whole) - count, len(self.are_whole))

    def add(self, columns: Any, slopes: Any, lower: float, upper: float) -> None:
        """Add a row for each line of the table `columns`. All have the same slopes."""
        (count, length), places = np.shape(columns), np.ravel(columns)
        limits = np.full(count, lower), np.full(count, upper)
        self.parts.append(
            Rows(np.arange(count).repeat(length), places, np.tile(slopes, count), *limits)
        )

    def weights(self, x: int, t: Vector, is_listed: bool) -> Indices:
        """Return the weights of the breakpoints t of column x, of which only two neighbours may be used."""
        weights = self.columns(len(t), is_listed)
        self.add([weights], np.ones(len(t)), 1.0, 1.0)
        self.add([[x, *weights]], [1.0, *(t[0] - t)], t[0], t[0])
        for k in range(1, 0 if is_listed else len(t) - 1):
            (is_beyond,) = self.columns(1, True)
            self.add([[is_beyond, *weights[k:]]], [-1.0, *np.ones(len(t) - k)], 0.0, INF)
            self.add([[is_beyond, *weights[k + 1 :]]], [-1.0, *np.ones(len(t) - k - 1)], -INF, 0.0)
        return weights
