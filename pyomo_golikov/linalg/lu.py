"""The LU factorisation of a square sparse matrix that may be singular."""

from __future__ import annotations

import scipy.sparse as sp

from .vectors import is_finite

SUPERLU_OPTIONS = {"Equil": False, "RowPerm": "NOROWPERM"}  # the caller has scaled the rows


def lu(matrix: sp.csc_array) -> sp.linalg.SuperLU | None:
    """Return the factors with partial pivoting, or None if a pivot is 0.

    After such a pivot `splu` reads beyond its arrays, and can crash Python. The
    incomplete factorisation expects them, and is complete if it may drop nothing.
    """
    if not is_finite(matrix.data):
        return None
    try:
        return sp.linalg.spilu(
            matrix, 0.0, drop_rule="basic", diag_pivot_thresh=1.0, options=SUPERLU_OPTIONS
        )
    except RuntimeError:
        return None
