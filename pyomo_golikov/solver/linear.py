"""Solves a linear problem by HiGHS. Its answer only counts if it passes the one check."""

from __future__ import annotations

import contextlib

import numpy as np

from ..linalg.highs import Highs, Tick
from ..linalg.rows import Rows
from ..linalg.vectors import accumulate, clipped, is_finite
from ..nlp.options import Options
from ..nlp.problem import Multipliers, Problem
from ..nlp.result import Result
from ..nlp.verdict.check import check


def solved_linear(problem: Problem, options: Options, tick: Tick) -> Result | None:
    """Return the solution, or None if HiGHS has found none that the check accepts."""
    functions, n = problem.functions, len(problem.start)
    at_origin = functions.at(origin := clipped(np.zeros(n), problem.lower, problem.upper))
    order = functions.jacobian_rows.argsort(kind="stable")
    owners, columns = functions.jacobian_rows[order], functions.jacobian_columns[order]
    slopes = at_origin.jacobian()[order] * (problem.lower < problem.upper)[columns]
    if not (is_finite(slopes) and is_finite(at_origin.values)):
        return None
    limits = problem.row_lower - at_origin.values, problem.row_upper - at_origin.values
    costs = problem.sense * accumulate(columns, slopes * (owners == 0), n)
    box = problem.lower - origin, problem.upper - origin
    highs = Highs(costs, Rows(owners, columns, slopes, *limits), box, np.zeros(n, bool), tick)
    with contextlib.closing(highs):
        highs.run({"time_limit": options.time_limit})
    if not (points := highs.points) or (duals := highs.duals) is None:
        return None
    x, (y, reduced) = clipped(origin + points[0], problem.lower, problem.upper), duals
    multipliers = Multipliers(0.0 - y, np.maximum(reduced, 0.0), np.maximum(-reduced, 0.0))
    status = check(problem, x, multipliers, options).status
    return Result.of(status, x, functions.at(x).values, multipliers) if status.solved else None
