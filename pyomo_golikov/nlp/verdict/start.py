"""Whether the model's own starting point is better than the point that a solve has found."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Vector, clipped, largest
from ..feasibility import holds, violations
from ..options import Options
from ..problem import Problem
from ..result import Result

# Missing a row within `tol` may lower the objective by this many times what the multiplier says.
GAIN_FACTOR = 10.0


def better_start(problem: Problem, found: Result, options: Options) -> Vector | None:
    """Return the start, if it is feasible and the result is either infeasible or clearly worse."""
    x = problem.start
    if not (x == clipped(x, problem.lower, problem.upper)).all():
        return None
    at_start, rows = problem.functions.at(x), slice(problem.own_rows)
    gain = problem.sense * (found.values[0] - at_start.values[0])
    if found.status.solved and not gain > 0:
        return None
    excess = violations(problem, at_start.values)
    if not (largest(excess) <= options.tol and np.isfinite(at_start.values[0])):
        return None
    if not holds(problem, at_start, options.tol).all():
        return None
    at_end = problem.functions.at(problem.own_point(found.x))
    if not (found.status.solved or holds(problem, at_end, options.acceptable_tol).all()):
        return x
    false_gain = GAIN_FACTOR * np.abs(found.multipliers.rows[rows]) @ excess[rows]
    size = max(at_start.terms()[0], at_end.terms()[0], float(found.status.solved))
    return x if not gain <= false_gain + options.acceptable_tol * size else None
