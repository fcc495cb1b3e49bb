"""Finds the rows and bounds that take part in a conflict, and tries to prove it by their ranges."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Indices, Vector, is_finite, largest, largest_at
from ..feasibility import MARGIN, violations
from ..functions import Evaluation
from ..problem import Multipliers, Problem

# A row or bound takes part if it pulls with this share of the strongest pull, or with the second
# share if that leaves more than a few rows.
INVOLVED, DOMINANT, FEW_ROWS = 1e-4, 0.05, 12


def _pulls(problem: Problem, at_x: Evaluation, weights: Vector, excess: Vector) -> Vector:
    """Return by row its weight times its steepest slope: a measure free of the row's scale."""
    slopes = np.nan_to_num(at_x.jacobian())
    steepest = largest_at(problem.functions.jacobian_rows, slopes, len(weights))
    # At a least violation, the gradient of a row such as x*x = -1 vanishes.
    return weights * np.fmax(steepest, np.minimum(excess, 1.0))


def involved(
    problem: Problem, x: Vector, multipliers: Multipliers
) -> tuple[Indices, Indices, Indices]:
    """Return the rows, lower bounds and upper bounds of a conflict, the strongest first.

    Pulls depend on the units of the variables. So a row or bound also takes part if its weighted terms
    matter beside the gap, the sum of the weighted violations. That test misses terms that are 0.
    """
    at_x = problem.functions.at(x)
    weights, excess = np.abs(multipliers.rows), violations(problem, at_x.values)
    pull = _pulls(problem, at_x, weights, excess)
    misses, terms = np.nan_to_num(weights * excess), weights * at_x.terms()
    gap = misses.sum() or np.inf

    def taking_part(pull: Vector, amount: Vector, least: float) -> Indices:
        matters = amount > DOMINANT * gap
        found = np.flatnonzero((pull > least) | matters)
        return found[np.argsort(-pull[found], kind="stable")]

    rows = taking_part(pull, misses + terms, least := INVOLVED * largest(pull))
    if len(rows) > FEW_ROWS:  # a network spreads it widely
        rows = taking_part(pull, misses, least := DOMINANT * largest(pull))
    lower, upper = (
        taking_part(z, z * np.abs(np.nan_to_num(bound, posinf=0.0, neginf=0.0)), least)
        for z, bound in ((multipliers.lower, problem.lower), (multipliers.upper, problem.upper))
    )
    return rows, lower, upper


def is_refuted(problem: Problem, x: Vector, rows: Indices) -> bool:
    """Return whether ranges prove that these rows conflict, by more than a share of their terms at x."""
    slack = MARGIN * problem.functions.at(x).terms()[rows]
    limits = problem.row_lower[rows] - slack, problem.row_upper[rows] + slack
    if not (problem.structure and is_finite(slack)):
        return False
    is_limited = np.isfinite(limits).any(axis=0)
    return problem.structure.refutes(
        rows[is_limited],
        (limits[0][is_limited], limits[1][is_limited]),
        problem.lower,
        problem.upper,
    )
