"""Solves one compiled model from many starts, here or on an executor."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import dataclasses
import math
import threading
import time
import uuid
from collections.abc import Generator
from typing import Any

import numpy as np

from pyomo_golikov.linalg.vectors import Vector, largest
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.components import find_components
from pyomo_golikov.model.curves import choose
from pyomo_golikov.nlp.context import Monitor
from pyomo_golikov.nlp.errors import EvaluationError
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Multipliers, Problem, Solution, Status, Stop
from pyomo_golikov.nlp.starts import spread_starts
from pyomo_golikov.nlp.words import count
from pyomo_golikov.solver.reduction import rewrites

from .stages import Result, Stages
from .workers import Copier, pickled, unpickled

SAME_OBJECTIVE, SAME_POINT = 1e-6, 1e-3  # relative differences
FEWEST_STEPS, STEPS_PER_FIRST = 300, 3  # a further start gets so many, or this times the first's
STOPPED = Status.INTERRUPTED, Status.CALLBACK


@dataclasses.dataclass
class Reached:
    solution: Solution  # in the rows and columns that users know
    start: Vector | None  # None for the model's own
    result: Result | None  # unless a worker has found it
    count: int = 1


class Search:
    """`distinct` is ordered from the best solution on."""

    def __init__(
        self, model: Any, compiled: CompiledModel, problem: Problem, monitor: Monitor
    ) -> None:
        self._model, self._compiled, self._problem = model, compiled, problem
        self._monitor, self._tried = monitor, 0
        self.distinct: list[Reached] = []

    def after(self, first: Result, is_convex: bool) -> Result:
        """The best result. `first` is the one from the model's own start."""
        monitor, solution = self._monitor, first.solution
        self._add(Reached(_own_part(self._compiled, solution), None, first))
        is_final = solution.proved or solution.status in (Status.UNBOUNDED, *STOPPED)
        if is_final or (is_convex and solution.status.solved):
            return first
        stopped, runaway = None, None
        try:
            with contextlib.closing(self._further(solution)) as ends:
                for reached in ends:
                    self._add(reached)
                    monitor.steps += reached.solution.newton_steps
                    if (status := reached.solution.status) in STOPPED:
                        stopped = status
                    if status is Status.UNBOUNDED:
                        runaway = reached
                    if stopped or (is_convex and status.solved):
                        break
        except KeyboardInterrupt:
            stopped = Status.INTERRUPTED
        chosen = self.distinct[0] if self.distinct else runaway
        best = self._finished(chosen) if chosen else first
        if runaway and self.distinct:
            best.solution.notes.append("Note: from another start the objective is unbounded.")
        best.solution.newton_steps = monitor.steps
        best.solution.notes.append(self._summary())
        best.solution.status = stopped or best.solution.status
        return best

    def _further(self, first: Solution) -> Generator[Reached, None, None]:
        problem, monitor, options = self._problem, self._monitor, self._monitor.options
        found = problem.start.copy()
        found[: self._compiled.own_columns] = first.x[: self._compiled.own_columns]
        starts = spread_starts(
            problem, options.starts - 1, options.seed, found if first.status.solved else None
        )
        steps = min(options.max_iter, max(FEWEST_STEPS, STEPS_PER_FIRST * first.newton_steps))
        self._options = dataclasses.replace(options, max_iter=steps, executor=None, starts=1)
        if options.executor is not None:
            yield from self._on_executor(options.executor, list(starts))
            return
        for x in starts:
            if not (left := monitor.left(self._options)):
                return
            yield _solved_from(self._compiled, problem, x, left)

    def _on_executor(self, executor: Any, starts: list[Vector]) -> Generator[Reached, None, None]:
        """In the order of the starts, so that the result does not depend on the workers."""
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not (options := self._monitor.left(self._options)):
            return
        job = Copier(self._model), dataclasses.replace(options, callback=None)
        sent, key = (
            job
            if isinstance(executor, futures.ThreadPoolExecutor)
            else pickled(job, "Install cloudpickle, or use threads."),
            uuid.uuid4().hex,
        )
        deadline = time.time() + options.time_limit
        pending = [executor.submit(_in_worker, key, sent, x, deadline) for x in starts]
        try:
            for x, future in zip(starts, pending, strict=True):
                wait = None if math.isinf(deadline) else max(0.0, deadline - time.time())
                try:
                    yield Reached(future.result(wait), x, None)
                except futures.TimeoutError:
                    continue
                except futures.BrokenExecutor:
                    if left := self._monitor.left(self._options):
                        yield _solved_from(self._compiled, self._problem, x, left)
        finally:
            for future in pending:
                future.cancel()

    def _finished(self, best: Reached) -> Result:
        """A worker's solve is repeated here, which leaves the state that a re-solve needs."""
        if best.result or best.start is None:
            assert best.result
            return best.result
        options = dataclasses.replace(
            self._options, time_limit=math.inf, max_cpu_time=math.inf, callback=None
        )
        again = _solved_from(self._compiled, self._problem, best.start, options).result
        assert again
        return again

    def _add(self, new: Reached) -> None:
        self._tried, solution, sense = self._tried + 1, new.solution, self._problem.sense
        if solution.status.solved:
            same = next((old for old in self.distinct if _are_alike(old.solution, solution)), None)
            if same:
                same.count += 1
            else:
                self.distinct.append(new)
                self.distinct.sort(key=lambda reached: sense * reached.solution.values[0])
        ending = (
            f"objective {solution.values[0]:.8g}"
            if solution.status.solved
            else solution.status.value
        )
        best = f" The best is {self.distinct[0].solution.values[0]:.8g}." if self.distinct else ""
        self._monitor.say(f"Start {self._tried} of {self._monitor.options.starts}: {ending}.{best}")

    def _summary(self) -> str:
        starts = count(self._tried, "start")
        if self._tried < self._monitor.options.starts:
            starts += f" of the {self._monitor.options.starts} asked for"
        if not self.distinct:
            return f"No solution was found from {starts}."
        found = count(len(self.distinct), "distinct solution")
        return f"The search found {found} from {starts}, and reached this one from {self.distinct[0].count}."


def _are_alike(old: Solution, new: Solution) -> bool:
    """Values that the model does not determine make no other solution."""
    size = max(abs(old.values[0]), abs(new.values[0]), 1e-3)
    if abs(old.values[0] - new.values[0]) > SAME_OBJECTIVE * size:
        return False
    errors = [found.accuracy.by_variable for found in (old, new) if found.accuracy]
    firm = np.all(np.array(errors) < SAME_POINT, axis=0) if errors else True
    sizes = (
        np.maximum(np.abs(old.x), np.abs(new.x))
        + SAME_POINT * min(1.0, largest(old.x))
        + SAME_OBJECTIVE
    )
    return not (firm & (np.abs(old.x - new.x) > SAME_POINT * sizes + SAME_OBJECTIVE)).any()


def _own_part(compiled: CompiledModel, solution: Solution) -> Solution:
    """Without the helpers of a rewritten form."""
    rows, columns, given = compiled.own_rows, compiled.own_columns, solution.multipliers
    accuracy = solution.accuracy
    return dataclasses.replace(
        solution,
        x=solution.x[:columns],
        values=solution.values[:rows],
        multipliers=Multipliers(given.rows[:rows], given.lower[:columns], given.upper[:columns]),
        accuracy=accuracy
        and dataclasses.replace(accuracy, by_variable=accuracy.by_variable[:columns]),
        notes=list(solution.notes),
    )


def _solved_from(compiled: CompiledModel, problem: Problem, x: Vector, options: Options) -> Reached:
    moved, monitor = dataclasses.replace(problem, start=x), Monitor(options)
    try:
        result = Stages(
            compiled, moved, choose(options), None, monitor, first_attempts_only=True
        ).solve()
    except (EvaluationError, Stop) as error:  # no point near x is defined, or the time is up
        status = error.status if isinstance(error, Stop) else Status.STALLED
        zeros = Multipliers(np.zeros(len(problem.row_lower)), 0 * x, 0 * x)
        return Reached(Solution(status, x, np.full(len(problem.row_lower), np.nan), zeros), x, None)
    return Reached(_own_part(compiled, result.solution), x, result)


_worker = threading.local()


def _in_worker(key: str, sent: Any, x: Vector, deadline: float) -> Solution:
    """Each thread of a worker compiles the model once, and keeps it until another search comes."""
    with np.errstate(all="ignore"):
        if getattr(_worker, "key", None) != key:
            build, options = unpickled(sent)
            model = build()
            compiled = CompiledModel(find_components(model), split_sums=rewrites(options))
            compiled.relax_integers = options.relax_integers
            _worker.key, _worker.job = key, (model, compiled, compiled.problem(), options)
        _, compiled, problem, options = _worker.job
        options = dataclasses.replace(options, time_limit=max(0.0, deadline - time.time()))
        return _solved_from(compiled, problem, x, options).solution
