"""The terms that are one function of the table, of a single column."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...graph import intervals as iv
from ...graph.intervals import Range
from ...graph.kinds import Operation
from ...graph.operations import SQUARE
from ...graph.propagation import Box
from ...linalg.vectors import Indices, Mask, Vector
from ..functions import Functions

POINTS = 5  # The slopes of each curve are found at so many points at once.


@dataclass(frozen=True)
class Curves:
    """Each name is f(t), with the operand t = factor * argument + shift. The last axis goes by curve."""

    names: Indices
    arguments: Indices
    factors: Vector
    shifts: Vector
    exponents: Vector  # They only count for a power.
    groups: list[tuple[Operation, slice]]
    compile: Callable[[], Functions]

    def _by_group(self, t: Range) -> Iterator[tuple[Operation, Any, list[Range]]]:
        for operation, span in self.groups:
            args = [(t[0][..., span], t[1][..., span]), (self.exponents[span],) * 2]
            yield operation, (..., span), args[: operation.arity]

    @functools.cached_property
    def _domains(self) -> Range:
        ends = np.zeros((2, len(self.names)))
        for operation, own, args in self._by_group((ends[0], ends[1])):
            ends[0][own], ends[1][own] = operation.domain(*args).ends
        return ends[0], ends[1]

    @property
    def are_squares(self) -> Mask:
        """By curve, whether it is the square of its argument."""
        found = (self.factors == 1) & (self.shifts == 0)
        for operation, span in self.groups:
            found[span] &= operation is SQUARE
        return found

    def operands(self, z: Vector) -> Vector:
        return self.factors * z[self.arguments] + self.shifts

    def operands_in(self, box: Box) -> Range:
        """Return the range of each operand, as far as its function is defined."""
        return iv.inside(iv.between(*map(self.operands, box)), self._domains)

    def curvature(self, t: Range) -> Vector:
        """Return 1 where a function is convex on all of its range, -1 where it is concave, and else 0."""
        found = np.empty(t[0].shape)
        for operation, own, args in self._by_group(t):
            found[own] = operation.curvature(*args)
        return found

    def ranges(self, t: Range) -> Range:
        low, high = np.empty((2, *t[0].shape))
        for operation, own, args in self._by_group(t):
            low[own], high[own] = operation.range(*args)
        return iv.outwards((low, high))

    def values(self, t: Vector) -> Vector:
        found = np.empty(t.shape)
        for operation, own, args in self._by_group((t, t)):
            found[own] = operation.value(*(arg[0] for arg in args))
        return found

    @functools.cached_property
    def _functions(self) -> Functions:
        return self.compile()

    def with_slopes(self, t: Vector) -> tuple[Vector, Vector]:
        """Return the values and the slopes at `POINTS` operands for each curve."""
        at_t, slopes = self._functions.at(t.ravel()), np.zeros(t.size)
        slopes[self._functions.jacobian_rows] = at_t.strict_jacobian()
        return at_t.values.reshape(t.shape), slopes.reshape(t.shape)
