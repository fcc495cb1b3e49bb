"""The numeric half of the multifrontal method, on LAPACK's Cholesky factorisation.

Where fill is heavy, nearly all the work is in a few dense blocks, and LAPACK does that work ten times as
fast as a sparse code. Like qdldl it does not pivot. It finds K = G S G', where S is a diagonal of signs.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from ..vectors import Vector
from .factorisations import SINGULAR
from .tree import Front, Tree

_pools = functools.cache(ThreadpoolController)


class Frontal:
    def __init__(self, tree: Tree, threads: int) -> None:
        self._tree, self._threads = tree, threads
        self._signs = np.ones(len(tree.columns))
        # By front, the packed triangle of G on its pivots, and the rows of G on its border.
        sizes = [(f.pivots.stop - f.pivots.start, len(f.border)) for f in tree.fronts]
        self._blocks = [(np.empty(p * (p + 1) // 2), np.empty((b, p), order="F")) for p, b in sizes]
        self._space = np.empty(max(p * p + p * b + b * b for p, b in sizes))

    def factor(self, entries: Vector) -> int:
        entries = entries[self._tree.entry_order]
        passed: dict[int, Vector] = {}
        try:
            with _pools().limit(limits=self._threads, user_api="blas"):
                for k, front in enumerate(self._tree.fronts):
                    passed[k] = self._factor_front(front, *self._blocks[k], entries, passed)
        except ZeroDivisionError:
            return SINGULAR
        return int(np.count_nonzero(self._signs > 0))

    def _factor_front(
        self, front: Front, packed: Vector, kept: Vector, entries: Vector, passed: dict[int, Vector]
    ) -> Vector:
        """Returns the Schur complement on the border, packed."""
        b, p = kept.shape
        space = self._space[: p * p + p * b + b * b]
        space.fill(0.0)
        space[front.places] = entries[front.entries]
        for child, places in front.children:
            np.add.at(space, places, passed.pop(child))
        signs = self._signs[front.pivots]
        signs[: front.positive], signs[front.positive :] = 1.0, -1.0
        triangle = _signed_cholesky(space[: p * p].reshape(p, p).T, signs)
        packed[:] = lapack.dtrttp(triangle, "L")[0]
        if not b:
            return space[:0]
        rest = space[p * p :].reshape(p + b, b).T
        kept[:] = rest[:, :p]
        return lapack.dtrttp(_eliminate(triangle, signs, kept, rest[:, p:]), "L")[0]

    def solve(self, right: Vector) -> Vector:
        x, signs = right[self._tree.columns], self._signs
        steps = list(zip(self._tree.fronts, self._blocks, strict=True))
        with _pools().limit(limits=self._threads, user_api="blas"):
            for front, (packed, kept) in steps:
                own = x[front.pivots]
                blas.dtpsv(len(own), packed, own, 1, 0, 1, 0, 0, 1)
                own *= signs[front.pivots]
                x[front.border] -= kept.dot(own)
            for front, (packed, kept) in reversed(steps):
                own = x[front.pivots]
                own -= x[front.border].dot(kept) * signs[front.pivots]
                blas.dtpsv(len(own), packed, own, 1, 0, 1, 1, 0, 1)
        solution = np.empty_like(x)
        solution[self._tree.columns] = x
        return solution


def _signed_cholesky(block: Vector, signs: Vector) -> Vector:
    """G, in the lower triangle. `signs` come in as a guess, with the positive first, and are corrected."""
    size = len(signs)
    if size == 1:
        if not abs(block[0, 0]) > 0:
            raise ZeroDivisionError
        signs[:] = np.sign(block[0])
        return np.sqrt(np.abs(block))
    if signs[0] == signs[-1]:
        triangle, failed = lapack.dpotrf(signs[0] * block, 1, 0, 1)
        if not failed:
            return triangle
        k = size // 2  # halving soon isolates the pivots of the other sign
    else:
        k = int(np.count_nonzero(signs > 0))
    block[:k, :k] = first = _signed_cholesky(block[:k, :k], signs[:k])
    below = np.array(block[k:, :k], order="F")
    block[k:, k:] = _signed_cholesky(_eliminate(first, signs[:k], below, block[k:, k:]), signs[k:])
    block[k:, :k] = below * signs[:k]
    return block


def _eliminate(triangle: Vector, signs: Vector, below: Vector, rest: Vector) -> Vector:
    """Turns `below` into B = below G'⁻¹, and returns the lower triangle of rest - B S B'."""
    blas.dtrsm(1.0, triangle, below, 1, 1, 1, 0, 1)
    is_positive = signs > 0
    if np.count_nonzero(is_positive) in (0, len(signs)):
        return blas.dsyrk(-signs[0], below, 1.0, rest, 0, 1, 1)
    rest = blas.dsyrk(-1.0, below[:, is_positive], 1.0, rest, 0, 1, 1)
    return blas.dsyrk(1.0, below[:, ~is_positive], 1.0, rest, 0, 1, 1)
