"""Linear rows, kept entry by entry. A search builds them too often to pay for SciPy's matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .vectors import Indices, Mask, Vector, accumulate, distinct


class Rows(NamedTuple):
    """The rows lower <= A z <= upper. A has the `slopes` at (`owners`, `columns`), sorted by row."""

    owners: Indices
    columns: Indices
    slopes: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, matrix: Any, lower: Vector, upper: Vector | None = None) -> Rows:
        entries = sp.csr_array(matrix).tocoo()
        upper = np.full(len(lower), np.inf) if upper is None else upper
        places = entries.row.astype(np.intp), entries.col.astype(np.intp)
        return cls(*places, entries.data.astype(float), lower, upper)

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        owners, first = [], 0
        for part in parts:
            owners.append(part.owners + first)
            first += len(part.lower)
        return cls(*map(np.concatenate, [owners, *list(zip(*parts, strict=True))[1:]]))

    def only(self, kept: Mask) -> Rows:
        own = kept[self.owners]
        entries = (kept.cumsum() - 1)[self.owners[own]], self.columns[own], self.slopes[own]
        return Rows(*entries, self.lower[kept], self.upper[kept])

    def merged(self) -> Rows:
        """Return these rows with the entries of each place added up."""
        width = 1 + self.columns.max(initial=0)
        keys, places = distinct(self.owners * width + self.columns)
        return Rows(*np.divmod(keys, width), accumulate(places, self.slopes, len(keys)), *self[3:])

    def by_row(self, values: Vector | Mask) -> Vector:
        """Return the sum of these values of the entries in each row."""
        return accumulate(self.owners, values, len(self.lower))

    def at(self, z: Vector) -> Vector:
        return self.by_row(self.slopes * z[self.columns])

    def terms_at(self, z: Vector) -> Vector:
        """Return by row the sum of the magnitudes of its terms."""
        return self.by_row(np.abs(self.slopes * z[self.columns]))


NO_ROWS = Rows(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0))
