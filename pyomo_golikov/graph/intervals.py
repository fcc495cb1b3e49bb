"""Arithmetic on arrays of ranges (Moore, "Interval Analysis", 1966). Only `outwards` rounds."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..linalg.vectors import EPS, Vector

INF = np.inf
ROUNDING = 8 * EPS  # No function of NumPy is off by more than this share of its value.

Range = tuple[Any, Any]  # These are the lower and the upper ends. It is empty if they cross.
EVERYTHING, POSITIVE, UNIT = (-INF, INF), (0.0, INF), (-1.0, 1.0)


def outwards(a: Range, share: float = ROUNDING, least: float = 0.0) -> Range:
    """Move each end outwards by a share of itself, and by `least`. An undefined end is infinite."""
    low, high = a[0] - share * np.abs(a[0]) - least, a[1] + share * np.abs(a[1]) + least
    return np.fmax(low, -INF), np.fmin(high, INF)


def between(*ends: Any) -> Range:
    return functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends)


def negative(a: Range) -> Range:
    return -a[1], -a[0]


def common(a: Range, b: Range) -> Range:
    return np.maximum(a[0], b[0]), np.minimum(a[1], b[1])


def inside(a: Range, b: Range) -> Range:
    """Return the part of `a` that lies in `b`, or the nearest end of `b` if there is none."""
    return np.minimum(np.maximum(a[0], b[0]), b[1]), np.maximum(np.minimum(a[1], b[1]), b[0])


def where(is_first: Any, a: Range, b: Range) -> Range:
    return np.where(is_first, a[0], b[0]), np.where(is_first, a[1], b[1])


def hull(a: Range, b: Range) -> Range:
    """Return the least range that holds both. Either may be empty."""
    a, b = where(a[0] > a[1], b, a), where(b[0] > b[1], a, b)
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def magnitude(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def sign(a: Range) -> Vector:
    """Return 1 where the range has no negative value, -1 where it has no positive one, and else 0."""
    return np.where(a[0] >= 0, 1.0, -1.0 * (a[1] <= 0))


def times(a: Any, b: Any) -> Vector:
    """Return the product, which is 0 if a factor is 0, even if the other is infinite or undefined."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def product(a: Range, b: Range) -> Range:
    corners = np.array([x * y for x in a for y in b])
    corners[np.isnan(corners)] = 0.0  # This is 0 times an infinite end.
    return corners.min(axis=0), corners.max(axis=0)


def quotient(a: Range, b: Range) -> Range:
    """Return the range of a/b, wherever b is not 0."""
    side = np.sign(np.sign(b[0]) + np.sign(b[1]))
    return product(a, where(side, (side / np.abs(b[1]), side / np.abs(b[0])), EVERYTHING))


def other_factor(result: Range, factor: Range) -> Range:
    """Return the range of x in x * factor = result. Where both can be 0, x can be anything."""
    is_free = (np.maximum(result[0], factor[0]) <= 0) & (np.minimum(result[1], factor[1]) >= 0)
    return where(is_free, EVERYTHING, quotient(result, factor))
