"""A problem in which each nonlinear term has a name, so that all of its rows are linear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.highs import Rows
from ..linalg.vectors import Indices, Mask, Vector
from .functions import ConvexityWithin, Functions

NO_COLUMN = -1


@dataclass(frozen=True)
class Terms:
    """The rows are `matrix @ z + constants`, where z holds the problem's x and then the names.

    Row 0 is the objective. After the problem's own rows come those that define a name as a sum,
    and they must be 0. Row k of `functions` gives name k from the earlier entries of z.
    """

    matrix: sp.csr_array
    constants: Vector
    row_lower: Vector
    row_upper: Vector
    functions: Functions
    convexity: ConvexityWithin
    # A name is the product of the two columns here, or a function of the first alone, or neither.
    first: Indices
    second: Indices
    depth: int  # A name rests on at most so many layers of names, its own included.
    whole: Indices  # These columns name sums of integers, and so are whole too.

    @property
    def names(self) -> Indices:
        """The columns of the names."""
        return np.arange(self.matrix.shape[1] - len(self.first), self.matrix.shape[1])

    @property
    def rows(self) -> Rows:
        return Rows(self.matrix, self.row_lower - self.constants, self.row_upper - self.constants)

    def integers(self, own: Mask) -> Mask:
        """Return by column whether it is whole, given that for the problem's own variables."""
        found = np.concatenate([own, np.zeros(len(self.first), bool)])
        found[self.whole] = True
        return found

    def extended(self, x: Vector) -> Vector:
        """Return x, followed by the values that the names have there."""
        z = np.concatenate([x, np.zeros(len(self.first))])
        for _ in range(self.depth):
            z[len(x) :] = self.functions.at(z).values
        return z
