"""From a `Problem` to a `Solution`: presolve, then one attempt after another until one settles it."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ..form.layout import Layout
from ..form.scaling import inside_bounds
from ..problem import Multipliers, Problem, Solution, Status, Stop
from ..run.monitor import Monitor
from ..vectors import largest
from ..verdict.feasibility import holds, violations
from .attempts import attempts
from .check import checked
from .runner import RETRIED, Request, Runner, settles


def best_of(runner: Runner, check: bool = False) -> Solution:
    """The first result that settles the matter, or else the best of the failures."""
    try:
        for solution in (found for attempt in attempts(runner) for found in attempt(runner)):
            if check and (other := checked(runner, solution, best_of)) is not solution:
                runner.results[:] = [r for r in runner.results if r is not solution] + [other]
                solution = other
            if (
                solution.status is Status.INFEASIBLE
                and not solution.proved
                and runner.request.refute
            ):
                solution.proved = solution.by_intervals = runner.request.refute(
                    runner.given, solution
                )
            if settles(solution):
                break
    except (Stop, KeyboardInterrupt) as stop:  # between two runs
        status = stop.status if isinstance(stop, Stop) else Status.INTERRUPTED
        solution = at_start(runner.given, status)
    else:
        if settles(solution) and not (solution.status.is_limit and len(runner.results) > 1):
            return solution
    failures = [found for found in runner.results if found.status in RETRIED]
    best = min([*failures, solution], key=functools.partial(_rank, runner))
    if not settles(solution):
        return best
    if best.status is Status.INFEASIBLE and solution.status.is_limit:
        return best  # the limit has only ended the search for another start
    before = best.status if best.status in RETRIED else None
    is_last = best is solution and solution.is_last
    return dataclasses.replace(
        best, status=solution.status, before_limit=before, proved=False, is_last=is_last
    )


def _rank(runner: Runner, solution: Solution) -> tuple[bool, bool, float]:
    """A feasible point refutes "infeasible"; otherwise that verdict says more than "stalled"."""
    problem = runner.given
    if holds(problem, problem.functions.at(solution.x), runner.options.acceptable_tol).all():
        return False, False, problem.sense * solution.values[0]
    violation = np.nan_to_num(largest(violations(problem, solution.values)), nan=np.inf)
    return True, solution.status is not Status.INFEASIBLE, violation


def if_feasible(
    runaway: Solution, problem: Problem, layout: Layout, request: Request, monitor: Monitor
) -> Solution:
    """A ray proves nothing without a feasible point: so far out, rounding hides any violation."""
    monitor.say("The objective runs away. Looking for a feasible point of ordinary size.")
    plain = dataclasses.replace(request, warm=None, p0=None)
    found = best_of(Runner(dataclasses.replace(problem, sense=0.0), layout, plain, monitor))
    return runaway if found.status.solved else found


def at_start(problem: Problem, status: Status) -> Solution:
    x = inside_bounds(problem, problem.start, 0.0)
    zeros = Multipliers(np.zeros(len(problem.row_lower)), np.zeros(len(x)), np.zeros(len(x)))
    return Solution(status, x, problem.functions.at(x).values, zeros)
