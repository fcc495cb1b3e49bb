"""Weighted linear least squares whose equations have a few unknowns each."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..vectors import Indices, Vector, accumulate

DENSE_SIZE = 300
# Beyond it conjugate gradients take over, since the normal equations may fill in.
ITERATIONS, TOLERANCE = 200, 1e-5
WIDTH = 3  # unknowns in an equation, at most


class SparseFit:
    def __init__(self, size: int) -> None:
        self.size, self.equations = size, 0
        self._parts: list[tuple[Indices, Vector, Vector, Vector]] = []
        self._last = np.zeros(size)

    def add(self, right: Vector, weights: Any, *terms: tuple[Any, float]) -> None:
        """An equation for each finite entry of `right`. A term is (unknowns, coefficient)."""
        unknowns, coefficients = (
            np.zeros((len(right), WIDTH), np.intp),
            np.zeros((len(right), WIDTH)),
        )
        for k, term in enumerate(terms):
            unknowns[:, k], coefficients[:, k] = term
        known = np.isfinite(right)
        weights = (weights * known)[known]
        self._parts.append((unknowns[known], coefficients[known], right[known], weights))
        self.equations += len(weights)

    def solve(self, trust: Vector, ridge: Vector) -> tuple[Vector, Vector]:
        """The unknowns and the residuals, with the weights times `trust`."""
        if len(self._parts) > 1:
            self._parts = [tuple(map(np.concatenate, zip(*self._parts, strict=True)))]  # type: ignore[list-item]
        unknowns, coefficients, right, weights = self._parts[0]
        size, weighted = self.size, coefficients * (weights * trust)[:, None]
        pull = accumulate(unknowns.ravel(), (weighted * right[:, None]).ravel(), size)
        if size <= DENSE_SIZE:
            places = unknowns[:, :, None] * size + unknowns[:, None, :]
            entries = weighted[:, :, None] * coefficients[:, None, :]
            normal = accumulate(places.ravel(), entries.ravel(), size * size).reshape(size, size)
            found: Any = np.linalg.solve(normal + np.diag(ridge), pull)
        else:
            pattern = unknowns.ravel(), np.arange(0, unknowns.size + 1, WIDTH)
            plain, heavy = (
                sp.csr_array((table.ravel(), *pattern), (len(right), size))
                for table in (coefficients, weighted)
            )
            matrix = (heavy.T @ plain + sp.diags(ridge)).tocsr()
            jacobi = sp.diags(1 / matrix.diagonal()).tocsr()
            found = self._last = cg(
                matrix, pull, self._last, maxiter=ITERATIONS, M=jacobi, atol=TOLERANCE
            )[0]
        return found, (coefficients * found[unknowns]).sum(axis=1) - right
