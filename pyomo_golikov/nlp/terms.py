"""A problem in which each nonlinear term has a name, so that all of its rows are linear."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..graph.graph import Graph
from ..graph.intervals import INF, Range
from ..graph.passes.convexity import Convexity
from ..graph.propagation import ROUNDS, Box, Propagator, padded
from ..linalg.rows import Rows
from ..linalg.vectors import Indices, Mask, Vector, largest_at
from .curves import Curves
from .functions import Functions

# A search loosens each row by this share of its terms, so that rounding cuts nothing off.
DOUBT = 1e-7


@dataclass(frozen=True)
class Terms:
    """The rows are `matrix @ z + constants`, where z holds the problem's x and then the names.

    Row 0 is the objective. After the problem's own rows come the linear ties between the names,
    and they must be 0. Row k of `functions` gives name k from the earlier entries of z.
    """

    matrix: sp.csr_array
    constants: Vector
    limits: Range  # They go by the outputs of `graph`.
    functions: Functions
    meanings: Graph  # It has the same outputs as `functions`.
    graph: Graph  # Its outputs are the rows, and then each nonlinear term minus its name.
    columns: Indices  # These are the nodes of z in both graphs.
    products: Indices  # Its three rows hold the columns of each product and of its two factors.
    curves: Curves
    whole: Indices  # These columns name sums of integers, and so are whole too.
    unknown: Indices  # These columns name terms of which nothing is known.

    @property
    def names(self) -> Indices:
        """The columns of the names."""
        return np.arange(len(self.columns) - len(self.meanings.outputs.nodes), len(self.columns))

    @functools.cached_property
    def rows(self) -> Rows:
        limits = (side[: len(self.constants)] - self.constants for side in self.limits)
        return Rows.of(self.matrix, *limits)

    def objective(self, sense: float) -> tuple[Vector, float]:
        """Return the costs of the columns and the constant, for the minimised objective."""
        return sense * self.matrix[[0]].toarray()[0], float(sense and sense * self.constants[0])

    @functools.cached_property
    def arguments(self) -> Mask:
        """By column, whether a nonlinear term depends on it."""
        functions, found = self.functions, np.zeros(len(self.columns), bool)
        found[functions.jacobian_columns[functions.nonlinear[functions.jacobian_rows]]] = True
        return found

    def below(self, columns: Mask) -> Mask:
        """Return these columns, together with all that their names rest on."""
        functions, found = self.functions, columns.copy()
        for _ in range(self.depth):
            found[functions.jacobian_columns[found[self.names][functions.jacobian_rows]]] = True
        return found

    @functools.cached_property
    def depth(self) -> int:
        """A name rests on at most so many layers of names, its own included."""
        functions, names, depths = self.functions, self.names, np.zeros(len(self.columns))
        while True:
            below = largest_at(
                functions.jacobian_rows, depths[functions.jacobian_columns], len(names)
            )
            if (depths[names] == 1 + below).all():
                return int(depths.max())
            depths[names] = 1 + below

    def integers(self, own: Mask) -> Mask:
        """Return by column whether it is whole, given that for the problem's own variables."""
        found = padded(own, len(self.columns), False)
        found[self.whole] = True
        return found

    def extended(self, x: Vector) -> Vector:
        """Return x, followed by the values that the names have there."""
        z = padded(x, len(self.columns), 0.0)
        for _ in range(self.depth):
            z[len(x) :] = self.functions.at(z).values
        return z

    def bends(self, box: Box) -> Vector:
        """Return by name 1 if it is convex within the box, -1 if it is concave, and else 0."""
        box = box.padded(len(self.columns))
        facts = Convexity.within(self.meanings, self.columns, box, np.ones(len(self.columns), bool))
        return np.subtract(*facts.of(self.meanings.outputs)[3:5])

    @functools.cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.graph, self.columns, DOUBT)

    def narrowed(
        self,
        box: Box,
        integers: Mask,
        objective: Range = (-INF, INF),
        rounds: int = ROUNDS,
    ) -> Box | None:
        """Return the bounds of the variables and names, or None if no point can lie in the box.

        Only points whose objective lies in the range `objective` count.
        """
        lower, upper = (side.copy() for side in self.limits)
        lower[0], upper[0] = objective
        box, integers = box.padded(len(self.columns)), self.integers(integers)
        return self._propagator.narrowed(box, (lower, upper), integers, rounds)
