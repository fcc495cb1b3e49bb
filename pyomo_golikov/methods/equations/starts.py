"""Better starts for a hard block. Default values are often singular and far from consistent."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Mask, scatter
from ...nlp.incidence import torn
from ...nlp.scales.scaling import inside_bounds
from .blocks import Blocks
from .newton import by_newton
from .point import EquationPoint

PUSH = 1e-2  # off the bounds, as in a cold run
DEFAULTS = 0.0, 1.0  # a default value that says nothing about a variable
NUDGE = 0.1


def pushed(blocks: Blocks, now: EquationPoint) -> EquationPoint:
    """Move variables off their bounds, so that a flow or a biomass of 0 can grow."""
    return blocks.at(now, inside_bounds(blocks.problem, now.x, PUSH)[blocks.columns])


def like_peers(blocks: Blocks, now: EquationPoint, solved: Mask) -> EquationPoint:
    """Give variables the values of their peers: those with the same default, such as temperatures.

    Each takes the median of those that are already `solved`, as an engineer starts from the feed.
    Those that share its bounds too are preferred.
    """
    problem, columns = blocks.problem, blocks.columns
    x, marks = now.x.copy(), np.stack([problem.start, problem.lower, problem.upper], axis=1)
    telling = ~np.isin(problem.start, DEFAULTS)
    for count, usable in (1, telling), (3, telling | np.isfinite(problem.lower)):
        kinds = np.unique(marks[:, :count], axis=0, return_inverse=True)[1].ravel()
        for kind in np.intersect1d(kinds[columns], kinds[solved & usable]):
            x[columns[kinds[columns] == kind]] = np.median(x[solved & (kinds == kind)])
    return blocks.at(now, inside_bounds(problem, x, PUSH)[columns])


def by_tearing(blocks: Blocks, now: EquationPoint) -> EquationPoint:
    """Hold the variables that look like states, and compute the others from them row by row."""
    problem = blocks.problem
    is_state = ~np.isin(problem.start, DEFAULTS)
    for rows, columns in torn(
        problem, blocks.rows, blocks.columns, is_state, _explicit(blocks, now)
    ):
        singles = Blocks(problem, rows, columns, np.arange(len(rows)), blocks.report)
        now = singles.merged(now, *by_newton(singles, now))
    return now


def _explicit(blocks: Blocks, now: EquationPoint) -> Mask:
    """Return by entry of the Jacobian whether its row is linear in its variable."""
    problem, functions = blocks.problem, blocks.problem.functions
    x = (now.x + NUDGE) * (1 + NUDGE * scatter(len(now.x)))
    other = blocks.at(now, inside_bounds(problem, x, PUSH)[blocks.columns])
    curved = functions.hessian_rows[functions.hessian_rows == functions.hessian_columns]
    return ~np.isin(functions.jacobian_columns, curved) | (now.slopes == other.slopes)
