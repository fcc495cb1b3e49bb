"""Chooses the column in which a node is divided, and the place."""

from __future__ import annotations

import math

import numpy as np

from ...graph.propagation import WHOLE, Box
from ...linalg.vectors import Mask, Vector, accumulate
from .frontier import NO_BOUND, Division, Node
from .ledger import Ledger

FIRST_GAIN = 0.3  # A division of an untried column is expected to close this share of a node's gap.
LEAST_COST = 1e-6  # This keeps the product of two pseudo-costs from being 0.
NARROWEST = 1e-8  # A range is not divided below this share of its values.
NEAR_ZERO = 1e-4  # Values count as at least this share of the column's size.
FARTHEST = 1e10  # Nor is a range divided that begins so many sizes out, and has no end.
STRIDE = 10.0  # A range without an end is divided at so many times the size of the point.
WIDE = 1e4  # A range counts as no wider than so many sizes.
TOWARDS_MIDDLE = 0.5  # A range is divided at this share of the way from the point to its middle.
LOPSIDED = 0.1  # It is divided at 0 if both parts get this share of it.


class PseudoCosts:
    """By direction and variable, the mean rise of the objective for a move of 1 (Bénichou, 1971)."""

    def __init__(self, count: int) -> None:
        self._sums, self._counts = np.zeros((2, 2, count))

    def learn(self, column: int, move: float, rise: float) -> None:
        if abs(move) > WHOLE and math.isfinite(rise):
            self._sums[int(move > 0), column] += max(rise, 0.0) / abs(move)
            self._counts[int(move > 0), column] += 1

    def scores(self, x: Vector) -> Vector:
        """Return by variable the product of the rises that are expected in its two branches."""
        mean = self._sums.sum() / max(1.0, self._counts.sum()) or 1.0
        costs = np.where(self._counts, self._sums / self._counts, mean) / mean
        moves = np.array([x - np.floor(x), np.ceil(x) - x])
        return np.asarray(np.maximum(costs * moves, LEAST_COST * moves).prod(axis=0))


class Branching:
    """Each method returns the parts of a box, with the most promising first, or none if it has no column."""

    def __init__(self, ledger: Ledger, sizes: Vector) -> None:
        self._ledger, self._sizes, self._terms = ledger, sizes, ledger.terms
        self._is_whole = ledger.terms.integers(ledger.integers)
        self._gains, self._tries = np.zeros((2, len(sizes)))
        self._costs = PseudoCosts(len(ledger.integers))

    def learn(self, before: Node, after: Node) -> None:
        """Note by how much a division has raised the bound, or else the estimate."""
        if not before.division:
            return
        column, gap = before.division.column, self._ledger.points.value - before.bound
        rise = (
            after.bound - before.bound
            if after.bound > NO_BOUND
            else after.estimate - before.estimate
        )
        if column < len(self._ledger.integers):
            self._costs.learn(column, after.z[column] - before.z[column], rise)
        if 0 < gap < math.inf:
            self._gains[column] += min(1.0, rise / gap)
            self._tries[column] += 1

    def by_a_fraction(self, box: Box, z: Vector) -> list[Division]:
        ledger = self._ledger
        is_fractional = (ledger.fractions(z) > WHOLE) & ledger.open_in(box)
        if not is_fractional.any():
            return []
        scores = self._costs.scores(z[: len(is_fractional)])
        return self._divided(box, z, int(np.argmax(np.where(is_fractional, scores, -1.0))))

    def by_a_miss(self, box: Box, z: Vector, misses: Vector) -> list[Division]:
        """Divide an argument of the terms that their names miss most."""
        scores = self.blame(box, misses) * (FIRST_GAIN + self._gains) / (1 + self._tries)
        return self._divided(box, z, int(np.argmax(scores))) if scores.any() else []

    def blame(self, box: Box, misses: Vector) -> Vector:
        """Return by column the misses of its terms, weighted by how much of its range is left."""
        functions, implied = self._terms.functions, self._ledger.implied
        summed = accumulate(
            functions.jacobian_columns, misses[functions.jacobian_rows], len(box.lower)
        )
        widths = box.upper - box.lower
        first = np.minimum(implied.upper - implied.lower, WIDE * self._sizes)
        return np.where(
            self._may_divide(box), summed * np.sqrt(np.minimum(widths / first, WIDE)), 0.0
        )

    def by_an_integer(self, box: Box, z: Vector) -> list[Division]:
        """Divide an open integer, and first one that must never be fractional."""
        ledger = self._ledger
        is_open, held = ledger.open_in(box), ledger.problem.never_relaxed
        if not is_open.any():
            return []
        scores = 1 + ledger.random.random(len(is_open)) + (0 if held is None else 2 * held)
        return self._divided(box, z, int(np.argmax(scores * is_open)))

    def by_width(self, box: Box, z: Vector) -> list[Division]:
        """Divide the widest argument. Of those without a bound, that is the one that is furthest out."""
        shares = self.blame(box, self._terms.functions.nonlinear.astype(float))
        is_loose = self._terms.arguments & np.isinf(box.upper - box.lower)
        is_loose[len(self._ledger.integers) :] = False
        if is_loose.any():
            column = int(np.argmax(is_loose * (1 + self._distances(box))))
            return self._divided(box, z, column) if shares[column] else []
        shares[np.isinf(box.upper - box.lower)] = 0.0  # Such a name has a pole among its arguments.
        return self._divided(box, z, int(np.argmax(shares))) if shares.any() else []

    def _distances(self, box: Box) -> Vector:
        return np.maximum(np.maximum(box.lower, -box.upper), 0.0) / self._sizes

    def _may_divide(self, box: Box) -> Mask:
        widths, distances = box.upper - box.lower, self._distances(box)
        least = np.where(self._is_whole, 0.0, NARROWEST * self._sizes * (NEAR_ZERO + distances))
        return (widths > least) & (distances < FARTHEST)

    def _divided(self, box: Box, z: Vector, column: int) -> list[Division]:
        low, high = box.lower[column], box.upper[column]
        value = min(max(z[column], low), high)
        reach = STRIDE * max(abs(value), self._sizes[column])
        is_whole = self._is_whole[column]
        at = value
        if not (is_whole and value != round(value)):
            first, last = (
                (low if low > -math.inf else value - reach),
                (high if high < math.inf else value + reach),
            )
            at += TOWARDS_MIDDLE * ((first + last) / 2 - value)
            # Many functions turn, or have a pole, at 0.
            at = 0.0 if min(-first, last) > LOPSIDED * (last - first) else at
        below = min(math.floor(at), high - 1) if is_whole else at
        parts = [Division(column, low, below), Division(column, below + is_whole, high)]
        return parts if value <= below + is_whole / 2 else parts[::-1]
