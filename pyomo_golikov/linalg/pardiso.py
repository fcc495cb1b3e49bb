"""Intel's PARDISO, from the extra `mkl`. On heavy fill it is several times as fast as feral."""

from __future__ import annotations

import weakref

import numpy as np
import scipy.sparse as sp

from ..vectors import Vector, is_finite
from .factorisations import SINGULAR

SYMMETRIC_INDEFINITE = -2
# By their numbers in Intel's manual: our own settings, nested dissection, only a pivot below
# 1e-30 is replaced, and 2x2 pivots within a supernode. Its matching would quadruple the time.
SETTINGS = {1: 1, 2: 2, 10: 30, 21: 1}
REPLACED, POSITIVE = 14, 22  # counts of pivots


class Pardiso:
    """It only pivots within a supernode, so like qdldl it may lose accuracy.

    Raises ImportError without the extra.
    """

    def __init__(self, pattern: sp.csc_matrix, threads: int) -> None:
        from pypardiso.pardiso_wrapper import PyPardisoError, PyPardisoSolver

        self._failure, self._threads = PyPardisoError, threads
        self._order = np.argsort(pattern.indices, kind="stable")  # it wants the triangle by rows
        self._matrix = sp.csr_matrix(pattern)
        self._solver = PyPardisoSolver(SYMMETRIC_INDEFINITE)
        for number, value in SETTINGS.items():
            self._solver.set_iparm(number, value)
        weakref.finalize(self, self._solver.free_memory, True)

    def factor(self, entries: Vector) -> int:
        if not is_finite(entries):
            return SINGULAR
        solver, self._matrix.data = self._solver, entries[self._order]
        before = solver.libmkl.MKL_Set_Num_Threads_Local(self._threads)
        try:
            solver.factorize(self._matrix)
        except self._failure:
            return SINGULAR
        finally:
            solver.libmkl.MKL_Set_Num_Threads_Local(before)
        return SINGULAR if solver.get_iparm(REPLACED) else int(solver.get_iparm(POSITIVE))

    def solve(self, right: Vector) -> Vector:
        return self._solver.solve(self._matrix, right)
