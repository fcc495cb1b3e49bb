"""Carries `Facts` through a program: shape by shape, and in arrays through its sums."""

from __future__ import annotations

import functools

import numpy as np

from ..derivatives.program import Program, Terms
from ..terms.rules import has_own_rule
from ..terms.tape import Shape, fold
from ..vectors import Indices, Matrix, Vector, accumulate
from .facts import INF, Facts, apply, completed

LOW, HIGH, DEGREE, CONVEX, CONCAVE, P, Q = range(7)  # the columns, as in `Facts`
FEW = 12  # instances of a shape; more are first grouped by the signs of their leaves
PATIENCE = 10  # instances in a row that their intervals do not help, before the rest are given up

Row = tuple[float, ...]


@functools.lru_cache(maxsize=4096)
def _of_shape(shape: Shape, leaves: tuple[Row, ...]) -> Row:
    args = []
    for k, leaf in enumerate(leaves):
        key = leaf[:1] if leaf[LOW] == leaf[HIGH] and not leaf[DEGREE] else k
        args.append(completed(Facts(*leaf, key, (key, 1))))  # type: ignore[arg-type, call-arg]
    if has_own_rule(shape):
        return apply(shape[0], args)[:7]
    return tuple(fold(shape, args, lambda _, token, operands: apply(token, operands))[:7])


def by_signs(low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """The intervals, widened to what their signs say."""
    return np.where(low >= 0, 0.0, -INF), np.where(high <= 0, 0.0, INF)


def facts_of(program: Program, low: Vector, high: Vector, free: Indices) -> Matrix:
    """By slot. `low` and `high` hold the leaves' ranges and the constants of the rows."""
    table = np.zeros((len(low), 7))
    table[:, LOW], table[:, HIGH], table[free, DEGREE] = low, high, 1.0
    table[:, CONVEX] = table[:, CONCAVE] = 1.0
    _complete(table, slice(None))
    for number, level in enumerate(program.levels):
        for terms in program.terms:
            if terms.level == number:
                table[terms.slot : terms.slot + len(terms.rows)] = _of_terms(terms, table)
        kept = level.weights != 0
        _add_up(table, level.rows, level.targets[kept], level.sources[kept], level.weights[kept])
    return table


def _of_terms(terms: Terms, table: Matrix) -> Matrix:
    leaves = table[terms.leaves.T]  # by instance, leaf and column

    def exact(k: int) -> Row:
        return _of_shape(terms.shape, tuple(map(tuple, leaves[k].tolist())))

    if len(leaves) <= FEW:
        return np.array([exact(k) for k in range(len(leaves))], float)
    rough, alike = leaves.copy(), (leaves == leaves[0]).all(axis=(0, 2))
    rough[:, ~alike, LOW], rough[:, ~alike, HIGH] = by_signs(
        *leaves[:, ~alike, :2].transpose(2, 0, 1)
    )
    flat = rough.reshape(len(rough), -1)
    varied = np.ascontiguousarray(flat[:, (flat != flat[0]).any(axis=0)])
    first, kinds = np.zeros(1, np.intp), np.zeros(len(flat), np.intp)
    if varied.size:
        _, first, kinds = np.unique(varied.view(f"V{varied[0].nbytes}").ravel(), True, True)
    known = [_of_shape(terms.shape, tuple(map(tuple, rough[k].tolist()))) for k in first]
    found, failures = np.array(known, float)[kinds], 0
    unknown = (found[:, CONVEX] + found[:, CONCAVE] == 0) & (found[:, DEGREE] > 2)
    for k in np.flatnonzero(unknown).tolist():
        found[k] = row = exact(k)
        failures = 0 if row[CONVEX] or row[CONCAVE] else failures + 1
        if failures == PATIENCE:
            break
    return found


def _add_up(
    table: Matrix, rows: Indices, targets: Indices, sources: Indices, weights: Vector
) -> None:
    """The rule for a sum, on all the rows of a level."""
    parts, rising, at, count = table[sources], weights > 0, rows.searchsorted(targets), len(rows)
    own = table[rows]
    for side, other in ((LOW, HIGH), (HIGH, LOW)):
        own[:, side] += accumulate(
            at, weights * np.where(rising, parts[:, side], parts[:, other]), count
        )
    for side, other in ((CONVEX, CONCAVE), (CONCAVE, CONVEX)):
        lacks = 1 - np.where(rising, parts[:, side], parts[:, other])
        own[:, side] = accumulate(at, lacks, count) == 0
    np.maximum.at(own[:, DEGREE], at, parts[:, DEGREE])
    np.minimum.at(own[:, P], at, np.where(rising & (parts[:, P] >= 1), parts[:, P], 0.0))
    np.maximum.at(own[:, Q], at, np.where(rising & (parts[:, Q] <= 1), parts[:, Q], INF))
    own[:, LOW], own[:, HIGH] = np.fmax(own[:, LOW], -INF), np.fmin(own[:, HIGH], INF)  # inf - inf
    table[rows] = own


def _complete(table: Matrix, slots: slice) -> None:
    """p and q of the leaves, which are affine."""
    positive, constant = table[slots, LOW] >= 0, table[slots, DEGREE] == 0
    table[slots, P] = np.where(positive, np.where(constant, INF, 1.0), 0.0)
    table[slots, Q] = np.where(positive, np.where(constant, 0.0, 1.0), INF)
