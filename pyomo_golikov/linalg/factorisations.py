"""Three LDL' factorisations of a symmetric matrix whose pattern never changes.

Each takes the entries of the upper triangle, in the order of a CSC pattern with a full diagonal.
"""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Protocol

import feral
import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from .vectors import Indices, Vector

SINGULAR = -1
# In a badly scaled matrix, pivots that are put off can pile up until one front takes minutes.
DELAYED_SHARE = 0.9  # A front with this share of them puts off no more.
FORCED_PIVOT = 1e-10  # It raises its tiny pivots to this.
POOL_SIZE = "RAYON_NUM_THREADS"


class Factorisation(Protocol):
    def factor(self, entries: Vector) -> int:
        """Return the inertia as the number of positive eigenvalues, or SINGULAR."""

    def solve(self, right: Vector) -> Vector: ...


def triangle(pattern: sp.csc_matrix) -> tuple[Indices, Indices]:
    """Return the row and the column of each entry."""
    columns = np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
    return pattern.indices.astype(np.intp), columns


def work(counts: Indices) -> float:
    """Return the multiply-adds of one factorisation, from the entries in each column of L."""
    return float(np.square(counts, dtype=float).sum()) / 2


def for_feral(pattern: sp.csc_matrix) -> tuple[feral.CscMatrix, Indices]:
    """Return the lower triangle, and the place of each of its entries in the upper one."""
    size, (rows, columns) = pattern.shape[0], triangle(pattern)
    order = rows.argsort(kind="stable")
    starts = rows[order].searchsorted(np.arange(size + 1))
    indices = starts.astype(np.int64), columns[order].astype(np.int64)
    return feral.CscMatrix(size, *indices, np.ones(len(order))), order


def positive_pivots(factors: Vector, pivots: Indices) -> int:
    """Count the positive eigenvalues after `dsytrf`. A 2x2 pivot has one, and two negative `pivots`."""
    single = pivots > 0
    positive = np.count_nonzero(factors.diagonal()[single] > 0.0)
    return int(positive + np.count_nonzero(~single) // 2)


class Dense:
    """LAPACK's Bunch-Kaufman factorisation, for small or full matrices."""

    BLOCK = 64  # columns of workspace, which let LAPACK use its blocked code

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self._size, self._places = size, rows * size + columns

    def factor(self, entries: Vector) -> int:
        size = self._size
        table = np.zeros(size * size)
        table[self._places] = entries
        self._factors, self._pivots, failed = lapack.dsytrf(
            table.reshape(size, size).T, 1, self.BLOCK * size, 1
        )
        return SINGULAR if failed else positive_pivots(self._factors, self._pivots)

    def solve(self, right: Vector) -> Vector:
        return lapack.dsytrs(self._factors, self._pivots, right, 1)[0]


class Unpivoted:
    """qdldl: one ordering for good and no pivoting. It is the fastest, and may lose accuracy."""

    def __init__(self, pattern: sp.csc_matrix) -> None:
        self._matrix = pattern
        self._solver: qdldl.Solver | None = None
        self.work = 0.0  # once it is known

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
        self.work = self.work or work(np.diff(lower.indptr))
        positive = int(np.count_nonzero(pivots > 0))
        return positive if positive + np.count_nonzero(pivots < 0) == len(pivots) else SINGULAR

    def solve(self, right: Vector) -> Vector:
        assert self._solver is not None
        return self._solver.solve(right)


@contextlib.contextmanager
def _pool_of(threads: int) -> Iterator[None]:
    """Set feral's threads through the environment, since it has no argument for them."""
    if threads == 1:
        yield
        return
    before, os.environ[POOL_SIZE] = os.environ.get(POOL_SIZE), str(threads)
    try:
        yield
    finally:
        os.environ.pop(POOL_SIZE, None)
        os.environ.update({} if before is None else {POOL_SIZE: before})


class Pivoted:
    """feral: a multifrontal factorisation with pivoting, for the matrices that the others fail on."""

    def __init__(self, pattern: sp.csc_matrix, threads: int, ordering: str | None = None) -> None:
        self._pattern = pattern
        self._solver = feral.Solver(
            parallel=threads > 1,
            ordering=ordering,
            cascade_break_ratio=DELAYED_SHARE,
            cascade_break_eps=FORCED_PIVOT,
        )
        self._threads = threads

    @functools.cached_property
    def _lower(self) -> tuple[feral.CscMatrix, Indices]:
        return for_feral(self._pattern)

    def factor(self, entries: Vector) -> int:
        if not np.isfinite(entries).all():
            return SINGULAR
        matrix, order = self._lower
        matrix.set_values(entries[order])
        try:
            with _pool_of(self._threads):
                status, inertia = self._solver.factor(matrix)
        except feral.FeralError:
            return SINGULAR
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return SINGULAR
        return int(inertia.n_pos)

    def solve(self, right: Vector) -> Vector:
        return self._solver.solve(right)
