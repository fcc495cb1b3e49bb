"""Shares the work of a search out among its parts, and says when it has gone on for long enough."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .ledger import Ledger

# A search may end once it has done the work of so many Newton steps without a gain, times the option
# `starts`. That takes about two seconds on a small model.
PATIENCE = 3000
INTEGER_PATIENCE = 150  # Each integer adds so much to that.
CHOICE_PATIENCE = 60  # If every choice of the disjuncts has been tried, each only counts so much.
GAP_GAIN = 0.05  # It is a gain if the gap loses this share.
# The leading proof gets so many times the work of a heuristic.
LEAST_WEIGHT, MOST_WEIGHT = 3.0, 30.0
SECOND_SHARE = 0.15  # The other proof gets this share of that.
MOST_FINDS = 10  # So many better points count for the weight of a part.
FAVOUR = 6  # A favoured part begins as if it had found so many.
# A heuristic begins as if it had had this much work, so an easy proof needs none.
HEAD_START = 50.0

Part = Callable[[], bool]  # It takes one turn, and returns False if it has nothing more to offer.


class Turns:
    """The next turn goes to the part that has had the least work for its weight."""

    def __init__(
        self, ledger: Ledger, favoured: list[Part], first: list[Part], later: list[Part]
    ) -> None:
        self._ledger = ledger
        self._work = dict.fromkeys(favoured + first, 0.0) | dict.fromkeys(later, HEAD_START)
        # Each better point adds 1 to its finder's weight.
        self._finds = dict.fromkeys(self._work, 0) | dict.fromkeys(favoured, FAVOUR)
        self._last_gain = ledger.work  # So much work had been done at the last gain.
        self._last_gap = math.inf

    def has(self, part: Part) -> bool:
        return part in self._work

    def take(self, proofs: list[Part]) -> None:
        """Give one part its turn. Of the `proofs`, the first that is left leads."""
        ledger, points, weight = self._ledger, self._ledger.points, self._weight_of_the_proof()
        shares = weight, max(1.0, SECOND_SHARE * weight)
        weights = dict(zip(filter(self.has, proofs), shares, strict=False))
        part = min(
            self._work, key=lambda one: self._work[one] / (weights.get(one, 1.0) + self._finds[one])
        )
        before, cutoff = ledger.work, points.cutoff
        ledger.context.budget.check_time()
        goes_on = part()
        self._work[part] += 1 + ledger.work - before
        self._finds[part] = min(self._finds[part] + (points.value < cutoff), MOST_FINDS)
        if not goes_on:
            del self._work[part]
        if points.value < cutoff or ledger.gap < (1 - GAP_GAIN) * self._last_gap:
            self._last_gain, self._last_gap = ledger.work, ledger.gap

    def _weight_of_the_proof(self) -> float:
        """Return a weight that grows as the gap narrows, since a heuristic can gain no more than that."""
        size = abs(self._ledger.points.value)
        return float(
            np.clip(size / self._ledger.gap if size < math.inf else 0, LEAST_WEIGHT, MOST_WEIGHT)
        )

    def are_in_vain(self, choices: float) -> bool:
        """Return whether no better point has been found for long, and the gap has hardly narrowed.

        `choices` is the number of all choices of the disjuncts once each has been tried, or else infinite.
        """
        patience = PATIENCE + INTEGER_PATIENCE * float(self._ledger.integers.sum())
        patience = min(patience, CHOICE_PATIENCE * (1 + choices))
        return self._ledger.work - self._last_gain > self._ledger.options.starts * patience
