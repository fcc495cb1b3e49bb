"""Solves one model for any data, bounds and start: as it is written, with its kinks lifted, or both.

What a solve has worked out for the next ones is kept in the statement's `Workspace`. That holds the
layout with its symbolic factorisation, and the sizes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..nlp.context import Context, Effort
from ..nlp.problem import Multipliers, Problem
from ..nlp.result import OuterStep, Result, WarmStart
from ..nlp.statement import Lifted, Statement
from ..nlp.status import Status, Stop
from ..nlp.verdict.ranking import better, conclusion
from ..nlp.verdict.start import better_start
from ..nlp.words import count
from . import smooth
from .chosen import Chosen

BETTER_START = "Note: the starting point was feasible, and better than this point."


class Solved(NamedTuple):
    """A result, with the form of the model that it belongs to."""

    compiled: Any
    problem: Problem
    result: Result
    context: Context
    was_warm: bool

    def of(self, written: Problem) -> Result:
        """Return the result in the rows and columns of the problem as it is written."""
        found, rows, columns = self.result, written.own_rows, written.own_columns
        if self.problem.structure is written.structure:
            return found
        given, own = found.multipliers, Multipliers.zeros(written)
        own.rows[:rows], own.lower[:columns] = given.rows[:rows], given.lower[:columns]
        own.upper[:columns] = given.upper[:columns]
        values = np.concatenate([found.values[:rows], np.zeros(written.long_sums)])
        if accuracy := found.optimum.accuracy:
            errors = written.own_point(accuracy.by_variable)
            found = found.with_evidence(accuracy=replace(accuracy, by_variable=errors))
        return replace(found, x=written.own_point(found.x), values=values, multipliers=own)


class Prepared:
    def __init__(self, statement: Statement, was_lifted: bool = False) -> None:
        """Prepare for a model. If its last solve `was_lifted`, the next one begins in that form."""
        self._statement, self._was_lifted = statement, was_lifted

    def chosen(self, problem: Problem) -> Chosen:
        """Return the reduction that leaves the rows which must hold within the problem's bounds."""
        return Chosen(self._statement, problem)

    def solve(
        self,
        problem: Problem,
        context: Context,
        warm: WarmStart | None = None,
        effort: Effort = Effort.ALL,
    ) -> Solved:
        """Solve one form after another until the model is settled, and return the best result."""
        forms = _Forms(self._statement, problem, context, warm, effort)
        with self._statement.naming_failures():
            is_lifted = forms.begins_lifted(self._was_lifted)
            try:
                while forms.solve_lifted() if is_lifted else forms.solve_as_written():
                    is_lifted = not is_lifted
            except Stop as stop:  # The time has run out during the rewrite.
                if not forms.tried:
                    raise
                first = forms.tried[0]
                forms.tried.append(first._replace(result=first.result.with_status(stop.status)))
            return forms.best()


class _Forms:
    """The course of one solve. Each of the two forms says whether the other may do better."""

    def __init__(
        self,
        statement: Statement,
        problem: Problem,
        context: Context,
        warm: WarmStart | None,
        effort: Effort,
    ) -> None:
        self._statement, self._problem, self._context = statement, problem, context
        self._warm, self._effort, self._kinks = warm, effort, statement.kinks(problem)
        self.tried: list[Solved] = []

    def begins_lifted(self, was_lifted: bool) -> bool:
        kinks = self._kinks
        return bool(
            kinks.conditions
            or (kinks and ((was_lifted and kinks.has_kinks) or kinks.is_foregone()))
        )

    def solve_as_written(self) -> bool:
        """Solve the model itself. The first form to be tried is left once a kink holds the run up."""
        statement, kinks = self._statement, self._kinks
        watch = kinks if kinks and not self.tried else None
        if self.tried:
            self._context.observer.say("Starting again, on the model as it is written.")
        context = replace(self._context_of(statement, self._problem), watch=watch)
        problem = statement.posed(self._problem)
        result = smooth.solve(problem, context, self._warm, statement.p0, self._effort)
        was_warm = self._warm is not None
        self.tried.append(Solved(statement.compiled, problem, result, context, was_warm))
        if watch is None:
            return False
        if kinks.has_seen_enough:
            return True
        self._note(result)
        if result.status.solved and kinks.is_on_a_ridge(result.x):
            return True
        return not result.settles and (kinks.is_at_an_edge(result.x) or kinks.has_kinks)

    def solve_lifted(self) -> bool:
        lifted = self._kinks.lift(self._context.budget.check_time)
        statement = lifted.statement
        context = self._context_of(statement, lifted.problem, lifted)
        with statement.naming_failures():
            while True:
                problem = statement.posed(lifted.apply())
                result = smooth.solve(problem, context, lifted.warm, statement.p0, self._effort)
                self._note(result)
                if not lifted.goes_on(result):
                    break
            # Its equalities are not those that the user wrote.
            result = replace(lifted.invert(result), is_steady=False)
        problem = statement.posed(lifted.problem)
        self.tried.append(Solved(statement.compiled, problem, result, context, False))
        has_had_its_turn = len(self.tried) > 1 and not self._kinks.has_seen_enough
        return not (result.settles or has_had_its_turn or self._kinks.conditions)

    def _note(self, result: Result) -> None:
        if not result.status.solved:  # Other starts have then had their turn.
            self._effort = min(self._effort, Effort.ONE_START)

    def best(self) -> Solved:
        problem, options, tried = self._problem, self._context.options, self.tried
        results = [solved.result for solved in tried]
        if len(results) > 1 and results[0].status.solved:
            # That solution lies on a kink. It only stands if the lifted form has found nothing lower.
            doubted, other = (found.with_status(Status.STALLED) for found in results[:2])
            if results[1].status.is_limit or better(problem, options, doubted, other) is other:
                results[0] = doubted
        best = conclusion(problem, options, results)
        solved = next(solved for solved in tried if solved.result.x is best.x)
        return self._or_the_start(solved._replace(result=best))

    def _or_the_start(self, solved: Solved) -> Solved:
        """Return a feasible start in place of the result, if nothing better was found."""
        problem, options, found = self._problem, self._context.options, solved.result
        if found.status is Status.UNBOUNDED or self._kinks.conditions:
            return solved
        if (x := better_start(problem, found, options)) is None:
            return solved
        wants_the_last = found.status.is_requested or found.status is Status.OUTER_LIMIT
        if wants_the_last or options.is_to_the_letter:
            return solved._replace(result=found.noting(BETTER_START))
        status = found.status if found.status.is_limit else Status.STALLED
        values, before = problem.functions.at(x).values, found.unfinished.before_limit
        start = Result.of(status, x, values, point="start", before_limit=before)
        return solved._replace(compiled=self._statement.compiled, problem=problem, result=start)

    def _context_of(
        self, statement: Statement, problem: Problem, lifted: Lifted | None = None
    ) -> Context:
        """Announce a form, and return the context in which it is solved."""
        context, written = self._context, self._problem
        counts = {
            "kink": lifted.kinks if lifted else 0,
            "complementarity": self._kinks.conditions,
            "long sum": problem.long_sums,
        }
        if named := [count(number, noun) for noun, number in counts.items() if number]:
            context.observer.say(f"Rewritten: {', '.join(named)}.")

        def without_helpers(step: OuterStep) -> OuterStep:
            assert step.x is not None and step.p is not None
            return replace(step, x=step.x[: written.own_columns], p=step.p[: written.own_rows - 1])

        return replace(context, hooks=statement.hooks(context), inverses=(without_helpers,))
