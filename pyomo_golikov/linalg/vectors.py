"""The operations on vectors that a step repeats most, each in its cheapest form.

On a small model NumPy's fixed cost for a call outweighs the arithmetic, and that of a reduction is
ten times BLAS's.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum, idamax

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
NOISE = 10 * EPS  # the rounding of a sum, relative to its terms
# Data that were computed have 1e-14 where 0 was meant, so this share of 1 counts as nothing.
LAST_DIGITS = 1e-12
TINY = 1e-300  # Added to a divisor, it keeps 0/0 at 0.


def largest(values: Vector) -> float:
    """Return the infinity norm, which is 0 for an empty vector, and NaN if an entry is."""
    if not len(values):
        return 0.0
    return math.nan if math.isnan(dasum(values)) else abs(values.item(idamax(values)))


def smallest(values: Vector) -> float:
    """Return the least entry of a vector that is not empty."""
    return values.item(values.argmin())


def largest_finite(*vectors: Vector) -> Vector:
    """Return entry by entry the largest magnitude among these vectors that is finite, or else 0."""
    return np.abs(np.nan_to_num(vectors, posinf=0.0, neginf=0.0)).max(axis=0)


def typical(x: Vector) -> float:
    """Return the size of an ordinary value: 1, unless three quarters of the values are smaller."""
    values = np.abs(x[x != 0])
    return min(1.0, float(np.quantile(values, 0.75))) if len(values) else 0.0


def total(values: Vector) -> float:
    """Return the 1-norm. Its last digit may depend on where the vector lies in memory."""
    return dasum(values) if len(values) else 0.0


def clipped(values: Vector, lower: Vector | float, upper: Vector | float) -> Vector:
    """Return what `np.clip` does, without its checks."""
    return np.minimum(np.maximum(values, lower), upper)


def is_finite(values: Vector) -> bool:
    """Return whether the entries are, and their sum too."""
    return not len(values) or dasum(values) < math.inf


def accumulate(where: Indices, values: Vector | Indices | Mask, size: int) -> Vector:
    """Return a vector of `size` in which `values` are summed at the places `where`."""
    return np.bincount(where, values, size).astype(float, copy=False)


def largest_at(where: Indices, values: Vector, size: int) -> Vector:
    """Return a vector of `size` with the largest magnitude among the `values` of each place."""
    result = np.zeros(size)
    np.maximum.at(result, where, np.abs(values))
    return result


@functools.lru_cache(maxsize=8)
def scatter(size: int) -> Vector:
    """Return Numbers between -1 and 1 that follow no pattern of a model, and are the same in every run."""
    numbers = np.cos(np.arange(1, size + 1) ** 2.0)
    numbers.flags.writeable = False
    return numbers


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """Return `np.unique` with its inverse. Our keys come in sorted runs, which a merge sort gains from."""
    order = keys.argsort(kind="stable")
    keys, is_new = keys[order], np.empty(len(keys), bool)
    is_new[:1], is_new[1:] = True, keys[1:] != keys[:-1]
    inverse = np.empty(len(keys), np.intp)
    inverse[order] = is_new.cumsum() - 1
    return keys[is_new], inverse


def runs(starts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """Return for runs of consecutive places the run that each place belongs to, and the place."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) + (starts - counts.cumsum() + counts)[owner]


def _by_numpy(
    count: int, rows: Indices, columns: Indices, entries: Vector, x: Vector, out: Vector
) -> None:
    out += accumulate(rows, entries * x[columns], len(out))


# SciPy's own loop is three times as fast, but its public wrapper costs more than a small product.
# The loop has no public name, so we only use it if it still does what it did.
try:
    from scipy.sparse._sparsetools import coo_matvec as _product

    _product(1, np.array([1]), np.array([0]), np.array([2.0]), np.array([3.0]), _out := np.ones(2))
    _product = _product if _out.tolist() == [1.0, 7.0] else _by_numpy
except (ImportError, TypeError, ValueError):
    _product = _by_numpy


def add_product(out: Vector, rows: Indices, columns: Indices, entries: Vector, x: Vector) -> Vector:
    """Add A x to `out`, and return that. A has the `entries` at (`rows`, `columns`)."""
    _product(len(entries), rows, columns, entries, x, out)
    return out
