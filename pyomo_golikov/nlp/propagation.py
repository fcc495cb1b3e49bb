"""Narrows the bounds by what the linear rows and the products imply."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.highs import Rows
from ..linalg.vectors import Indices, Mask, Vector, accumulate, clipped
from .terms import Terms

ROUNDS = 20  # Each round passes a bound on through one more row.
DOUBT = 1e-7  # Each row is loosened by this share of its terms, so that rounding cuts nothing off.
WHOLE = 1e-6  # A value this near to an integer counts as that integer.
WORTHWHILE = 1e-2  # Another round follows if a range has lost this share.
NO_PRODUCTS = np.zeros((3, 0), np.intp)


class Box(NamedTuple):
    """Bounds on the variables, or on the variables and the names."""

    lower: Vector
    upper: Vector

    def fixing(self, chosen: Mask, x: Vector) -> Box:
        """Return this box with the chosen variables held at x."""
        return Box(np.where(chosen, x, self.lower), np.where(chosen, x, self.upper))

    def near(self, x: Vector) -> Box:
        """Return this box with finite bounds. A missing one is put the size of x away from x."""
        reach, x = np.maximum(1.0, np.abs(x)), clipped(x, *self)
        lower = np.where(np.isfinite(self.lower), self.lower, x - reach)
        return Box(lower, np.where(np.isfinite(self.upper), self.upper, x + reach))


def padded(vector: Vector | Mask, size: int, value: float | bool) -> np.ndarray:
    return np.concatenate([vector, np.full(size - len(vector), value)])


class Propagator:
    def __init__(self, rows: Rows, integers: Mask, products: Indices = NO_PRODUCTS) -> None:
        """The three rows of `products` hold the columns of each product and of its two factors."""
        self._size, self._products = rows.matrix.shape[1], products
        self._integers = integers
        # Each finite side of a row becomes one inequality a'z <= b.
        limits = np.concatenate([rows.upper, -rows.lower])
        sides = sp.vstack([rows.matrix, -rows.matrix], "csr")[kept := np.isfinite(limits)].tocoo()
        self._rows, self._columns, self._slopes = (
            part[sides.data != 0] for part in (sides.row, sides.col, sides.data)
        )
        self._limits = limits[kept]

    @classmethod
    def of(cls, terms: Terms, integers: Mask) -> Propagator:
        products = np.array([terms.names, terms.first, terms.second])[:, terms.second >= 0]
        return cls(terms.rows, terms.integers(integers), products)

    def narrowed(self, box: Box) -> Box | None:
        """Return the bounds of the variables and names, or None if no point can lie in the box."""
        lower, upper = padded(box.lower, self._size, -np.inf), padded(box.upper, self._size, np.inf)
        for _ in range(ROUNDS):
            before = upper - lower, np.isinf(lower), np.isinf(upper)
            self._by_products(lower, upper)
            if not self._by_rows(lower, upper):
                return None
            lower[self._integers] = np.ceil(lower[self._integers] - WHOLE)
            upper[self._integers] = np.floor(upper[self._integers] + WHOLE)
            if (lower > upper)[self._integers].any():
                return None
            np.minimum(lower, upper, out=lower)
            is_bounded = (before[1] != np.isinf(lower)) | (before[2] != np.isinf(upper))
            if not (is_bounded | (upper - lower < (1 - WORTHWHILE) * before[0])).any():
                break
        return Box(lower, upper)

    def _by_products(self, lower: Vector, upper: Vector) -> None:
        names, first, second = self._products
        sides = lower, upper
        corners = np.array([a[first] * b[second] for a in sides for b in sides])
        corners[np.isnan(corners)] = 0.0  # This is 0 times an infinite bound.
        lower[names] = np.maximum(lower[names], corners.min(axis=0))
        upper[names] = np.minimum(upper[names], corners.max(axis=0))

    def _by_rows(self, lower: Vector, upper: Vector) -> bool:
        """Give each term what its row has to spare with the others at their least."""
        rows, columns, slopes, count = self._rows, self._columns, self._slopes, len(self._limits)
        least = slopes * np.where(slopes > 0, lower[columns], upper[columns])
        least[is_open := ~np.isfinite(least)] = 0.0
        doubt = DOUBT * (accumulate(rows, np.abs(least), count) + np.abs(self._limits))
        spare = self._limits - accumulate(rows, least, count) + doubt
        open_terms = accumulate(rows, is_open, count)
        if ((spare < 0) & (open_terms == 0)).any():
            return False
        bounds, is_known = (spare[rows] + least) / slopes, open_terms[rows] == is_open
        np.minimum.at(upper, columns[side := is_known & (slopes > 0)], bounds[side])
        np.maximum.at(lower, columns[side := is_known & (slopes < 0)], bounds[side])
        return True
