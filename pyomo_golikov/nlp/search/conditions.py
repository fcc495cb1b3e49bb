"""Rows that only hold under a condition on some binaries, as those of a disjunct do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...graph.propagation import Box
from ...linalg.rows import Rows
from ...linalg.vectors import Indices, Mask

ALWAYS = -1  # This stands for the condition of a row that has none.


@dataclass(frozen=True)
class Conditions:
    """Condition k is met if row k of `off` is at its upper limit. Otherwise that is at least 1 higher."""

    by_row: Indices
    off: Rows

    def met_in(self, box: Box) -> Mask:
        """Return by condition whether it is met at every point of the box."""
        off = self.off
        ends = np.where(off.slopes > 0, box.upper[off.columns], box.lower[off.columns])
        return off.by_row(off.slopes * ends) < off.upper + 1

    def rows_in(self, box: Box) -> Mask:
        """Return by row whether it must hold at every point of the box."""
        return np.append(self.met_in(box), True)[self.by_row]

    def meeting(self, conditions: Mask, box: Box) -> Box:
        """Return the part of the box in which these conditions are met. Its ends may cross."""
        own, box = conditions[self.off.owners], Box(box.lower.copy(), box.upper.copy())
        columns, are_ones = self.off.columns[own], self.off.slopes[own] < 0
        box.lower[columns[are_ones]], box.upper[columns[~are_ones]] = 1.0, 0.0
        return box
