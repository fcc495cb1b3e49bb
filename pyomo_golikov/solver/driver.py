"""Makes one attempt after another until one settles the problem, or the budget is spent."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from pyomo_golikov.linalg.vectors import largest
from pyomo_golikov.methods.multipliers.unbounded import INFINITE
from pyomo_golikov.methods.task import RETRIED, Runner, settles
from pyomo_golikov.nlp.errors import EvaluationError
from pyomo_golikov.nlp.problem import Multipliers, Problem, Solution, Status, Stop
from pyomo_golikov.nlp.scaling import inside_bounds
from pyomo_golikov.nlp.verdict.feasibility import holds, violations

from .attempts import attempts
from .probes import probed

FEWEST_STEPS = 30  # in which a cold run can become feasible
SEARCH_WORK = 1e6  # steps times rows and columns, which is about two seconds


def solve(runner: Runner, probes: bool = False) -> Solution:
    """Return the first result that settles the matter, or else the best of the failures.

    No proposal gets past here without the check. With `probes`, one that passes is also tried
    against the model's values further off.
    """
    monitor, last_step = runner.monitor, runner.monitor.last_step
    try:
        for proposal in _results(runner):
            solution = runner.declared(proposal)
            if probes:
                solution = probed(runner, solution, solve)
            if solution is not proposal:
                runner.results[:] = [r for r in runner.results if r is not proposal] + [solution]
            if solution.status is Status.INFEASIBLE and not solution.proved:
                solution.proved = solution.by_intervals = runner.request.refute(
                    runner.given, solution
                )
                if _best_of(runner, solution) is solution:
                    monitor.last_step = min(monitor.last_step, _budget(runner))
            if settles(solution):
                break
    except (Stop, KeyboardInterrupt) as stop:  # between two runs
        status = Stop.status_of(stop)
        solution = at_start(runner.given, status)
    finally:
        is_cut_short, monitor.last_step = monitor.last_step < last_step, last_step
    if solution.status is Status.STEP_LIMIT and is_cut_short:
        solution.status = Status.STALLED
    return _reported(runner, solution)


def _budget(runner: Runner) -> int:
    """The last step of the attempts that follow a finding of local infeasibility.

    On a small model other starts are cheap, and often find a feasible point.
    """
    steps, layout = runner.monitor.steps, runner.layout
    return steps + max(FEWEST_STEPS, 2 * steps, int(SEARCH_WORK / (layout.n + layout.m)))


def _results(runner: Runner) -> Iterator[Solution]:
    for attempt in attempts(runner):
        try:
            yield from attempt(runner)
        except EvaluationError:  # at a start of our own choice, that is no fault of the model
            if runner.options.halt_on_ampl_error or not runner.results:
                raise


def _reported(runner: Runner, last: Solution) -> Solution:
    if settles(last) and not (last.status.is_limit or last.status is Status.INTERRUPTED):
        return last
    best = _best_of(runner, last)
    if not settles(last) or (best.status is Status.INFEASIBLE and last.status.is_limit):
        return best  # a limit has only ended the search for another start
    if best is last:
        return last
    return dataclasses.replace(best, status=last.status, before_limit=best.status, is_last=False)


def _best_of(runner: Runner, last: Solution) -> Solution:
    failures = [found for found in runner.results if found.status in RETRIED]
    return min([*failures, last], key=functools.partial(_rank, runner))


def _rank(runner: Runner, solution: Solution) -> tuple[bool, bool, float]:
    """A feasible point refutes "infeasible"; otherwise that verdict says more than "stalled"."""
    problem = runner.given
    if largest(solution.x) > max(INFINITE, largest(problem.start)):  # no use to anybody
        return True, True, np.inf
    if holds(problem, problem.functions.at(solution.x), runner.options.acceptable_tol).all():
        return False, False, np.nan_to_num(problem.sense * solution.values[0], nan=np.inf)
    violation = np.nan_to_num(largest(violations(problem, solution.values)), nan=np.inf)
    return True, solution.status is not Status.INFEASIBLE, violation


def if_feasible(runaway: Solution, runner: Runner) -> Solution:
    """A ray proves nothing without a feasible point: so far out, rounding hides any violation."""
    runner.monitor.say("The objective runs away. Looking for a feasible point of ordinary size.")
    plain = dataclasses.replace(runner.request, warm=None, p0=None)
    feasibility = dataclasses.replace(runner.given, sense=0.0)
    found = solve(Runner(feasibility, runner.layout, plain, runner.monitor, runner.verdict))
    return runaway if found.status.solved else found


def at_start(problem: Problem, status: Status) -> Solution:
    x = inside_bounds(problem, problem.start, 0.0)
    return Solution(status, x, problem.functions.at(x).values, Multipliers.zeros(problem))
