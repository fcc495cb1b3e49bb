"""Decides in which forms a model is solved: as it is written, with its kinks lifted, or both."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ...model.collector import no_garbage_collection
from ...model.compiled import CompiledModel
from ...model.rewrites.kink_watch import KinkWatch
from ...model.rewrites.rounds import Rounds
from ...nlp.context import Context, Effort
from ...nlp.errors import ModelError
from ...nlp.problem import Problem
from ...nlp.result import OuterStep, Result, WarmStart
from ...nlp.status import Status, Stop
from ...nlp.verdict.ranking import better, conclusion
from ...nlp.verdict.start import better_start
from ...nlp.words import count
from ...solver import door
from .evaluation_errors import Halting, naming_failures
from .memory import Session
from .request import hooks_for, read_p0, warm_start

BETTER_START = "Note: the starting point was feasible, and better than this point."


class Solved(NamedTuple):
    """A result, with the form of the model that it belongs to."""

    compiled: CompiledModel
    problem: Problem
    result: Result
    context: Context
    was_warm: bool


class _AsWritten(NamedTuple):
    """The model itself, with the interface of `Rounds`."""

    problem: Problem
    warm: WarmStart | None

    def apply(self) -> Problem:
        return self.problem

    def goes_on(self, result: Result) -> bool:
        return False

    def invert(self, result: Result) -> Result:
        return result


class _Stage(NamedTuple):
    compiled: CompiledModel
    form: _AsWritten | Rounds
    watch: KinkWatch | None = None  # It ends the stage once a kink holds the run up.


class Stages:
    def __init__(
        self,
        compiled: CompiledModel,
        problem: Problem,
        last: Session | None,
        context: Context,
        warm: WarmStart | None = None,
    ) -> None:
        """Prepare to start from the `warm` multipliers, or else from those of the `last` solve."""
        self._warm = warm
        self._compiled, self._problem, self._last, self._context = compiled, problem, last, context
        self._options, self._kinks = context.options, KinkWatch(compiled, problem)
        self._tried: list[Solved] = []

    def solve(self, effort: Effort = Effort.ALL) -> Solved:
        """Solve one form after another until the model is settled, and return the best result."""
        stage: _Stage | None = self._first()
        while stage:
            compiled, form, _ = stage
            context, p0 = self._context_of(stage), read_p0(compiled, self._options)
            was_warm = form.warm is not None
            with naming_failures(compiled):
                while True:
                    problem = self._prepared(compiled, applied := form.apply())
                    result = door.solve(problem, context, form.warm, p0, effort)
                    is_cut_short = stage.watch is not None and stage.watch.has_seen_enough
                    if not (result.status.solved or is_cut_short):
                        effort = min(effort, Effort.ONE_START)  # Other starts have had their turn.
                    if not form.goes_on(result):
                        break
                result = form.invert(result)
                if isinstance(form, Rounds):  # Its equalities are not those that the user wrote.
                    result = replace(result, is_steady=False)
                if form.problem is not applied:
                    problem = self._prepared(compiled, form.problem)
                self._tried.append(Solved(compiled, problem, result, context, was_warm))
            try:
                stage = self._next(stage)
            except Stop as stop:  # The time has run out during the rewrite.
                first, stage = self._tried[0], None
                self._tried.append(first._replace(result=first.result.with_status(stop.status)))
        with naming_failures(self._compiled):
            return self._or_the_start(self._best())

    def _first(self) -> _Stage:
        conditions, kinks, last = (
            self._compiled.components.complementarities,
            self._kinks,
            self._last,
        )
        if not self._options.may_rewrite:
            for item in conditions:
                raise ModelError(
                    f"Complementarity '{getattr(item, 'owner', item).name}' cannot be solved without "
                    "rewriting: apply the transformation 'mpec.simple_nonlinear'."
                )
            return self._as_written()
        if not (conditions or kinks):
            return self._as_written()
        with naming_failures(self._compiled):
            is_lifted = bool(conditions or (last and last.compiled.is_lifted and kinks.has_kinks))
            is_lifted = is_lifted or kinks.is_foregone()
        return self._lifted() if is_lifted else self._as_written(kinks)

    def _next(self, stage: _Stage) -> _Stage | None:
        """Return the other form, if this one may be to blame for how it has ended."""
        kinks, result = self._kinks, self._tried[-1].result
        if isinstance(stage.form, Rounds):
            has_had_its_turn = len(self._tried) > 1 and not kinks.has_seen_enough
            if result.settles or has_had_its_turn or self._compiled.components.complementarities:
                return None
            self._context.observer.say("Starting again, on the model as it is written.")
            return self._as_written()
        if stage.watch is None:
            return None
        if kinks.has_seen_enough or (result.status.solved and kinks.is_on_a_ridge(result.x)):
            return self._lifted()
        may_help = not result.settles and (kinks.is_at_an_edge(result.x) or kinks.has_kinks)
        return self._lifted() if may_help else None

    def _as_written(self, watch: KinkWatch | None = None) -> _Stage:
        warm = self._warm or warm_start(self._compiled, self._problem, self._last, self._options)
        return _Stage(self._compiled, _AsWritten(self._problem, warm), watch)

    def _lifted(self) -> _Stage:
        with no_garbage_collection():
            compiled = self._kinks.lifted.compiled(self._context.budget.check_time)
        with naming_failures(compiled):
            return _Stage(
                compiled, Rounds(self._kinks.lifted, compiled, self._problem, self._options)
            )

    def _best(self) -> Solved:
        problem, options, tried = self._problem, self._options, self._tried
        results = [solved.result for solved in tried]
        if len(results) > 1 and results[0].status.solved:
            # That solution lies on a kink. It only stands if the lifted form has found nothing lower.
            doubted, other = (found.with_status(Status.STALLED) for found in results[:2])
            if results[1].status.is_limit or better(problem, options, doubted, other) is other:
                results[0] = doubted
        best = conclusion(problem, options, results)
        return next(solved for solved in tried if solved.result.x is best.x)._replace(result=best)

    def _or_the_start(self, solved: Solved) -> Solved:
        """Return a feasible start in place of the result, if nothing better was found."""
        compiled, problem, found = self._compiled, self._problem, solved.result
        if found.status is Status.UNBOUNDED or compiled.components.complementarities:
            return solved
        if (x := better_start(problem, found, self._options)) is None:
            return solved
        wants_the_last = found.status.is_requested or found.status is Status.OUTER_LIMIT
        if wants_the_last or self._options.is_to_the_letter:
            return solved._replace(result=found.noting(BETTER_START))
        status = found.status if found.status.is_limit else Status.STALLED
        values, before = problem.functions.at(x).values, found.unfinished.before_limit
        start = Result.of(status, x, values, point="start", before_limit=before)
        return solved._replace(compiled=compiled, problem=problem, result=start)

    def _prepared(self, compiled: CompiledModel, problem: Problem) -> Problem:
        if self._options.scaling != "none":
            problem = compiled.with_factors(problem)
        if self._options.halt_on_ampl_error:
            problem = replace(problem, functions=Halting(compiled, problem))
        return problem

    def _context_of(self, stage: _Stage) -> Context:
        """Announce a stage, and return the context in which its form is solved."""
        compiled, context = stage.compiled, self._context
        counts = {
            "kink": compiled.is_lifted and self._kinks.lifted.lifting.count,
            "complementarity": len(compiled.components.complementarities),
            "long sum": stage.form.problem.long_sums,
        }
        if named := [count(number, noun) for noun, number in counts.items() if number]:
            context.observer.say(f"Rewritten: {', '.join(named)}.")

        def without_helpers(step: OuterStep) -> OuterStep:
            assert step.x is not None and step.p is not None
            return replace(
                step, x=step.x[: compiled.own_columns], p=step.p[: compiled.own_rows - 1]
            )

        hooks = hooks_for(compiled, context)
        return replace(context, hooks=hooks, watch=stage.watch, inverses=(without_helpers,))
