"""Builds linear masters for a nonconvex model. They only propose integers, and prove nothing."""

from __future__ import annotations

import functools

import numpy as np

from ...graph.propagation import Box
from ...linalg.vectors import Mask, Vector
from ...nlp.terms import Terms
from .cuts import FARTHEST, Cuts, sizes_at
from .ledger import Ledger
from .master import Master


class LinearRelaxation:
    """The smaller a box is, the closer its master comes to the model."""

    def __init__(self, ledger: Ledger, terms: Terms, bends: Vector, x: Vector) -> None:
        self._ledger, self._terms, self._bends = ledger, terms, bends
        functions, z = terms.functions, self._extended(x)
        self._implied = terms.narrowed(ledger.box, ledger.integers)
        assert self._implied
        self.sizes = sizes_at(ledger.sizes, ledger.integers, terms, z, self._implied)
        # A master could move these without limit: the factors, and the names of unknown terms.
        self._needs_bounds: Mask = np.zeros(len(z), bool)
        self._needs_bounds[
            functions.jacobian_columns[functions.nonlinear[functions.jacobian_rows]]
        ] = True
        self._needs_bounds[np.setdiff1d(terms.names, terms.names[functions.jacobian_rows])] = True
        if box := self._confined(ledger.box, z):
            self._bends = np.where(bends, bends, terms.bends(box))

    def within(self, box: Box, x: Vector) -> tuple[Master, Cuts] | None:
        """Return the master for a box, with tangents at x, unless the box seems to be empty."""
        if not (confined := self._confined(box, z := self._extended(x))):
            return None
        master = Master(self._ledger, self._terms, confined, self.sizes)
        cuts = Cuts(self._terms, self._bends, self._ledger.integers, confined)
        for rows in [
            *cuts.envelopes(),
            cuts.secants(),
            cuts.tangents(z),
            *cuts.spread(z, self.sizes),
        ]:
            master.add(rows)
        return master, cuts

    @functools.cached_property
    def is_refuted(self) -> bool:
        """Whether the linear rows and the envelopes alone rule out every choice."""
        assert self._implied
        master = Master(self._ledger, self._terms, self._implied, self.sizes, has_objective=False)
        for rows in Cuts(
            self._terms, self._bends, self._ledger.integers, self._implied
        ).envelopes():
            master.add(rows)
        return master.solve(self._ledger.box, is_proof=True).bound == np.inf

    def _extended(self, x: Vector) -> Vector:
        return np.nan_to_num(self._terms.extended(x), posinf=0.0, neginf=0.0)

    def _confined(self, box: Box, z: Vector) -> Box | None:
        """Return bounds for all columns. Missing ones are guessed, first for the variables."""
        terms, integers = self._terms, self._ledger.integers
        reach = FARTHEST * np.maximum(self.sizes, np.abs(z))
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
