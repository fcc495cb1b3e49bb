"""Turns a failed evaluation into an error in the model's names."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..expressions.terms.external import CallbackFailure
from ..linalg.vectors import Vector
from ..nlp.errors import EvaluationError
from ..nlp.functions import Evaluation, Functions
from ..nlp.problem import Problem
from .compiled import CompiledModel
from .explain.domain import errors_at


@contextlib.contextmanager
def naming_failures(compiled: CompiledModel) -> Iterator[None]:
    try:
        yield
    except CallbackFailure as failure:
        row, cause = compiled.row_of_slot(failure.row), failure.__cause__
        call = f"{failure.function.name}({', '.join(f'{a:g}' for a in failure.arguments)})"
        message = (
            f"Cannot evaluate {compiled.label(row)}: {call} raised {type(cause).__name__}: {cause}"
        )
        raise EvaluationError(message, compiled.rows[row], call) from cause


class Halting:
    """Functions that raise at the first undefined value: `halt_on_ampl_error`."""

    def __init__(self, compiled: CompiledModel, problem: Problem) -> None:
        self._compiled, self._problem = compiled, problem

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem.functions, name)

    def within(self, lower: Vector, upper: Vector) -> Halting:
        return Halting(self._compiled, self._problem.with_bounds(lower, upper))

    def at(self, x: Vector) -> Evaluation:
        functions: Functions = self._problem.functions
        at_x = functions.at(x)
        if not np.isfinite(at_x.values).all():
            raise errors_at(self._compiled, self._problem, x)[0]
        return at_x
