"""Applies the rewrites that need no expressions, solves what is left, and takes the way back."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..form.layout import Layout
from ..options import Options
from ..problem import Problem, Solution, Status
from ..run.monitor import Monitor
from ..run.schedule import is_to_the_letter
from ..strategy import driver
from ..strategy.runner import Request, Runner
from ..verdict.feasibility import is_false
from .forcing import NO_MULTIPLIER, Forcing
from .objective_variable import Substitution
from .presolve import Presolve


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
            solution, layout = _solve(named.problem, request, monitor)
        finally:
            monitor.restored = None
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
        solution = driver.at_start(problem, Status.INFEASIBLE)
        solution.multipliers.rows[false], solution.proved = 1.0, True
    else:
        warm = request.warm and presolve.reduced(request.warm)
        own = dataclasses.replace(request, warm=warm)
        check = not is_to_the_letter(options) and options.method != "level"
        solution = driver.solve(runner := Runner(reduced, layout, own, monitor, known), check)
        if solution.status is Status.UNBOUNDED and layout.m:
            solution = driver.if_feasible(solution, runner)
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
