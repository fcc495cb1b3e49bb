"""Passes ranges forwards and backwards through a graph, a layer at a time.

This is the algorithm HC4 of Benhamou, Goualard, Granvilliers and Puget (1999). All bounds stand in one
vector of lower bounds: first those of the nodes, and then those of their negatives.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.vectors import EPS, TINY, Indices, Mask, Vector, accumulate, clipped
from . import intervals as iv
from .graph import ONE, SUM, Graph, Group, Scaled
from .intervals import INF, ROUNDING, Range
from .operations import BRANCH

ROUNDS = 20  # Each round passes a bound on through one more row.
WHOLE = 1e-6  # A value this near to an integer counts as that integer.
WORTHWHILE = 1e-2  # Another round follows if a range has lost this share.


class Box(NamedTuple):
    """Bounds on the variables, or on the variables and the names."""

    lower: Vector
    upper: Vector

    def fixing(self, chosen: Mask, x: Vector) -> Box:
        """Return this box with the chosen variables held at x."""
        return Box(np.where(chosen, x, self.lower), np.where(chosen, x, self.upper))

    def padded(self, size: int) -> Box:
        return Box(padded(self.lower, size, -INF), padded(self.upper, size, INF))

    def near(self, x: Vector) -> Box:
        """Return this box with finite bounds. A missing one is put the size of x away from x."""
        reach, x = np.maximum(1.0, np.abs(x)), clipped(x, *self)
        lower = np.where(np.isfinite(self.lower), self.lower, x - reach)
        return Box(lower, np.where(np.isfinite(self.upper), self.upper, x + reach))


def padded(vector: Vector | Indices | Mask, size: int, value: float | bool) -> np.ndarray:
    return np.concatenate([vector, np.full(size - len(vector), value)])


class _Ends:
    """Reads and narrows the lower bounds of some multiples of nodes, and then of their negatives."""

    def __init__(self, expressions: Scaled, size: int, rounding: float) -> None:
        nodes, weights = expressions
        self._own, turned = nodes + size * (weights < 0), nodes + size * (weights >= 0)
        self._places, self._sizes = (
            np.concatenate([self._own, turned]),
            np.abs([weights, weights]).ravel(),
        )
        # A number stays exact, since an exponent must still be seen to be whole.
        is_exact = (np.abs(weights) == 1) | (nodes == ONE)
        self._rounding = (
            None if is_exact.all() else rounding * ~np.concatenate([is_exact, is_exact])
        )

    def _lowered(self, ends: Vector) -> Vector:
        return np.fmax(
            ends if self._rounding is None else ends - self._rounding * np.abs(ends), -INF
        )

    def read(self, bounds: Vector) -> Vector:
        return self._lowered(self._sizes * bounds[self._places])

    def range(self, bounds: Vector) -> Range:
        ends = self.read(bounds)
        return ends[: len(self._own)], -ends[len(self._own) :]

    def narrow(self, bounds: Vector, ends: Vector) -> None:
        np.maximum.at(bounds, self._places, self._lowered(ends / self._sizes))


def _both(ends: Range, count: int) -> Vector:
    found = np.empty(2 * count)
    found[:count], found[count:] = ends[0], -ends[1]
    return found


def _turned(ends: Vector) -> Vector:
    return np.concatenate([ends[len(ends) // 2 :], ends[: len(ends) // 2]])


class _Step:
    """The rules of the table, for one group."""

    def __init__(self, group: Group, size: int, doubt: float) -> None:
        self.group, self._rounding = group, min(doubt, ROUNDING)
        self._own = np.concatenate([group.nodes, group.nodes + size])
        self._operands = _Ends(group.edges.terms, size, self._rounding)

    def forward(self, bounds: Vector) -> None:
        self._args = list(zip(*map(self.group.split, self._operands.range(bounds)), strict=True))
        found = iv.outwards(self.group.operation.range(*self._args), self._rounding)
        bounds[self._own] = np.maximum(bounds[self._own], _both(found, len(self.group.nodes)))

    def backward(self, bounds: Vector, is_needed: Mask) -> None:
        low, turned = bounds[self._own].reshape(2, -1)
        # The result is widened a little further, in case it has underflowed.
        result = iv.outwards((low, -turned), self._rounding, TINY * bool(self._rounding))
        ends = np.empty((2, len(low), len(self._args)))
        for k, found in enumerate(self.group.operation.inverse_range(result, *self._args)):
            ends[0, :, k], ends[1, :, k] = found[0], -found[1]
        ends[:, ~is_needed[self.group.nodes]] = -INF
        self._operands.narrow(bounds, ends.ravel())


class _SumStep(_Step):
    def __init__(self, group: Group, size: int, doubt: float, is_output: Mask) -> None:
        super().__init__(group, size, doubt)
        owners = group.edges.owners
        self._rows = np.concatenate([owners, owners + len(group.nodes)])
        counts, is_output = np.bincount(self._rows), np.tile(is_output[group.nodes], 2)
        self._doubt = np.where(is_output, doubt, self._rounding) + EPS * counts * bool(doubt)
        # Two terms round only once, by a share of their sum. So 1 - x ends at 0, and not beyond a pole.
        is_pair = (counts == 2) & ~is_output
        self._pairs = is_pair if is_pair.any() else None

    def forward(self, bounds: Vector) -> None:
        rows, count, terms = self._rows, len(self._own), self._operands.read(bounds)
        terms[is_open := ~np.isfinite(terms)] = 0.0
        total, open_terms = accumulate(rows, terms, count), accumulate(rows, is_open, count)
        own = least = total - self._doubt * accumulate(rows, np.abs(terms), count)
        if self._pairs is not None:
            own = np.where(self._pairs, total - self._doubt * np.abs(total), least)
        bounds[self._own] = np.fmax(bounds[self._own], np.where(open_terms, -INF, own))
        self._others = np.where(open_terms[rows] == is_open, least[rows] - terms, -INF)

    def backward(self, bounds: Vector, is_needed: Mask) -> None:
        """Give each term what its sum has to spare with the others at their least."""
        turned = _turned(bounds[self._own])
        spare = (turned - self._doubt * np.abs(turned))[self._rows] + self._others
        self._operands.narrow(bounds, _turned(spare))


class Propagator:
    """The ranges hold every value at any point where the outputs are defined and within `limits`.

    `columns` are the leaves that a box bounds. Each output is loosened by the share `doubt` of its terms.
    With a `doubt` of 0 nothing is rounded, which serves to tell signs but proves nothing.
    """

    def __init__(self, graph: Graph, columns: Indices, doubt: float = ROUNDING) -> None:
        self._graph, self._columns, size = (
            graph,
            np.concatenate([columns, columns + graph.size]),
            graph.size,
        )
        is_output = np.zeros(size, bool)
        is_output[graph.outputs.nodes] = True
        self._steps = [
            _SumStep(g, size, doubt, is_output) if g.operation is SUM else _Step(g, size, doubt)
            for g in graph.groups
        ]
        self._outputs = _Ends(graph.outputs, size, min(doubt, ROUNDING))
        self._doubt, self._is_needed = doubt, np.ones(size, bool)
        self.groups_done = 0  # So many groups have been passed forwards, which measures the work.
        if BRANCH in graph.operations:  # What lies in a branch confines nothing.
            self._is_needed = graph.reached(graph.outputs.nodes, BRANCH)

    def _first(self, box: Box) -> Vector:
        bounds = np.full(2 * self._graph.size, -INF)
        bounds[ONE], bounds[ONE + self._graph.size] = 1.0, -1.0
        bounds[self._columns] = np.concatenate([box.lower, -box.upper])
        return bounds

    def _forward(self, bounds: Vector) -> Vector:
        self.groups_done += len(self._steps)
        for step in self._steps:
            step.forward(bounds)
        return bounds

    def of_nodes(self, box: Box) -> Range:
        """Return the range of each node within the box."""
        low, turned = self._forward(self._first(box)).reshape(2, -1)
        return low, -turned

    def of_outputs(self, box: Box) -> Range:
        ends = self._outputs.range(self._forward(self._first(box)))
        return iv.where(self._graph.outputs.weights == 0, (0.0, 0.0), ends)

    def narrowed(
        self,
        box: Box,
        limits: Range,
        integers: Mask | None = None,
        rounds: int = ROUNDS,
        worthwhile: float = WORTHWHILE,
    ) -> Box | None:
        """Return the part of the box in which the outputs can meet their limits, or None if they cannot."""
        bounds, columns, size = self._first(box), self._columns, self._graph.size
        whole = columns[:0] if integers is None else columns[np.concatenate([integers, integers])]
        limits = iv.outwards(limits, self._doubt)
        self._outputs.narrow(bounds, np.concatenate([limits[0], -limits[1]]))
        for _ in range(rounds):
            before = bounds[columns]
            self._forward(bounds)
            for step in reversed(self._steps):
                step.backward(bounds, self._is_needed)
            bounds[whole] = np.ceil(bounds[whole] - WHOLE)
            if ((bounds[:size] > -bounds[size:]) & self._is_needed).any():
                return None
            gains, widths = bounds[columns] - before, -before - _turned(before)
            if not ((gains > 0) & ~(gains < worthwhile * widths)).any():
                break
        lower, turned = bounds[columns].reshape(2, -1)
        return Box(lower + 0.0, 0.0 - turned)
