"""Further rows for a relaxation, which come from multiplying the model's own."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ....graph.intervals import INF
from ....graph.propagation import Box
from ....linalg.rows import NO_ROWS, Rows
from ....nlp.search.terms import Terms


def multiplied_rows(terms: Terms, box: Box) -> Rows:
    """Return each linear row times a column, where all the products that this gives have names.

    This is the first level of Sherali and Adams's reformulation and linearisation (1990). A sum of
    fractions times a flow, say, gives the balance that the estimators of its products would miss.
    """
    (w, a, b), curves, n = terms.products, terms.curves, len(terms.columns)
    is_square = curves.are_squares
    x = curves.arguments[is_square]
    places = np.concatenate([a, b, x]), np.concatenate([b, a, x])
    named = sp.csr_array((1.0 + np.concatenate([w, w, curves.names[is_square]]), places), (n, n))
    matrix, own = terms.matrix, terms.rows
    lengths = np.diff(matrix.indptr)
    counts = (matrix.astype(bool).astype(float) @ named.astype(bool).astype(float)).tocoo()
    is_whole = (counts.data == lengths[counts.row]) & (counts.data > 1) & (counts.row > 0)
    rows, factors = counts.row[is_whole], counts.col[is_whole]
    if not len(rows):
        return NO_ROWS
    entries, parts = matrix[rows].tocoo(), []
    products = named[entries.col, factors[entries.row]].astype(np.intp) - 1
    is_equality, signs = (own.lower == own.upper)[rows], 1.0 * (box.lower >= 0) - (box.upper <= 0)
    for side, limits in (1.0, own.lower[rows]), (-1.0, own.upper[rows]):
        sides = np.where(is_equality, side > 0, side * signs[factors]) * np.isfinite(limits)
        places = np.r_[entries.row, : len(rows)], np.r_[products, factors]
        slopes = np.r_[entries.data, -np.nan_to_num(limits)] * sides[places[0]]
        found = sp.csr_array((slopes, places), (len(rows), n))
        parts.append(Rows.of(found, 0.0 * sides, np.where(is_equality, 0.0, INF)).only(sides != 0))
    return Rows.joined(parts)
