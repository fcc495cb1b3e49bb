"""Solves one compiled model from many starts, here or on an executor."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...linalg.vectors import LAST_DIGITS, Vector, largest
from ...model.choices.restate import restated_components
from ...model.compiled import CompiledModel
from ...model.curves import own_curves
from ...model.statement import ModelStatement
from ...nlp.context import Context, Effort, Hooks
from ...nlp.errors import EvaluationError
from ...nlp.options import Options
from ...nlp.problem import Problem
from ...nlp.result import Result
from ...nlp.starts import spread_starts
from ...nlp.status import Status, Stop
from ...nlp.words import count
from ...solver.door import Prepared, Solved
from .workers import Copier, Workers

# Two solutions are the same if their objectives differ by less than this share.
SAME_OBJECTIVE = 1e-6
SAME_POINT = 1e-3  # Their values must then differ by less than this share.
FEWEST_STEPS = 300  # A further start gets at least so many steps.
STEPS_PER_FIRST = 3  # It gets this many times the steps of the first start, if that is more.
WAITING_STARTS = 256  # An executor is given so many starts at a time.


@dataclasses.dataclass
class Reached:
    result: Result  # It has only the rows and columns that users know.
    steps: int
    start: Vector
    solved: Solved | None = None  # It is missing if a worker has found the result.
    count: int = 1


class Multistart:
    """`distinct` is ordered from the best solution on."""

    def __init__(
        self, model: Any, compiled: CompiledModel, problem: Problem, context: Context
    ) -> None:
        self._model, self._compiled, self._problem = model, compiled, problem
        self._context, self._budget, self._tried = context, context.budget, 0
        self.distinct: list[Reached] = []

    def after(self, first: Solved, is_convex: bool) -> Solved:
        """Search on from the model's own start, which gave `first`, and return the best result."""
        result, status = first.result, first.result.status
        self._add(Reached(_own_part(first, self._problem), 0, self._problem.start, first))
        is_final = result.conflict.proof or status is Status.UNBOUNDED or status.is_requested
        if is_final or (is_convex and status.solved):
            return first
        stopped, runaway = None, None
        try:
            with contextlib.closing(self._further(result)) as ends:
                for reached in ends:
                    self._add(reached)
                    self._budget.spend(reached.steps)
                    if (status := reached.result.status).is_requested:
                        stopped = status
                    if status is Status.UNBOUNDED:
                        runaway = reached
                    if stopped or (is_convex and status.solved):
                        break
        except KeyboardInterrupt:
            stopped = Status.INTERRUPTED
        chosen = self.distinct[0] if self.distinct else runaway
        best = self._finished(chosen) if chosen else first
        result = best.result.with_status(stopped or best.result.status)
        if runaway and self.distinct:
            result = result.noting("Note: from another start the objective is unbounded.")
        return best._replace(result=result.noting(self._summary()))

    def _further(self, first: Result) -> Generator[Reached, None, None]:
        problem, options = self._problem, self._context.options
        found = problem.start.copy()
        found[: self._compiled.own_columns] = first.x[: self._compiled.own_columns]
        starts = spread_starts(
            problem, options.starts - 1, options.seed, found if first.status.solved else None
        )
        steps = min(options.max_iter, max(FEWEST_STEPS, STEPS_PER_FIRST * self._budget.steps))
        self._options = replace(options, max_iter=steps, executor=None, starts=1)
        if options.executor is not None:
            yield from self._on_executor(options.executor, starts)
            return
        for x in starts:
            if not (left := self._budget.left(self._options)):
                return
            yield _solved_from(self._compiled, problem, x, left)

    def _on_executor(
        self, executor: Any, starts: Iterator[Vector]
    ) -> Generator[Reached, None, None]:
        """Yield the ends in the order of the starts, so that they do not depend on the workers."""
        if not (options := self._budget.left(self._options)):
            return
        prepare = functools.partial(_compile, Copier(self._model), replace(options, callback=None))
        workers, deadline = Workers(executor, prepare), time.time() + options.time_limit
        pending: collections.deque[tuple[Vector, futures.Future[Reached]]] = collections.deque()
        try:
            while True:
                count = (WAITING_STARTS - len(pending)) * bool(self._budget.left(self._options))
                for x in itertools.islice(starts, count):
                    pending.append((x, workers.submit(_in_worker, x, deadline)))
                if not pending:
                    return
                x, future = pending[0]
                try:
                    yield future.result(
                        None if deadline == math.inf else max(0.0, deadline - time.time())
                    )
                except futures.TimeoutError:
                    future.cancel()
                except futures.BrokenExecutor:
                    if left := self._budget.left(self._options):
                        yield _solved_from(self._compiled, self._problem, x, left)
                pending.popleft()
        finally:
            for _, future in pending:
                future.cancel()

    def _finished(self, best: Reached) -> Solved:
        """Repeat a worker's solve here, which leaves the state that a re-solve needs."""
        if best.solved:
            return best.solved
        options = replace(self._options, time_limit=math.inf, max_cpu_time=math.inf, callback=None)
        again = _solved_from(self._compiled, self._problem, best.start, options).solved
        assert again
        return again

    def _add(self, new: Reached) -> None:
        self._tried, solution = self._tried + 1, new.result
        if solution.status.solved:
            same = next((old for old in self.distinct if _are_alike(old.result, solution)), None)
            if same:
                same.count += 1
            else:
                self.distinct.insert(self._place_of(solution), new)
        ending = (
            f"objective {solution.values[0]:.8g}"
            if solution.status.solved
            else solution.status.value
        )
        best = f" The best is {self.distinct[0].result.values[0]:.8g}." if self.distinct else ""
        self._context.observer.say(
            f"Start {self._tried} of {self._context.options.starts}: {ending}.{best}"
        )

    def _place_of(self, new: Result) -> int:
        """Return a solution's rank. Of equally good ones the earlier leads, so rounding never decides."""
        sense, objective = self._problem.sense, new.values[0]
        as_good = sense * objective + LAST_DIGITS * abs(objective)
        return sum(sense * old.result.values[0] <= as_good for old in self.distinct)

    def _summary(self) -> str:
        starts = count(self._tried, "start")
        if self._tried < self._context.options.starts:
            starts += f" of the {self._context.options.starts} asked for"
        if not self.distinct:
            return f"No solution was found from {starts}."
        found = count(len(self.distinct), "distinct solution")
        return f"The search found {found} from {starts}, and reached this one from {self.distinct[0].count}."


def _are_alike(old: Result, new: Result) -> bool:
    """Return whether two solutions agree in all values that the model determines."""
    size = max(abs(old.values[0]), abs(new.values[0]), 1e-3)
    if abs(old.values[0] - new.values[0]) > SAME_OBJECTIVE * size:
        return False
    errors = [known.by_variable for found in (old, new) if (known := found.optimum.accuracy)]
    firm = np.all(np.array(errors) < SAME_POINT, axis=0) if errors else True
    sizes = (
        np.maximum(np.abs(old.x), np.abs(new.x))
        + SAME_POINT * min(1.0, largest(old.x))
        + SAME_OBJECTIVE
    )
    return not (firm & (np.abs(old.x - new.x) > SAME_POINT * sizes + SAME_OBJECTIVE)).any()


def _own_part(solved: Solved, written: Problem) -> Result:
    """Return the result as one of the problem as written, and fit to be sent by a worker."""
    found = solved.of(written)
    own = Result.of(found.status, found.x, found.values, found.multipliers)
    return own.with_evidence(accuracy=found.optimum.accuracy) if found.status.solved else own


def _solved_from(compiled: CompiledModel, problem: Problem, x: Vector, options: Options) -> Reached:
    context = Context.silent(options, Hooks(curves=own_curves(options)))
    try:
        solver, start = Prepared(ModelStatement(compiled, options)), replace(problem, start=x)
        solved = solver.solve(start, context, effort=Effort.ONE_START)
    except (EvaluationError, Stop) as error:  # No point near x is defined, or the time is up.
        status = error.status if isinstance(error, Stop) else Status.STALLED
        return Reached(Result.of(status, x, np.full(len(problem.row_lower), np.nan)), 0, x)
    return Reached(_own_part(solved, problem), context.budget.steps, x, solved)


def _compile(build: Copier, options: Options) -> tuple[Any, CompiledModel, Problem, Options]:
    """Prepare a worker. The model is returned too, since its components hold it only weakly."""
    compiled = CompiledModel(
        restated_components(model := build(), is_relaxed=True), split_sums=options.may_rewrite
    )
    return model, compiled, compiled.problem(), options


def _in_worker(prepared: Any, x: Vector, deadline: float) -> Reached:
    _, compiled, problem, options = prepared
    options = replace(options, time_limit=max(0.0, deadline - time.time()))
    return replace(_solved_from(compiled, problem, x, options), solved=None)
