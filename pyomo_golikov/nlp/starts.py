"""Further starting points, for a search and after a failure."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..linalg.vectors import Vector, clipped
from .problem import Problem

# Each start spreads over one of these multiples of the variables' sizes, or over their whole bounds.
SPREADS = 1.0, 10.0, np.inf, 3.0, 100.0, 0.3
WIDEST = 1e3  # times its size, for a variable that lacks a bound
CUBE = 64  # So many points make one hypercube, so that more of them cost no more memory.


def spread_starts(
    problem: Problem, count: int, seed: int, found: Vector | None = None
) -> Iterator[Vector]:
    """Yield the points of Latin hypercubes, so that each variable meets all parts of its range.

    Sizes come from the start and from a solution that was `found`. Every other point lies around 0
    and not around the start, which may be what a failed solve has left.
    """
    random, n = np.random.default_rng(seed), len(problem.start)
    lower, upper = problem.lower, problem.upper
    sizes = np.maximum(problem.units, 0.0 if found is None else np.abs(found))
    for k, spread in zip(range(count), itertools.cycle(SPREADS)):
        if not k % CUBE:
            size = min(CUBE, count - k)
            strata = random.permuted(np.tile(np.arange(size, dtype=np.int32), (n, 1)), axis=1)
        around_start = (k + k // len(SPREADS)) % 2
        centre = clipped(problem.start * around_start, lower, upper)
        reach = np.maximum(sizes, np.abs(centre)) * min(spread, WIDEST)
        reach = np.where(np.isfinite(upper - lower) & (spread == np.inf), np.inf, reach)
        low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        x = low + (high - low) * (strata[:, k % CUBE] + random.random(n)) / size
        x[problem.own_columns :] = 0.0
        yield x
