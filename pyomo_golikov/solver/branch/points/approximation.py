"""Builds linear masters within guessed bounds. They only propose integers, and prove nothing."""

from __future__ import annotations

import numpy as np

from ....graph.intervals import common
from ....graph.propagation import Box
from ....linalg.vectors import Mask, Vector
from ..bounds.master import Master
from ..ledger import Ledger
from ..rows.cuts import FARTHEST, Cuts, sizes_at
from ..rows.estimators import Estimators


class Approximation:
    """The smaller a box is, the closer its master comes to the model."""

    def __init__(self, ledger: Ledger, x: Vector) -> None:
        self._ledger, self._terms, self._bends = ledger, ledger.terms, ledger.bends
        terms, bends, z = ledger.terms, ledger.bends, self._extended(x)
        self.sizes = sizes_at(ledger.sizes, ledger.integers, terms, z, ledger.implied)
        self._estimators = Estimators(terms)
        # A master could move these without limit: the factors, and the names of unknown terms.
        self._needs_bounds: Mask = terms.arguments.copy()
        self._needs_bounds[terms.unknown] = True
        if terms.conditions:  # Without a range, a row that has a condition would be left out.
            self._needs_bounds[
                terms.rows.columns[terms.conditions.by_row[terms.rows.owners] >= 0]
            ] = True
        if box := self._confined(ledger.box, z):
            self._bends = np.where(bends, bends, terms.bends(box))

    def within(self, box: Box, x: Vector) -> Master | None:
        """Return the master for a box, with tangents at x, unless the box seems to be empty."""
        if not (confined := self._confined(box, z := self._extended(x))):
            return None
        master = Master(self._ledger, self._terms, confined, self.sizes)
        cuts = Cuts(self._terms, self._bends, self._ledger.integers, confined)
        estimators = self._estimators.rows(confined, z, self.sizes)
        for rows in [
            self._ledger.conditional.rows(confined),
            estimators,
            cuts.tangents(z),
            *cuts.spread(z, self.sizes),
        ]:
            master.add(rows)
        return master

    def _extended(self, x: Vector) -> Vector:
        return np.nan_to_num(self._terms.extended(x), posinf=0.0, neginf=0.0)

    def _confined(self, box: Box, z: Vector) -> Box | None:
        """Return bounds for all columns. Missing ones are guessed, first for the variables."""
        terms, integers = self._terms, self._ledger.integers
        reach = FARTHEST * np.maximum(self.sizes, np.abs(z))
        box = Box(*common(box.padded(len(z)), self._ledger.implied))
        for is_guessed in (
            self._needs_bounds & (np.arange(len(z)) < len(integers)),
            self._needs_bounds,
        ):
            if not (implied := terms.narrowed(box, integers)):
                return None
            lower, upper = implied
            lower = np.where(is_guessed & np.isinf(lower), np.minimum(z, upper) - reach, lower)
            upper = np.where(is_guessed & np.isinf(upper), np.maximum(z, lower) + reach, upper)
            if (
                np.array_equal(box := Box(lower, upper), implied)
                and is_guessed is self._needs_bounds
            ):
                return box
        return terms.narrowed(box, integers)
