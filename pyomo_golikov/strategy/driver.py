"""From a `Problem` to a `Solution`: presolve, then one attempt after another until one settles it."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ..form.forcing import NO_MULTIPLIER, Forcing
from ..form.layout import Layout
from ..form.objective_variable import Substitution
from ..form.presolve import Presolve
from ..form.scaling import inside_bounds
from ..options import Options
from ..problem import Multipliers, Problem, Solution, Status, Stop
from ..vectors import largest
from ..verdict.feasibility import holds, is_false, violations
from .attempts import attempts
from .check import checked
from .monitor import Monitor
from .runner import RETRIED, Request, Runner, settles
from .schedule import is_to_the_letter


def rewrites(options: Options) -> bool:
    """The paper to the letter, and its level method, get the model as it is written."""
    return options.rewrite and not is_to_the_letter(options) and options.method != "level"


def solve(problem: Problem, request: Request, monitor: Monitor) -> tuple[Solution, Layout]:
    """The layout holds the symbolic factorisation, for the next `Request`."""
    with np.errstate(all="ignore"):
        named = None
        if rewrites(monitor.options) and request.p0 is None:
            named = Substitution.find(problem, getattr(request.layout, "functions", None))
        if not named:
            return _solve(problem, request, monitor)
        monitor.say("Rewritten: the Var that names the objective is substituted.")
        monitor.restored = named.restored_step
        try:
            solution, layout = _solve(
                named.problem, dataclasses.replace(request, brief=True), monitor
            )
        finally:
            monitor.restored = None
        if not (settles(solution) or request.brief):
            monitor.say("Starting again, without that substitution.")
            return _solve(problem, request, monitor)
        named.restore(solution)
        return solution, layout


def _solve(problem: Problem, request: Request, monitor: Monitor) -> tuple[Solution, Layout]:
    options = monitor.options
    forcing = None if options.fixed_tau else Forcing(problem)
    presolve = Presolve(
        forcing.problem if forcing else problem,
        guards=problem.limited_domain and not options.fixed_tau,
    )
    reduced, layout = presolve.problem, request.layout
    if layout is None or not layout.fits(reduced) or layout.system.threads != options.threads:
        layout = Layout(reduced, threads=options.threads)
    known = presolve.evaluated
    false = known and presolve.constant_rows & is_false(problem, known[1], options)
    if false is not None and false.any():
        solution = _at_start(problem, Status.INFEASIBLE)
        solution.multipliers.rows[false], solution.proved = 1.0, True
    else:
        warm = request.warm and presolve.reduced(request.warm)
        own = dataclasses.replace(request, warm=warm)
        check = not is_to_the_letter(options) and options.method != "level"
        solution = _best(Runner(reduced, layout, own, monitor, known), check)
        if solution.status is Status.UNBOUNDED and layout.m:
            solution = _if_feasible(solution, reduced, layout, request, monitor)
        solution.multipliers = presolve.restored(solution.multipliers)
        if forcing:
            solution.multipliers = forcing.restored(solution)
            solution.missed_rows = np.concatenate([solution.missed_rows, forcing.missed_rows])
        infinite = np.flatnonzero(np.abs(solution.multipliers.rows) == NO_MULTIPLIER)
        solution.rows_without_duals = np.concatenate([solution.rows_without_duals, infinite])
    if problem.long_sums:  # their columns have only added up the steps
        solution.x = np.concatenate([solution.x[: -problem.long_sums], np.zeros(problem.long_sums)])
    solution.at_x = None
    solution.newton_steps, solution.history = monitor.steps, monitor.history
    return solution, layout


def _best(runner: Runner, check: bool = False) -> Solution:
    """The first result that settles the matter, or else the best of the failures."""
    try:
        for solution in (found for attempt in attempts(runner) for found in attempt(runner)):
            if check and (other := checked(runner, solution, _best)) is not solution:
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
        solution = _at_start(runner.given, status)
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


def _if_feasible(
    runaway: Solution, problem: Problem, layout: Layout, request: Request, monitor: Monitor
) -> Solution:
    """A ray proves nothing without a feasible point: so far out, rounding hides any violation."""
    monitor.say("The objective runs away. Looking for a feasible point of ordinary size.")
    plain = dataclasses.replace(request, warm=None, p0=None)
    found = _best(Runner(dataclasses.replace(problem, sense=0.0), layout, plain, monitor))
    return runaway if found.status.solved else found


def _at_start(problem: Problem, status: Status) -> Solution:
    x = inside_bounds(problem, problem.start, 0.0)
    zeros = Multipliers(np.zeros(len(problem.row_lower)), np.zeros(len(x)), np.zeros(len(x)))
    return Solution(status, x, problem.functions.at(x).values, zeros)
