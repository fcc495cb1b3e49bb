"""Three LDL' factorisations of a symmetric matrix whose pattern never changes.

Each takes the entries of the upper triangle, in the order of a CSC pattern with a full diagonal.
"""

from __future__ import annotations

from typing import Protocol

import feral
import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from ..vectors import Vector

SINGULAR = -1


class Factorisation(Protocol):
    def factor(self, entries: Vector) -> int:
        """Returns the inertia as the number of positive eigenvalues, or SINGULAR."""

    def solve(self, right: Vector) -> Vector: ...


def _columns(pattern: sp.csc_matrix) -> np.ndarray:
    return np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))


class Dense:
    """LAPACK's Bunch-Kaufman factorisation, for small or full matrices."""

    BLOCK = 64  # columns of workspace, which let LAPACK use its blocked code

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self._size, self._places = size, rows * size + columns

    def factor(self, entries: Vector) -> int:
        size = self._size
        table = np.zeros(size * size)
        table[self._places] = entries
        self._factors, self._pivots, failed = lapack.dsytrf(
            table.reshape(size, size).T, 1, self.BLOCK * size, 1
        )
        if failed:
            return SINGULAR
        # A 2x2 pivot has two negative entries in `pivots`, and one eigenvalue of each sign.
        single = self._pivots > 0
        positive = np.count_nonzero(self._factors.diagonal()[single] > 0.0)
        return int(positive + (size - np.count_nonzero(single)) // 2)

    def solve(self, right: Vector) -> Vector:
        return lapack.dsytrs(self._factors, self._pivots, right, 1)[0]


class Unpivoted:
    """qdldl: one ordering for good and no pivoting. It is the fastest, and may lose accuracy."""

    def __init__(self, pattern: sp.csc_matrix) -> None:
        self._matrix = pattern
        self._solver: qdldl.Solver | None = None
        self.column_counts = np.zeros(0)  # of L

    def factor(self, entries: Vector) -> int:
        self._matrix.data = entries
        if self._solver is None:
            try:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            except RuntimeError:  # a zero pivot
                return SINGULAR
        else:
            self._solver.update(self._matrix, upper=True)  # at a zero pivot it stops in silence
        lower, pivots, _ = self._solver.factors()
        if not self.column_counts.size:
            self.column_counts = np.diff(lower.indptr).astype(float)
        positive = int(np.count_nonzero(pivots > 0))
        return positive if positive + np.count_nonzero(pivots < 0) == len(pivots) else SINGULAR

    def solve(self, right: Vector) -> Vector:
        assert self._solver is not None
        return self._solver.solve(right)


class Pivoted:
    """feral: a multifrontal factorisation with pivoting, for hard matrices and heavy fill."""

    def __init__(self, pattern: sp.csc_matrix, dissected: bool = False) -> None:
        size = pattern.shape[0]
        self._order = np.argsort(pattern.indices, kind="stable")  # feral wants the lower triangle
        starts = np.searchsorted(pattern.indices[self._order], np.arange(size + 1))
        rows = _columns(pattern)[self._order]
        self._matrix = feral.CscMatrix(
            size, starts.astype(np.int64), rows.astype(np.int64), np.ones(len(rows))
        )
        self._solver = feral.Solver(parallel=False, ordering="metis" if dissected else None)

    def factor(self, entries: Vector) -> int:
        if not np.isfinite(entries).all():
            return SINGULAR
        self._matrix.set_values(entries[self._order])
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return SINGULAR
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return SINGULAR
        return int(inertia.n_pos)

    def solve(self, right: Vector) -> Vector:
        return self._solver.solve(right)
