"""Chooses the factorisations of a sparse matrix by the work that its fill will cause.

A small patch of the matrix is ordered first, and all of it only if the patch fills in. With heavy fill,
the variables that the Hessian does not couple are eliminated first. On a mesh, that leaves a definite
matrix with a third of the rows. feral orders that matrix, and its columns are merged into dense fronts.
If those are so many and so small that handling them would cost more than qdldl's work, qdldl is kept.

CHOLMOD would be faster on plane meshes, but it is under the GPL. Intel's PARDISO needs 700 MB of
libraries and an x86 processor.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .condensed import Condensation, Condensed
from .factorisations import Dense, Factorisation, Pivoted, triangle, work
from .frontal import Frontal
from .tree import EliminationTree, Ordering

DENSE_SPEEDUP = 12.0  # multiply-adds of LAPACK in the time of one of qdldl's
HEAVY_WORK = 1000.0  # From so many multiply-adds for each column, fronts repay their overhead.
DISSECTED_WORK = 5e4  # From so many, nested dissection repays its slower analysis.
LEAST_WORK = 3e7  # So many for the whole matrix repay the setting up.
DENSE_COLUMN = 10.0  # times the root of the size; an ordering puts such a column last, as AMD does
# Ordering a whole matrix would add a tenth to the solve of a power grid, so a patch of it is ordered
# first. The work for each column of a plane mesh grows with the root of its size.
PATCH_SHARE = 1 / 32  # The patch is this share of the columns.
SMALLEST_PATCH = 1000  # It has at least so many.
# The front of a breadth-first search is a cut. A wide one fills in, though its patches are trees.
WIDE_CUT = 2000  # A wide cut has at least so many columns.
WIDE_SHARE = 0.15  # It also has at least this share of them all.


def is_heavy(multiply_adds: float, size: int) -> bool:
    return multiply_adds > max(HEAVY_WORK * size, LEAST_WORK)


def may_fill_heavily(pattern: sp.csc_matrix) -> bool:
    """Return whether it is worth finding out before qdldl does, whose first factorisation
    could take seconds.
    """
    size = pattern.shape[0]
    if size <= WIDE_CUT:
        return False
    degrees = np.bincount(pattern.indices, minlength=size) + np.diff(pattern.indptr)
    if not (is_sparse := degrees < DENSE_COLUMN * size**0.5).all():
        if np.count_nonzero(~is_sparse) ** 2 > HEAVY_WORK:
            return True
        pattern = pattern[:, is_sparse][is_sparse]
    start = int(np.diff(pattern.indptr).argmax())
    order, parents = sp.csgraph.breadth_first_order(pattern, start, directed=False)
    place = np.empty(size, np.intp)
    place[order] = np.arange(len(order))
    cut = float((place[order[1:]] - place[parents[order[1:]]]).max(initial=0))
    if cut > max(WIDE_CUT, WIDE_SHARE * size):
        return True
    if cut**2 / 2 <= HEAVY_WORK or size < 4 * SMALLEST_PATCH:  # the first is the work of a band
        return False
    patch = np.sort(order[: max(SMALLEST_PATCH, int(PATCH_SHARE * size))])
    counts = Ordering.of(pattern[:, patch][patch].sorted_indices(), "amd").counts
    return work(counts) / len(patch) * (size / len(patch)) ** 0.5 > HEAVY_WORK


def for_heavy_fill(
    pattern: sp.csc_matrix, n: int, threads: int
) -> tuple[Factorisation | None, Factorisation] | None:
    """Return a fast factorisation if there is one, and a stable one. None means that qdldl is fastest."""
    size, condensation = pattern.shape[0], Condensation(pattern, n)
    ordering = Ordering.of(condensation.pattern, "amf")
    least = work(ordering.counts)
    if DENSE_SPEEDUP * least > size**3 / 6:
        return None, Dense(size, *triangle(pattern))
    if not is_heavy(least, max(size, 2 * len(condensation.left))):
        return None
    if is_dissected := least > DISSECTED_WORK * size:
        dissection = Ordering.of(condensation.pattern, "scotch")
        ordering = dissection if work(dissection.counts) < least else ordering
    tree = EliminationTree(condensation.pattern, ordering, condensation.n)
    # Dense rows give thousands of small fronts, which all pass on the same wide border.
    if tree.overhead > DENSE_SPEEDUP * least:
        return None
    fast = Frontal(tree, threads)
    # Pivots that are put off fill the fronts, and feral's "metis" foresees them.
    return Condensed(condensation, fast), Pivoted(
        pattern, threads, "metis" if is_dissected else None
    )
