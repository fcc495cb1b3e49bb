"""Carries `Facts` through a program: shape by shape, and in arrays through its sums."""

from __future__ import annotations

import functools

import numpy as np

from ...linalg.vectors import Indices, Matrix, Vector, accumulate
from ..derivatives.program import Program, Terms
from ..terms.rules import has_own_rule
from ..terms.tape import Shape, fold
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
    for level in program.levels:
        for terms in level.terms:
            table[terms.slot : terms.slot + len(terms.rows)] = _of_terms(terms, table)
        kept = level.weights != 0
        _add_up(table, level.rows, level.targets[kept], level.sources[kept], level.weights[kept])
    return table


def _of_terms(terms: Terms, table: Matrix) -> Matrix:
    def exact(k: int) -> Row:
        return _of_shape(terms.shape, tuple(map(tuple, table[terms.leaves[:, k]].tolist())))

    if (count := len(terms.rows)) <= FEW:
        return np.array([exact(k) for k in range(count)], float)
    rough = [_rough(table, slots) for slots in terms.leaves]
    first, kinds = np.zeros(1, np.intp), np.zeros(count, np.intp)
    if varied := [part for part in rough if len(part) > 1]:
        flat = np.hstack(varied)
        flat = np.ascontiguousarray(flat[:, (flat != flat[0]).any(axis=0)])
        _, first, kinds = np.unique(flat.view(f"V{flat[0].nbytes}").ravel(), True, True)
    known = [
        _of_shape(terms.shape, tuple(tuple(part[k % len(part)].tolist()) for part in rough))
        for k in first
    ]
    found, failures = np.array(known, float)[kinds], 0
    unknown = (found[:, CONVEX] + found[:, CONCAVE] == 0) & (found[:, DEGREE] > 2)
    for k in np.flatnonzero(unknown).tolist():
        found[k] = row = exact(k)
        failures = 0 if row[CONVEX] or row[CONCAVE] else failures + 1
        if failures == PATIENCE:
            break
    return found


def _rough(table: Matrix, slots: Indices) -> Matrix:
    """The facts of one leaf by instance, with only the signs of its ranges if they differ.

    It is one row if they all agree. A dense model has far fewer slots than instances.
    """
    own = table[np.flatnonzero(np.bincount(slots)) if slots.max() < len(slots) else slots]
    if (own == own[0]).all():
        return own[:1]
    own = table[slots]
    own[:, LOW], own[:, HIGH] = by_signs(own[:, LOW], own[:, HIGH])
    return own[:1] if (own == own[0]).all() else own


def _add_up(
    table: Matrix, rows: Indices, targets: Indices, sources: Indices, weights: Vector
) -> None:
    """The rule for a sum, on all the rows of a level."""
    rising, at, count = weights > 0, rows.searchsorted(targets), len(rows)
    own, flat, starts = table[rows], table.ravel(), sources * table.shape[1]

    def parts(if_rising: int, otherwise: int) -> Vector:
        return flat[starts + np.where(rising, if_rising, otherwise)]

    for side, other in ((LOW, HIGH), (HIGH, LOW)):
        own[:, side] += accumulate(at, weights * parts(side, other), count)
    for side, other in ((CONVEX, CONCAVE), (CONCAVE, CONVEX)):
        own[:, side] = accumulate(at, 1 - parts(side, other), count) == 0
    degree, p, q = (flat[starts + column] for column in (DEGREE, P, Q))
    np.maximum.at(own[:, DEGREE], at, degree)
    np.minimum.at(own[:, P], at, np.where(rising & (p >= 1), p, 0.0))
    np.maximum.at(own[:, Q], at, np.where(rising & (q <= 1), q, INF))
    own[:, LOW], own[:, HIGH] = np.fmax(own[:, LOW], -INF), np.fmin(own[:, HIGH], INF)  # inf - inf
    table[rows] = own


def _complete(table: Matrix, slots: slice) -> None:
    """p and q of the leaves, which are affine."""
    positive, constant = table[slots, LOW] >= 0, table[slots, DEGREE] == 0
    table[slots, P] = np.where(positive, np.where(constant, INF, 1.0), 0.0)
    table[slots, Q] = np.where(positive, np.where(constant, 0.0, 1.0), INF)
