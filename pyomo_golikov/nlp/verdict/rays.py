"""Finds a ray along which every row stays as it is or gains room, while the objective improves."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.sparse as sp

from ...linalg.highs import Highs
from ...linalg.rows import Rows
from ...linalg.vectors import Mask, Vector, is_finite, largest, largest_at
from ..context import Budget
from ..problem import Problem
from ..scales.scaling import power_of_two

CANCELLED = 1e-13  # Along a ray, the terms of a row must cancel to this share.
GAIN = 1e-9  # Those of the objective must leave this share.
BALANCINGS = 4  # So often the rows and the columns are scaled in turn.
MOST_NODES = 1000  # The search for a whole ray is given up after so many nodes.
FAR = 1e12  # A ray is shown where it has gone so many times the size of its first point.


def linear_ray(
    problem: Problem, x: Vector, budget: Budget, integers: Mask | None = None
) -> Vector | None:
    """Return such a ray in the variables that only occur linearly. It is whole in the `integers`.

    Their slopes are the same everywhere, so the ray goes on for ever from any feasible point. HiGHS
    only proposes it, and it is checked here against the terms of each row.
    """
    functions, n = problem.functions, len(x)
    may_move = np.isinf(problem.lower) | np.isinf(problem.upper)
    may_move[functions.hessian_rows] = may_move[functions.hessian_columns] = False
    may_move[problem.own_columns :] = False
    kept = may_move[functions.jacobian_columns]
    rows, columns = functions.jacobian_rows[kept], functions.jacobian_columns[kept]
    slopes = functions.at(x).jacobian()[kept] * np.where(rows, 1.0, problem.sense)
    if not (slopes[rows == 0].any() and is_finite(slopes)):
        return None
    integers = np.zeros(n, bool) if integers is None else integers & may_move
    units, count = np.ones(n), len(problem.row_lower)
    for _ in range(BALANCINGS):
        factors = _balancing(rows, slopes * units[columns], count)
        units = np.where(integers, 1.0, _balancing(columns, slopes * factors[rows], n))
    matrix = sp.csr_array((slopes * factors[rows] * units[columns], (rows, columns)), (count, n))
    lower, upper = (
        np.where(np.isinf(side), side, 0.0) for side in (problem.row_lower, problem.row_upper)
    )
    least, most = [
        np.where(may_move & np.isinf(side), side, 0.0) for side in (problem.lower, problem.upper)
    ]
    falling = Rows.of(matrix, lower, np.concatenate([[-1.0], upper[1:]]))
    highs = Highs(np.zeros(n), falling, (least, most), integers, budget.tick)
    with contextlib.closing(highs):
        highs.run({"mip_max_nodes": MOST_NODES})
    for point in highs.points[:1]:
        ray = np.clip(np.where(integers, np.round(point), point), least, most)
        ray[~integers & (np.abs(ray) < CANCELLED * largest(ray))] = 0.0
        change, terms = matrix @ ray, abs(matrix) @ np.abs(ray)
        misses = np.maximum(lower - change, change - upper)
        if (misses <= CANCELLED * terms).all() and change[0] < -GAIN * terms[0]:
            # A grey box need not tell of its second derivatives, so the slopes are compared.
            there = functions.at(far_along(x, units * ray)).jacobian()[kept]
            return units * ray if np.array_equal(np.abs(there), np.abs(slopes)) else None
    return None


def far_along(x: Vector, ray: Vector) -> Vector:
    """Return a point far along the ray. A whole ray keeps whole values whole."""
    return (
        x
        + float(power_of_two(np.array(FAR * max(1.0, largest(x * (ray != 0))) / largest(ray))))
        * ray
    )


def _balancing(places: np.ndarray, entries: Vector, count: int) -> Vector:
    """Return by place the factor that puts its largest and smallest entry equally far from 1."""
    inverses = np.where(entries != 0, 1 / entries, 0.0)
    ratios = largest_at(places, inverses, count) / largest_at(places, entries, count)
    return power_of_two(np.sqrt(np.nan_to_num(ratios, nan=1.0)))
