"""Solves cases of one model, one after the other: the work of a sweep in one process or worker."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.core.base import Var

from ..model.reading.data import number
from ..nlp.options import Options
from ..nlp.status import Status
from ..plugin.classic import termination
from ..plugin.core import Core
from .names import find

Case = tuple[int, Mapping[str, float]]  # its place among the cases, and its values by name
Row = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """All that a worker needs, by name."""

    build: Callable[[], Any]  # gives a model that is ours to change
    inputs: Sequence[str]
    outputs: Sequence[str]
    options: Options

    def solver(self) -> CaseSolver:
        return CaseSolver(self, self.build())

    def failure(self, case: Case, status: str, message: str) -> Row:
        row = {"case": case[0], **case[1], **dict.fromkeys(self.outputs, float("nan"))}
        return {**row, **case[1], "status": status, "message": message}


class CaseSolver:
    def __init__(self, job: Job, model: Any) -> None:
        self.job, self.model, self._core = job, model, Core()
        self._inputs = {name: find(model, name) for name in job.inputs}
        self._defaults = {name: item(exception=False) for name, item in self._inputs.items()}
        self._outputs = {name: find(model, name) for name in job.outputs}
        self._rows = {k for k, item in self._outputs.items() if item.ctype.__name__ == "Constraint"}
        variables = (model.model() or model).component_data_objects(Var)
        self._start = [(var, var.value) for var in variables if not var.fixed]
        self._has_moved = False  # from that start
        self._is_interrupted = False

    def rows(self, cases: Sequence[Case]) -> Iterator[Row]:
        for case in cases:
            try:
                yield self._solve(case)
            except Exception as error:  # a case that fails is a row
                yield self.job.failure(case, "error", f"{type(error).__name__}: {error}")
            if self._is_interrupted:  # The search has had a point, which the last row holds.
                raise KeyboardInterrupt

    def _solve(self, case: Case) -> Row:
        for name, item in self._inputs.items():
            item.set_value(case[1].get(name, self._defaults[name]))
        outcome = self._core.solve(self.model, self.job.options, wants_duals=bool(self._rows))
        self._is_interrupted = outcome.status is Status.INTERRUPTED
        if self._is_interrupted and not outcome.has_answer:
            raise KeyboardInterrupt
        if not outcome.has_answer and self._has_moved:
            # Whether a case is solved must not depend on which case came before it.
            for var, value in self._start:
                var.set_value(value, skip_validation=True)
            self._has_moved = False
            return self._solve(case)
        row = self.job.failure(case, str(termination(outcome.status)), outcome.message)
        if outcome.has_answer:
            outcome.load()
            self._has_moved = True
            duals = dict(outcome.pairs("dual")) if self._rows else {}
            for name, item in self._outputs.items():
                if name in self._rows:
                    row[name] = duals.get(item, float("nan"))
                else:  # To evaluate a long objective again would take longer than a warm solve.
                    row[name] = (
                        outcome.objective_value if item is outcome.objective else number(item)
                    )
        return row


def run_in_worker(solver: CaseSolver, cases: Sequence[Case]) -> list[Row]:
    return list(solver.rows(cases))
