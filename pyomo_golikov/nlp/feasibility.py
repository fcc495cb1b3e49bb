"""Whether rows hold, and the signs that they cannot."""

from __future__ import annotations

import numpy as np

from ..graph.draft import linear_graph
from ..graph.propagation import Box, Propagator
from ..linalg.vectors import (
    NOISE,
    Mask,
    Vector,
    accumulate,
    is_finite,
    largest_at,
    typical,
)
from .functions import Evaluation
from .options import Options
from .problem import Multipliers, Problem

MARGIN = 1e-6  # relative; a linear row that misses by less is left to the iteration
ROUNDING_DOUBT = 1e-13  # a violation below this share of the terms proves nothing
CANCELLED = 1e-6  # share of its terms, below which a sum of slopes counts as 0
UNMEASURABLE = 1e-9  # a move of a variable, relative to the typical one
CONVERGED = 1e-6  # A simulation meets each equality to this share of its terms.
UNSETTLED_ROWS = 0.02  # This share of them may miss, as those do that were added afterwards.


def violations(problem: Problem, values: Vector) -> Vector:
    """Return by row how far the value lies outside its bounds."""
    excess = np.maximum(np.maximum(problem.row_lower - values, values - problem.row_upper), 0.0)
    if not is_finite(excess):
        excess[np.isneginf(problem.row_lower) & np.isposinf(problem.row_upper)] = 0.0
    return excess


def holds(problem: Problem, at_x: Evaluation, tol: float) -> Mask:
    """Return by row whether it is met to `tol` of its own terms."""
    excess = violations(problem, at_x.values)
    terms = at_x.terms() + np.abs(np.clip(at_x.values, problem.row_lower, problem.row_upper))
    # Terms that are only set against 0 have no size of their own: they may be a solver's zeros.
    return excess <= np.fmax(tol * terms, np.where(excess < terms, NOISE, tol))


def missed_equalities(problem: Problem, at_x: Evaluation) -> Mask:
    """Return by equality whether it misses by more than it would after a simulation."""
    is_met = violations(problem, at_x.values) <= CONVERGED * np.maximum(1.0, at_x.terms())
    return ~is_met[problem.row_lower == problem.row_upper]


def is_steady(problem: Problem, x: Vector, at_x: Evaluation) -> bool:
    """Return whether x is a simulated point. One of mostly zeros meets many equalities by accident."""
    is_curved = problem.functions.nonlinear[problem.row_lower == problem.row_upper].any()
    if not (is_curved and 2 * np.count_nonzero(x) > len(x) and is_finite(at_x.values)):
        return False
    return missed_equalities(problem, at_x).mean() <= UNSETTLED_ROWS and is_finite(at_x.jacobian())


def is_false(problem: Problem, at_x: Evaluation, options: Options) -> Mask:
    """Return by row whether a constant one is violated by more than its terms excuse."""
    beyond_rounding = violations(problem, at_x.values) - NOISE * at_x.terms()
    return ~holds(problem, at_x, options.tol) | (beyond_rounding > options.constr_viol_tol)


def out_of_reach(problem: Problem, x: Vector) -> Multipliers | None:
    """Return the multipliers that prove it, if the bounds alone keep a linear row from holding."""
    functions, at_x = problem.functions, problem.functions.at(x)
    rows, columns, slopes = functions.jacobian_rows, functions.jacobian_columns, at_x.jacobian()
    unmeasurable = NOISE + UNMEASURABLE * typical(x) * largest_at(rows, slopes, len(at_x.values))
    graph = linear_graph(rows, columns, slopes * ~functions.nonlinear[rows], at_x.values, len(x))
    low, high = Propagator(graph, graph.leaves, MARGIN).of_outputs(
        Box(problem.lower - x, problem.upper - x)
    )
    for sign, bound, nearest in (1.0, problem.row_upper, low), (-1.0, problem.row_lower, high):
        margin = MARGIN * (at_x.terms() + np.abs(bound)) + unmeasurable
        for row in np.flatnonzero(~functions.nonlinear & (sign * (nearest - bound) > margin)):
            weights = sign * (np.arange(len(bound)) == row)
            pulls = accumulate(columns, np.where(rows == row, sign * slopes, 0.0), len(x))
            return Multipliers(weights, np.maximum(pulls, 0.0), np.maximum(-pulls, 0.0))
    return None
