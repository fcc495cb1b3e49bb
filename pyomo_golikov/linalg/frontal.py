"""The numeric half of the multifrontal method, on LAPACK's dense factorisations.

Where fill is heavy, nearly all the work is in a few dense blocks, and LAPACK does that work ten times as
fast as a sparse code. No pivot leaves its front, so like qdldl it may lose accuracy.

A front is [A, B'; B, C]. Each kind of block eliminates A, and turns the lower triangle of C into that of
C - B A⁻¹ B' in place.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from .factorisations import SINGULAR, Dense, positive_pivots
from .threads import blas_threads
from .tree import EliminationTree, Front
from .vectors import Vector


class _Definite:
    """Cholesky's: A is `sign` G G'. It takes half the work of the other."""

    def __init__(self, triangle: Vector, sign: float, below: Vector, rest: Vector) -> None:
        self._packed, self._sign = lapack.dtrttp(triangle, "L")[0], sign
        self.positive, self._below = len(triangle) * (sign > 0), below
        if len(rest):
            self._below = blas.dtrsm(1.0, triangle, below, side=1, lower=1, trans_a=1)
            blas.dsyrk(-sign, self._below, 1.0, rest, lower=1, overwrite_c=1)

    def forward(self, own: Vector) -> Vector:
        """Substitute forwards in `own`, in place, and return what the border loses."""
        blas.dtpsv(len(own), self._packed, own, lower=1, overwrite_x=1)
        own *= self._sign
        return self._below.dot(own)

    def backward(self, own: Vector, border: Vector) -> None:
        own -= self._sign * border.dot(self._below)
        blas.dtpsv(len(own), self._packed, own, lower=1, trans=1, overwrite_x=1)


class _Indefinite:
    """Bunch and Kaufman's, which pivots within A."""

    def __init__(self, pivots: Vector, below: Vector, rest: Vector) -> None:
        right = below.T if len(rest) else np.zeros((len(pivots), 1))
        *self._factors, solved, failed = lapack.dsysv(pivots, right, Dense.BLOCK * len(pivots), 1)
        self.positive = SINGULAR if failed else positive_pivots(*self._factors)
        self._solved = solved[:, : len(rest)]  # A⁻¹ B'
        if len(rest):
            blas.dgemm(-1.0, below, solved, 1.0, rest, overwrite_c=1)

    def forward(self, own: Vector) -> Vector:
        return own.dot(self._solved)

    def backward(self, own: Vector, border: Vector) -> None:
        own[:] = lapack.dsytrs(*self._factors, own, 1)[0] - self._solved.dot(border)


class Frontal:
    def __init__(self, tree: EliminationTree, threads: int) -> None:
        self._tree, self._threads = tree, threads
        self._blocks: dict[int, _Definite | _Indefinite] = {}
        sizes = (
            (front.pivots.stop - front.pivots.start, len(front.border)) for front in tree.fronts
        )
        self._space = np.empty(max(p * p + p * b + b * b for p, b in sizes))

    def factor(self, entries: Vector) -> int:
        entries, fronts = entries[self._tree.entry_order], self._tree.fronts
        passed: dict[int, list[Vector]] = {}
        with blas_threads(self._threads):
            for k, front in enumerate(fronts):
                self._blocks.pop(k, None)  # one by one, so that the new block gets its memory
                block, rest = self._eliminated(front, entries, passed)
                if block.positive == SINGULAR:
                    return SINGULAR
                self._blocks[k] = block
                for child in front.children:
                    del passed[child]
                passed[k] = [rest[slab.rows, slab.columns].flatten("F") for slab in front.slabs]
        return sum(block.positive for block in self._blocks.values())

    def _eliminated(
        self, front: Front, entries: Vector, passed: dict[int, list[Vector]]
    ) -> tuple[_Definite | _Indefinite, Vector]:
        """Return the block, and what is left of C."""
        pivots, below, rest = self._assembled(front, entries, passed)
        signs = np.sign(pivots.diagonal())
        if abs(signs.sum()) == len(signs):
            pivots *= signs[0]
            triangle, failed = lapack.dpotrf(pivots, lower=1, clean=0, overwrite_a=1)
            if not failed:
                return _Definite(triangle, float(signs[0]), below, rest), rest
            self._assembled(front, entries, passed)  # again, since A was overwritten
        return _Indefinite(pivots, below, rest), rest

    def _assembled(
        self, front: Front, entries: Vector, passed: dict[int, list[Vector]]
    ) -> tuple[Vector, Vector, Vector]:
        """Return a, B and C, from the matrix and from what the children have passed on."""
        p, b = front.pivots.stop - front.pivots.start, len(front.border)
        space = self._space[: p * p + p * b + b * b]
        space.fill(0.0)
        space[front.places] = entries[front.entries]
        for child in front.children:
            for slab, values in zip(self._tree.fronts[child].slabs, passed[child], strict=True):
                np.add.at(space, (slab.across + slab.down).ravel(), values)
        lower = space[p * p :].reshape(p + b, b).T
        return space[: p * p].reshape(p, p).T, lower[:, :p], lower[:, p:]

    def solve(self, right: Vector) -> Vector:
        x = right[self._tree.columns]
        steps = [(front, self._blocks[k]) for k, front in enumerate(self._tree.fronts)]
        with blas_threads(1):  # These products are too short to gain by threads.
            for front, block in steps:
                x[front.border] -= block.forward(x[front.pivots])
            for front, block in reversed(steps):
                block.backward(x[front.pivots], x[front.border])
        solution = np.empty_like(x)
        solution[self._tree.columns] = x
        return solution
