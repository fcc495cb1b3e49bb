"""The Jacobian of some blocks at a point, in the sizes that hold there, and its inverses."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...linalg.lu import lu
from ...linalg.vectors import EPS, Mask, Vector, accumulate, largest_at
from .blocks import NOTHING, Blocks
from .point import EquationPoint

ROW_ROUNDING = 2 * EPS  # of a row's size

Inverse = Callable[[Vector], Vector]


class Linearisation:
    """Only the `live` blocks take part, and the identity stands in for the others.

    A block with an undefined value or slope is not live. A variable's size is the least move that
    would double one of its rows, and its reach is its value or else its unit.
    """

    def __init__(self, blocks: Blocks, now: EquationPoint, live: Mask | bool = True) -> None:
        self.blocks, (rows, columns), n = blocks, blocks.pattern, blocks.n
        slopes, terms = now.slopes[blocks.entries], now.sizes[blocks.rows]
        checksum = accumulate(rows, slopes, n) + terms + now.residual[blocks.rows]
        self.live = live & ~blocks.any(~np.isfinite(checksum))
        self._on = on = self.live[blocks.labels]
        self.x, self.slopes = now.x[blocks.columns], np.where(on[rows], slopes, rows == columns)
        self._rounding = ROW_ROUNDING * terms
        self.residual = self.residual_at(now)
        least = NOTHING * blocks.small_units
        terms = np.maximum(terms, largest_at(rows, self.slopes * least[columns], n))
        self.row_sizes = np.where(on & (terms > 0), terms, 1.0)
        sensitivity = largest_at(columns, self.slopes / self.row_sizes[rows], n)
        self.reach = np.maximum(np.abs(self.x), blocks.units)
        self.sizes = np.maximum(np.minimum(1 / sensitivity, self.reach), least)

    def residual_at(self, point: EquationPoint) -> Vector:
        """Return the residuals without rounding errors, which would swamp the traces in a row."""
        residual = point.residual[self.blocks.rows]
        return np.where(self._on & ~(np.abs(residual) <= self._rounding), residual, 0.0)

    def inverse(self, slopes: Vector | None = None) -> Inverse | None:
        """Return the inverse of the Jacobian, or of other `slopes`, if there is one."""
        found = self.inverses(slopes)
        return found[0] if found else None

    def inverses(self, slopes: Vector | None = None) -> tuple[Inverse, Inverse] | None:
        """Return the inverse of the Jacobian, and that of its transpose.

        Pivots are chosen by the rows' own sizes, which keeps the rounding of each row small beside
        its own terms (Skeel, J. ACM 26, 1979), and so keeps the traces.
        """
        (rows, columns), n, sizes = self.blocks.pattern, self.blocks.n, self.row_sizes
        entries = self.slopes if slopes is None else slopes
        if len(entries) == n:  # the matching makes it diagonal
            return (lambda right: right / entries,) * 2 if entries.all() else None
        starts = columns.searchsorted(np.arange(n + 1))
        if not (factors := lu(sp.csc_array((entries / sizes[rows], rows, starts), (n, n)))):
            return None
        solve = factors.solve
        return lambda right: solve(right / sizes), lambda right: solve(right, "T") / sizes

    def row_norms(self) -> Vector:
        """Return the norms of the rows, with each variable measured in its reach."""
        (rows, columns), n = self.blocks.pattern, self.blocks.n
        norms = np.sqrt(accumulate(rows, (self.slopes * self.reach[columns]) ** 2, n))
        return np.where(norms > 0, norms, 1.0)

    def damped_inverse(
        self, sizes: Vector, norms: Vector, damping: Vector | float
    ) -> Inverse | None:
        """Return the map to the d with the least |(J d - right)/norms|² + |damping d/sizes|²."""
        (rows, columns), n = self.blocks.pattern, self.blocks.n
        slopes, diagonal = self.slopes * sizes[columns] / norms[rows], np.arange(n)
        weights = np.broadcast_to(damping, n)
        entries = np.concatenate([weights, slopes, slopes, -weights])
        left = np.concatenate([diagonal, n + rows, columns, n + diagonal])
        right = np.concatenate([diagonal, columns, n + rows, n + diagonal])
        if not (factors := lu(sp.csc_array((entries, (left, right)), (2 * n, 2 * n)))):
            return None
        solve = factors.solve
        return lambda right: sizes * solve(np.concatenate([np.zeros(n), right / norms]))[:n]
