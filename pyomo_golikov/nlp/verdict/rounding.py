"""Finds the rows that only seem to hold, because rounding has swamped them."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import (
    EPS,
    NOISE,
    Mask,
    Vector,
    accumulate,
    clipped,
    largest,
    scatter,
)
from ..functions import Evaluation
from ..problem import Problem

STEEP = 1e3  # times its terms: the change of a row if x were to double, from which it is suspect
LAST_BITS = 64 * EPS
UNSTEADY = 1e-3  # share of a row's slopes that may change with those digits
FAR = 1e10  # times the largest number in the rows


def _moving(problem: Problem, slopes: Vector, x: Vector) -> Vector:
    functions = problem.functions
    moves = np.fmax(np.abs(slopes * x[functions.jacobian_columns]), 0.0)
    return accumulate(functions.jacobian_rows, moves, len(problem.row_lower))


def is_steep(problem: Problem, x: Vector, at_x: Evaluation) -> bool:
    terms = at_x.terms()
    steep = _moving(problem, at_x.jacobian(), x) > STEEP * np.maximum(terms, 1.0)
    return bool((steep & problem.functions.nonlinear).any())


def is_unresolved(problem: Problem, x: Vector, at_x: Evaluation, tol: float) -> bool:
    """Return whether the last digit of x moves the objective by more than `tol`.

    A variable that rests on a bound is exact.
    """
    is_inside = (problem.lower < x) & (x < problem.upper)
    moved = EPS * _moving(problem, at_x.jacobian(), x * is_inside)[0]
    return bool(problem.sense and moved > tol * max(at_x.terms()[0], 1.0))


def noisy_rows(problem: Problem, x: Vector, at_x: Evaluation) -> Mask:
    """Return the rows whose slopes change with the last digits of x, as beside 0/0."""
    slopes, noisy = at_x.jacobian(), np.zeros(len(at_x.values), bool)
    sizes = at_x.terms() + _moving(problem, slopes, x)
    for side in (LAST_BITS, -LAST_BITS):
        shaken = clipped(x * (1 + side * scatter(len(x))), problem.lower, problem.upper)
        change = problem.functions.at(shaken).jacobian() - slopes
        noisy |= _moving(problem, change, x) > UNSTEADY * sizes
    return noisy


def has_run_away(problem: Problem, x: Vector, at_x: Evaluation, limit: float) -> bool:
    """Return whether rounding could hide a violation of `limit`, at sizes that nothing in
    the model asks for.
    """
    if not largest(x) > FAR**0.5:
        return False
    terms, values = np.fmax(at_x.terms(), _moving(problem, at_x.jacobian(), x)), at_x.values
    slack = np.minimum(values - problem.row_lower, problem.row_upper - values)
    hidden = (NOISE * terms > limit) & (slack < NOISE * terms)
    if not hidden.any():
        return False
    ordinary = problem.functions.at(clipped(clipped(x, -1.0, 1.0), problem.lower, problem.upper))
    numbers = np.concatenate([ordinary.terms()[1:], problem.row_lower, problem.row_upper])
    reached = np.abs(x)[np.minimum(x - problem.lower, problem.upper - x) < np.abs(x)]
    return largest(terms[hidden]) > FAR * largest(np.append(numbers[np.isfinite(numbers)], reached))
