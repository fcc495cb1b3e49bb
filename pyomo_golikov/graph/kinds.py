"""The kinds of operation, each with its rules for ranges, monotonicity and curvature.

Every method works on arrays, and takes one range for each operand. A rule need only hold at the points
where the operation is defined.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..linalg.vectors import Vector
from . import intervals as iv
from .intervals import EVERYTHING, INF, POSITIVE, Range

Function = Callable[..., Any]


class Domain(NamedTuple):
    """The values that the operand at `place` may take."""

    ends: Range = EVERYTHING
    has_ends: Any = True  # The ends themselves belong to it.
    has_pole: Any = False  # The value 0 is left out.
    place: int = 0


@dataclass(frozen=True, eq=False)
class Operation:
    """An operation of which only the value need be known. The other kinds add what they know."""

    name: str
    value: Function
    arity: int = 1  # It is 0 if any number of operands will do.
    # It gets the value and the operands, and returns the slopes, and then for each operand the second
    # derivative in it. Without it, the derivatives are those of Pyomo's `differentiate`.
    derivatives: Function | None = None
    gap: Function | None = None  # It gives the distance to the nearest kink or jump.
    piece: Function | None = None  # It numbers the smooth pieces between them.
    jumps: bool = False
    nl_code: int | None = None  # This is its number in an NL file.

    def domain(self, *args: Range) -> Domain:
        return Domain()

    def range(self, *args: Range) -> Range:
        return EVERYTHING

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        """Return by operand a range that holds all of its values that can give this result."""
        return list(args)

    def trends(self, *args: Range) -> list[Any]:
        """Return by operand 1 if the value never falls with it, -1 if it never rises, and else 0."""
        return [0.0] * len(args)

    def curvature(self, *args: Range) -> Any:
        """Return 1 where the operation is convex, -1 where it is concave, and else 0."""
        return 0.0


def _by_side(x: Range, left: Any, right: Any) -> Vector:
    """Return what holds on all of x, if `left` holds below 0 and `right` above it."""
    return np.where(x[0] >= 0, right, np.where(x[1] <= 0, left, left * (left == right)))


@dataclass(frozen=True, eq=False)
class UnaryFunction(Operation):
    """A function of one operand that is monotonic, or is even and rises above 0."""

    inverse: Function = np.positive
    trend: tuple[int, int] = 1, 1  # This pair and the next hold below 0 and above it.
    bend: tuple[int, int] = 0, 0
    defined: Domain = Domain()
    exponent: float | None = None  # Its magnitude is this power of the operand's magnitude.
    is_log_convex: bool = False
    is_logarithm: bool = False

    def domain(self, *args: Range) -> Domain:
        return self.defined

    def range(self, *args: Range) -> Range:
        is_even = self.trend[0] != self.trend[1]
        x = iv.magnitude(args[0]) if is_even else iv.inside(args[0], self.defined.ends)
        return self.value(x[self.trend[1] < 0]), self.value(x[self.trend[1] > 0])

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        ends = iv.between(*map(self.inverse, iv.inside(result, self.range(EVERYTHING))))
        # A step is 1 wide, and the inverse of a function near its limit is infinite or undefined.
        x = iv.common(iv.outwards(ends, least=float(self.jumps)), self.defined.ends)
        if self.trend[0] != self.trend[1]:
            x = iv.hull(iv.common(x, args[0]), iv.common(iv.negative(x), args[0]))
        return [x]

    def trends(self, *args: Range) -> list[Any]:
        return [_by_side(args[0], *self.trend)]

    def curvature(self, *args: Range) -> Any:
        return _by_side(args[0], *self.bend)


def _branch(x: Range, start: float) -> tuple[Vector, Vector]:
    """Return how many steps of π from `start` the ends of x lie, with any doubt counted outwards."""
    turns = iv.outwards(((x[0] - start) / math.pi, (x[1] - start) / math.pi), least=iv.ROUNDING)
    return np.floor(turns[0]), np.floor(turns[1])


@dataclass(frozen=True, eq=False)
class Wave(Operation):
    """This is cos(x - crest)."""

    crest: float = 0.0

    def range(self, *args: Range) -> Range:
        first, last = _branch(args[0], self.crest)
        low, high = iv.between(*map(self.value, args[0]))
        has_both, has_one = ~(last - first < 2), last > first
        has_trough, has_crest = (has_both | (has_one & (last % 2 == k)) for k in (1, 0))
        return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        first, last = _branch(args[0], self.crest)
        angles = (np.arccos((-1.0) ** first * end) for end in iv.inside(result, iv.UNIT))
        ends = iv.between(*(self.crest + first * math.pi + angle for angle in angles))
        return [iv.where(first == last, iv.outwards(ends, least=math.pi * iv.ROUNDING), args[0])]

    def trends(self, *args: Range) -> list[Any]:
        first, last = _branch(args[0], self.crest)
        return [np.where(first == last, -((-1.0) ** first), 0.0)]

    def curvature(self, *args: Range) -> Any:
        return -iv.sign(self.range(*args))


class Tangent(Operation):
    def range(self, *args: Range) -> Range:
        return iv.where(self.trends(*args)[0], iv.between(*map(np.tan, args[0])), EVERYTHING)

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        first, last = _branch(args[0], -math.pi / 2)
        ends = iv.between(*(first * math.pi + np.arctan(end) for end in result))
        return [iv.where(first == last, iv.outwards(ends), args[0])]

    def trends(self, *args: Range) -> list[Any]:
        return [1.0 * np.equal(*_branch(args[0], -math.pi / 2))]

    def curvature(self, *args: Range) -> Any:
        return iv.sign(self.range(*args))


class Product(Operation):
    def range(self, *args: Range) -> Range:
        return iv.product(*args)

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        others: Any = np.array(args[::-1]).swapaxes(0, 1)
        return list(zip(*iv.outwards(iv.other_factor(result, tuple(others))), strict=True))

    def trends(self, *args: Range) -> list[Any]:
        return [iv.sign(other) for other in args[::-1]]


class Quotient(Operation):
    def domain(self, *args: Range) -> Domain:
        return Domain(has_pole=True, place=1)

    def range(self, *args: Range) -> Range:
        return iv.quotient(*args)

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        found = iv.product(result, args[1]), iv.other_factor(args[0], result)
        return [iv.outwards(ends) for ends in found]

    def trends(self, *args: Range) -> list[Any]:
        return [iv.sign(args[1]), -iv.sign(args[0]) * np.abs(iv.sign(args[1]))]


def fixed(exponent: Range) -> Vector:
    """Return the value of an exponent, or NaN where it can vary."""
    return np.where(exponent[0] == exponent[1], exponent[0], np.nan)


class Power(Operation):
    """A negative base has the power of its magnitude, times (-1)^k for a whole exponent k."""

    def domain(self, *args: Range) -> Domain:
        is_whole = (k := fixed(args[1])) % 1 == 0
        return Domain(iv.where(is_whole, EVERYTHING, POSITIVE), k > 0, k < 0)

    def range(self, *args: Range) -> Range:
        def on(side: Range) -> Range:
            return iv.between(*(np.abs(x) ** y for x in iv.inside(side, POSITIVE) for y in args[1]))

        above = on(base := args[0])
        if not np.any(base[0] < 0):
            return above
        below, k = on(iv.negative(base)), fixed(args[1])
        below = iv.where(k % 2 == 0, below, (-below[1], np.where(k == k, -below[0], below[1])))
        is_below = (base[0] < 0) & ~(k % 1 > 0)
        return iv.where(is_below, iv.where(base[1] < 0, below, iv.hull(above, below)), above)

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        base, k = args[0], fixed(args[1])

        def root(power: Range) -> Range:
            ends = iv.between(*(np.abs(end) ** (1 / k) for end in iv.inside(power, POSITIVE)))
            # The rounding of 1/k is magnified by the logarithm of the root, which is below 745.
            return iv.where(power[1] < 0, (INF, -INF), iv.outwards(ends, 100 * iv.ROUNDING))

        found = iv.common(root(result), base)
        if np.any(base[0] < 0):
            below = iv.negative(root(iv.where(k % 2 == 0, result, iv.negative(result))))
            found = iv.hull(found, iv.where(k % 1 == 0, iv.common(below, base), (INF, -INF)))
        return [iv.where(np.abs(k) > 0, found, base), args[1]]

    def trends(self, *args: Range) -> list[Any]:
        k = fixed(args[1])
        return [self._on(args[0], k, np.sign(k), -1), 0.0]

    def curvature(self, *args: Range) -> Any:
        k = fixed(args[1])
        return self._on(args[0], k, np.sign(k * (k - 1)), 1)

    def _on(self, base: Range, k: Vector, right: Vector, if_even: int) -> Vector:
        """Return the sign of a derivative on all of the base, given its sign above 0."""
        left = right * np.where(k % 1 > 0, 1, np.where(k % 2 == 0, if_even, -if_even))
        has_pole = (k < 0) & (k % 1 == 0) & (iv.sign(base) == 0)
        return np.where(has_pole | np.isnan(k), 0.0, _by_side(base, left, right))


@dataclass(frozen=True, eq=False)
class Extreme(Operation):
    side: int = 1  # It is 1 for the largest operand, and -1 for the least.

    def range(self, *args: Range) -> Range:
        return self.value(*(arg[0] for arg in args)), self.value(*(arg[1] for arg in args))

    def inverse_range(self, result: Range, *args: Range) -> list[Range]:
        return [(-INF, result[1]) if self.side > 0 else (result[0], INF)] * len(args)

    def trends(self, *args: Range) -> list[Any]:
        return [1.0] * len(args)

    def curvature(self, *args: Range) -> Any:
        return self.side


@dataclass(frozen=True, eq=False)
class Comparison(Operation):
    """It is 1 if each of the `tests` holds between one operand and the next, and else 0."""

    tests: tuple[Function, ...] = ()

    def range(self, *args: Range) -> Range:
        must, may = True, True
        for test, (a, b) in zip(self.tests, itertools.pairwise(args), strict=True):
            # The operands may be as far apart as their ends allow, or equal where they overlap.
            first, last = test(a[0], b[1]), test(a[1], b[0])
            between = np.where((a[0] <= b[1]) & (b[0] <= a[1]), test(0, 0), first)
            must, may = must & first & last & between, may & (first | last | between)
        return 1.0 * must, 1.0 * may


class Branch(Operation):
    """Its operands are a condition and two values, of which only the chosen one need be defined."""

    def range(self, *args: Range) -> Range:
        low, high = args[0]
        either = iv.where((low == 0) & (high == 0), args[2], iv.hull(args[1], args[2]))
        return iv.where((low > 0) | (high < 0), args[1], either)

    def trends(self, *args: Range) -> list[Any]:
        return [0.0, 1.0, 1.0]
