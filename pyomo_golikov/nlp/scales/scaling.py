"""Where a run starts, and the factors that bring the objective and the rows to a common size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...linalg.vectors import Vector, clipped, largest_at
from ..functions import Evaluation
from ..problem import Problem

STEEPEST = 100.0  # a row with a larger gradient at the start is scaled down to this
FLATTEST = 0.01  # and a row with a smaller one, there and nearby, up to 1
OBJECTIVE_SLOPE = 10.0  # where all sizes are our own; a row then has the slope 1
FACTOR_RANGE = 1e-150, 1e150


@dataclass(frozen=True)
class Scales:
    rows: Vector
    columns: Vector  # the method's x is the user's times this
    guessed: Scales | None = None  # at the start, if these were found later


def power_of_two(factors: Vector) -> Vector:
    """Return the nearest factors that scale without rounding."""
    return np.exp2(np.round(np.log2(factors)))


def inside_bounds(problem: Problem, x: Vector, push: float) -> Vector:
    """Return x, moved off each bound by `push` times the bound's size or the interval's width."""
    lower, upper = problem.lower, problem.upper
    width = min(push, 0.5) * (upper - lower)
    unit = problem.units
    low = lower + np.minimum(push * np.maximum(unit, np.abs(lower)), width)
    high = upper - np.minimum(push * np.maximum(unit, np.abs(upper)), width)
    return np.fmin(np.fmax(x, low), high)  # an infinite bound has made its limit NaN


def unscaled(problem: Problem) -> Scales:
    return Scales(np.ones(len(problem.row_lower)), np.ones(len(problem.start)))


def by_gradients(problem: Problem, x: Vector, at_x: Evaluation) -> Scales:
    """Return the user's factors, corrected where they leave a gradient very steep or very flat."""
    functions, columns, rows = problem.functions, 1 / problem.units, 1 / problem.row_units
    weight = ((problem.lower < problem.upper) / columns)[functions.jacobian_columns]

    def steepness(evaluation: Evaluation) -> Vector:
        entries = evaluation.jacobian() * weight
        return rows * largest_at(functions.jacobian_rows, np.where(weight, entries, 0), len(rows))

    slope = steepness(at_x)
    factors = np.fmin(1.0, STEEPEST / slope)
    if (functions.nonlinear & (slope < FLATTEST)).any():
        # The gradient of x*y is small near 0 by accident, so look at a second point.
        offset = np.cos(np.arange(len(x))) * np.maximum(1 / columns, np.abs(x) / 2)
        nearby = functions.at(inside_bounds(problem, x + offset, 0.1))
        slope = np.maximum(slope, np.where(np.isfinite(nearby.values), steepness(nearby), np.inf))
    flat = (slope > 0) & (slope < FLATTEST)
    factors[flat] = 1 / slope[flat]
    return Scales(rows * clipped(factors, *FACTOR_RANGE), columns)
