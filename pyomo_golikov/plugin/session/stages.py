"""Decides in which form a model is solved: as it is written, or with its kinks lifted."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_golikov.linalg.vectors import Vector
from pyomo_golikov.methods.multipliers.schedule import is_to_the_letter
from pyomo_golikov.methods.paper.phi import Choice
from pyomo_golikov.methods.task import RETRIED, Request, settles
from pyomo_golikov.model.collector import no_garbage_collection
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.lifting import Lifting
from pyomo_golikov.model.rewrites.kink_watch import KinkWatch
from pyomo_golikov.model.rewrites.rounds import Rounds
from pyomo_golikov.nlp.context import Monitor
from pyomo_golikov.nlp.errors import ModelError
from pyomo_golikov.nlp.problem import Multipliers, Problem, Solution, Status, Stop
from pyomo_golikov.nlp.reductions.objective_variable import Substitution
from pyomo_golikov.nlp.verdict.convex import is_convex
from pyomo_golikov.nlp.verdict.start import better_start
from pyomo_golikov.nlp.words import count
from pyomo_golikov.solver import reduction

from .evaluation_errors import Halting, naming_failures
from .memory import Session
from .request import request_for

STOPPED = Status.INTERRUPTED, Status.CALLBACK, Status.OUTER_LIMIT
BETTER_START = "Note: the start was feasible, and better than this point."


@dataclass
class Result:
    compiled: CompiledModel
    problem: Problem
    request: Request
    solution: Solution


def is_convex_model(compiled: CompiledModel, problem: Problem) -> bool:
    if compiled.components.complementarities:
        return False
    named = Substitution.find(problem, None)
    return is_convex(named.problem if named else problem)


class Stages:
    def __init__(
        self,
        compiled: CompiledModel,
        problem: Problem,
        choice: Choice,
        last: Session | None,
        monitor: Monitor,
        first_attempts_only: bool = False,
    ) -> None:
        """If `first_attempts_only`, other starts are waiting, and only the first attempts are made."""
        self._first_attempts_only = first_attempts_only
        self._compiled, self._problem, self._choice = compiled, problem, choice
        self._last, self._monitor = last, monitor

    def solve(self) -> Result:
        result = self._in_its_best_form()
        with naming_failures(self._compiled):
            return self._or_the_start(result)

    def _or_the_start(self, result: Result) -> Result:
        """A feasible start is returned if nothing better was found."""
        compiled, problem, options = self._compiled, self._problem, self._monitor.options
        found = result.solution
        if found.status is Status.UNBOUNDED or compiled.components.complementarities:
            return result
        if (x := better_start(problem, found, options)) is None:
            return result
        if found.status in STOPPED or is_to_the_letter(options):  # the last point was asked for
            found.notes.append(BETTER_START)
            return result
        status = found.status if found.status.is_limit else Status.STALLED
        start = Solution(status, x, problem.functions.at(x).values, Multipliers.zeros(problem))
        start.newton_steps, start.history, start.is_start = found.newton_steps, found.history, True
        start.before_limit = found.before_limit
        return Result(compiled, problem, result.request, start)

    def _in_its_best_form(self) -> Result:
        conditions = self._compiled.components.complementarities
        if not reduction.rewrites(self._monitor.options):
            for item in conditions:
                raise ModelError(
                    f"Complementarity '{getattr(item, 'owner', item).name}' cannot be solved without "
                    "rewriting: apply the transformation 'mpec.simple_nonlinear'."
                )
            return self._as_written()
        watch = KinkWatch(self._compiled, self._problem)
        if conditions:
            return self._lifted(watch.lifting)
        if not watch:
            return self._as_written()
        if self._needs_lifting(watch):
            return self._lifted_first(watch.lifting)
        first = self._watched(watch)
        try:
            if watch.has_seen_a_kink:
                second = self._lifted_first(watch.lifting)
            else:
                second = self._then_lifted(first, watch)
        except Stop as stop:  # the time ran out during the rewrite
            return self._cut_short(first, stop.status)
        if (status := second.solution.status).is_limit and self._rank(first) <= self._rank(second):
            return self._cut_short(first, status)
        return second

    def _cut_short(self, first: Result, limit: Status) -> Result:
        """A finding of infeasibility stands. Any other end was only a step on the way."""
        ended = first.solution
        if ended.status is not Status.INFEASIBLE:
            ended.status, ended.is_last = limit, False
        ended.newton_steps = self._monitor.steps
        return first

    def _rank(self, result: Result) -> tuple[float, float]:
        """Feasible points by their objective, and then the others by their violation."""
        problem, rows = self._problem, slice(self._compiled.own_rows)
        values = result.solution.values[rows]
        excess = np.maximum(problem.row_lower[rows] - values, values - problem.row_upper[rows])
        violation = float(np.nan_to_num(excess[1:], nan=np.inf).max(initial=0.0))
        if violation > self._monitor.options.tol:
            return violation, 0.0
        return 0.0, float(np.nan_to_num(problem.sense * values[0], nan=np.inf))

    def _needs_lifting(self, watch: KinkWatch) -> bool:
        if self._last and self._last.compiled.lifting and watch.lifting:
            return True
        with naming_failures(self._compiled):
            return watch.is_foregone()

    def _watched(self, watch: KinkWatch) -> Result:
        """As it is written, until a kink holds the run up."""
        monitor = self._monitor

        def follow(before: Vector, after: Vector) -> None:
            watch.follow(before, after)
            if watch.has_seen_a_kink:
                monitor.last_step = monitor.steps

        monitor.watch = follow
        try:
            return self._as_written()
        finally:
            monitor.watch = None

    def _then_lifted(self, first: Result, watch: KinkWatch) -> Result:
        """`first`, unless the kinks may be to blame for it and the lifted form does better."""
        ended = first.solution
        if ended.status.solved and watch.is_on_a_ridge(ended.x):
            return self._better(first, self._lifted(watch.lifting))
        if settles(ended) or not (watch.is_at_an_edge(ended.x) or watch.lifting):
            return first
        second = self._lifted(watch.lifting)
        stands = ended.status is Status.INFEASIBLE and second.solution.status.is_limit
        return self._cut_short(first, second.solution.status) if stands else second

    def _lifted_first(self, lifting: Lifting) -> Result:
        first = self._lifted(lifting)
        if settles(first.solution):
            return first
        self._monitor.say("Starting again, on the model as it is written.")
        second = self._as_written()
        return second if settles(second.solution) else first

    def _better(self, solved: Result, other: Result) -> Result:
        """A lower feasible point refutes the first result, even if it is no solution itself."""
        value, status = solved.solution.values[0], other.solution.status
        gain = self._problem.sense * (value - other.solution.values[0])
        is_lower = gain > self._monitor.options.acceptable_tol * abs(value)
        if is_lower and (status.solved or not self._rank(other)[0]):
            return other
        return solved if status.solved or status in RETRIED else other

    def _as_written(self) -> Result:
        compiled, last = self._compiled, self._last
        problem = self._prepared(compiled, self._problem)
        request = request_for(compiled, problem, self._choice, last, self._monitor)
        request.first_attempts_only = self._first_attempts_only
        self._announce(compiled, problem)
        with naming_failures(compiled):
            solution, compiled.layout = reduction.solve(problem, request, self._monitor)
        return Result(compiled, problem, request, solution)

    def _lifted(self, lifting: Lifting) -> Result:
        monitor = self._monitor
        with no_garbage_collection():
            compiled = self._compiled.lifted(lifting, monitor.check_time)
        with naming_failures(compiled):
            rounds = Rounds(compiled, self._problem, monitor.options)
            request = request_for(compiled, rounds.problem, self._choice, None, monitor)
            request.warm = None  # the helpers have no multipliers yet
            request.first_attempts_only = self._first_attempts_only
            self._announce(compiled, rounds.problem)

            def solve(problem: Problem, last: Solution | None) -> Solution:
                own = dataclasses.replace(request, layout=compiled.layout)
                if last:
                    own.warm, own.warm_tau = last.multipliers, last.tau
                found, compiled.layout = reduction.solve(
                    self._prepared(compiled, problem), own, monitor
                )
                request.first_attempts_only |= (
                    not found.status.solved
                )  # other starts have had their turn
                return found

            solution = rounds.solve(solve)
        solution.newton_steps = monitor.steps
        return Result(compiled, rounds.problem, request, solution)

    def _prepared(self, compiled: CompiledModel, problem: Problem) -> Problem:
        options = self._monitor.options
        if options.scaling != "none":
            problem = compiled.with_factors(problem)
        if options.halt_on_ampl_error:
            problem = dataclasses.replace(problem, functions=Halting(compiled, problem))
        return problem

    def _announce(self, compiled: CompiledModel, problem: Problem) -> None:
        self._monitor.own_size = compiled.own_columns, compiled.own_rows - 1
        lifting = compiled.lifting
        counts = {
            "kink": len(lifting.stand_ins),
            "complementarity": lifting.complementarities,
            "long sum": problem.long_sums,
        }
        if named := [count(number, noun) for noun, number in counts.items() if number]:
            self._monitor.say(f"Rewritten: {', '.join(named)}.")
