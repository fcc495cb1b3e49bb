"""Chooses the factorisations of a sparse matrix by the work that its fill will cause."""

from __future__ import annotations

import feral
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..vectors import Indices
from .factorisations import Dense, Factorisation, Pivoted, for_feral, triangle

# Multiply-adds of qdldl that take as long as one of LAPACK's, and as feral's work for one column.
DENSE_SPEEDUP = 12.0
SUPERNODAL_WORK_PER_COLUMN = 8000.0
DISSECTED_WORK_PER_COLUMN = 1e5  # from here, nested dissection repays its slower analysis
# The front of a breadth-first search is a cut. If it has so many nodes, and this share of them all,
# qdldl's first factorisation could take seconds.
WIDE_CUT, WIDE_SHARE = 2000, 0.15


def foreseen_counts(pattern: sp.csc_matrix) -> Indices | None:
    """The entries in each column of L, if there is cause to find them before qdldl does."""
    size = pattern.shape[0]
    if size <= WIDE_CUT:
        return None
    start = int(np.diff(pattern.indptr).argmax())
    order, parents = breadth_first_order(pattern, start, directed=False)
    place = np.empty(size, np.intp)
    place[order] = np.arange(len(order))
    front = (place[order[1:]] - place[parents[order[1:]]]).max(initial=0)
    if front <= max(WIDE_CUT, WIDE_SHARE * size):
        return None
    return np.asarray(feral.analyze(for_feral(pattern)[0], ordering="amd").col_counts) - 1


def for_heavy_fill(
    pattern: sp.csc_matrix, counts: Indices, threads: int
) -> tuple[Factorisation | None, Factorisation] | None:
    """A fast factorisation if there is one, and a stable one. None where qdldl is the fastest."""
    size, work = pattern.shape[0], float(np.square(counts, dtype=float).sum()) / 2
    if DENSE_SPEEDUP * work > size**3 / 6:
        return None, Dense(size, *triangle(pattern))
    if work <= SUPERNODAL_WORK_PER_COLUMN * size:
        return None
    if work <= DISSECTED_WORK_PER_COLUMN * size:
        return None, Pivoted(pattern, threads)
    # Pivots that are put off fill the fronts. feral's "metis" foresees them, at thrice the work.
    fast = Pivoted(pattern, threads, "scotch", delays=False)
    return fast, Pivoted(pattern, threads, "metis")
