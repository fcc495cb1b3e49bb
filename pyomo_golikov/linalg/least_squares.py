"""Weighted linear least squares whose equations have a few unknowns each."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from .saddle import SaddleSystem
from .vectors import Indices, Vector, accumulate, add_product, distinct

Entries = tuple[Indices, Indices, Vector]  # rows, columns, values


class SparseFit:
    """It solves the normal equations. All equations are added before the first solve."""

    def __init__(self, size: int) -> None:
        self.size, self.equations = size, 0
        self._sides: list[tuple[Vector, Vector]] = []  # the right sides, and the weights
        self._terms: list[Entries] = []  # by equation and unknown
        self._products: list[Entries] = []  # by equation and key of the normal matrix

    def add(self, right: Vector, weights: Any, *terms: tuple[Any, float]) -> None:
        """Add an equation for each finite entry of `right`. A term is (unknowns, coefficient)."""
        (known,) = np.isfinite(right).nonzero()
        numbers, ones = np.arange(self.equations, self.equations + len(known)), np.ones(len(known))
        self.equations += len(known)
        self._sides.append((right[known], weights[known] if np.ndim(weights) else weights * ones))
        own = [(k[known] if np.ndim(k) else np.full(len(known), k), a) for k, a in terms]
        self._terms += [(numbers, k, a * ones) for k, a in own]
        self._products += [(numbers, k * (self.size + 1), a * a * ones) for k, a in own]
        for (j, a), (k, b) in itertools.combinations(own, 2):
            keys = np.maximum(j, k) * self.size + np.minimum(j, k)
            self._products.append((numbers, keys, a * b * (ones + (j == k))))

    def solve(self, trust: Vector, ridge: Vector) -> tuple[Vector, Vector]:
        """Return the unknowns and the residuals, with the weights times `trust`."""
        right, weights, (rows, unknowns, slopes), (equations, places, products), system = (
            self._joined
        )
        weights, none = weights * trust, np.zeros(0)
        normal = accumulate(places, products * weights[equations], 0)
        pull = add_product(np.zeros(self.size), unknowns, rows, slopes, weights * right)
        system.assemble(normal, none)
        system.factor(ridge, none)
        found = system.estimate(pull, np.inf)
        return found, add_product(-right, rows, unknowns, slopes, found)

    @functools.cached_property
    def _joined(self) -> tuple[Vector, Vector, Any, Any, SaddleSystem]:
        right, weights = map(np.concatenate, zip(*self._sides, strict=True))
        terms = tuple(map(np.concatenate, zip(*self._terms, strict=True)))
        equations, keys, products = map(np.concatenate, zip(*self._products, strict=True))
        keys, places = distinct(keys)
        system = SaddleSystem(self.size, 0, np.divmod(keys, self.size), (keys[:0], keys[:0]))
        return right, weights, terms, (equations, places, products), system
