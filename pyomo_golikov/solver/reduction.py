"""Applies the rewrites that need no expressions, solves what is left, and takes the way back."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_golikov.methods.minimiser.layout import Layout
from pyomo_golikov.methods.multipliers.schedule import is_to_the_letter
from pyomo_golikov.methods.task import Request, Runner
from pyomo_golikov.nlp.context import Monitor
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import NO_MULTIPLIER, Multipliers, Problem, Solution, Status
from pyomo_golikov.nlp.reductions.forcing import Forcing
from pyomo_golikov.nlp.reductions.objective_variable import Substitution
from pyomo_golikov.nlp.reductions.presolve import Presolve
from pyomo_golikov.nlp.verdict.check import Verdict, check
from pyomo_golikov.nlp.verdict.feasibility import is_false

from . import driver


def rewrites(options: Options) -> bool:
    """The paper to the letter, and its level method, get the model as it is written."""
    return options.rewrite and not is_to_the_letter(options) and options.method != "level"


class Reduction:
    """`problem` is what is left to solve of `given`. It has the same rows and columns."""

    def __init__(self, given: Problem, request: Request, options: Options) -> None:
        self.given, self._options = given, options
        self.named = None
        if rewrites(options) and request.p0 is None:
            self.named = Substitution.find(given, getattr(request.layout, "functions", None))
        self._whole = whole = self.named.problem if self.named else given
        self._forcing = None if options.fixed_tau else Forcing(whole)
        self.presolve = Presolve(
            self._forcing.problem if self._forcing else whole,
            guards=whole.limited_domain and not options.fixed_tau,
        )
        self.problem = self.presolve.problem

    def refuted(self) -> Solution | None:
        """The finding of infeasibility, if a constant row is false."""
        if not (known := self.presolve.evaluated):
            return None
        false = self.presolve.constant_rows & is_false(self._whole, known[1], self._options)
        if not false.any():
            return None
        solution = driver.at_start(self._whole, Status.INFEASIBLE)
        solution.multipliers.rows[false], solution.proved = 1.0, True
        return self._with_its_name(solution)

    def restored(self, found: Solution) -> Solution:
        """The same result, as one of the given problem."""
        solution = dataclasses.replace(found, multipliers=self.presolve.restored(found.multipliers))
        if forcing := self._forcing:
            solution.multipliers = forcing.restored(solution)
            solution.missed_rows = np.concatenate([solution.missed_rows, forcing.missed_rows])
        infinite = np.flatnonzero(np.abs(solution.multipliers.rows) == NO_MULTIPLIER)
        solution.rows_without_duals = np.concatenate([solution.rows_without_duals, infinite])
        return self._with_its_name(solution)

    def _with_its_name(self, solution: Solution) -> Solution:
        if sums := self.given.long_sums:  # their columns have only added up the steps
            solution.x = np.concatenate([solution.x[:-sums], np.zeros(sums)])
        solution.at_x = None
        return self.named.restored(solution) if self.named else solution

    def verdict(self, proposal: Solution, sense: float) -> Verdict:
        """What the check says of it on the given problem. A `sense` of 0 asks only for feasibility."""
        given, solution = self.given, self.restored(proposal)
        multipliers = solution.multipliers
        if given.sense and not sense:
            given, multipliers = dataclasses.replace(given, sense=0.0), Multipliers.zeros(given)
        return check(given, solution.x, multipliers, self._options, proposal.status)


def solve(problem: Problem, request: Request, monitor: Monitor) -> tuple[Solution, Layout]:
    """The layout holds the symbolic factorisation, for the next `Request`."""
    with np.errstate(all="ignore"):
        options, layout = monitor.options, request.layout
        reduction = Reduction(problem, request, options)
        reduced, presolve = reduction.problem, reduction.presolve
        if layout is None or not layout.fits(reduced) or layout.system.threads != options.threads:
            layout = Layout(reduced, threads=options.threads)
        if reduction.named:
            monitor.say("Rewritten: the Var that names the objective is substituted.")
            monitor.restored = reduction.named.restored_step
        try:
            if not (solution := reduction.refuted()):
                own = dataclasses.replace(
                    request, warm=request.warm and presolve.reduced(request.warm)
                )
                runner = Runner(
                    reduced, layout, own, monitor, reduction.verdict, presolve.evaluated
                )
                probes = not is_to_the_letter(options) and options.method != "level"
                solution = driver.solve(runner, probes)
                if solution.status is Status.UNBOUNDED and layout.m:
                    solution = driver.if_feasible(solution, runner)
                solution = reduction.restored(solution)
        finally:
            monitor.restored = None
        solution.newton_steps, solution.history = monitor.steps, monitor.history
        return solution, layout
