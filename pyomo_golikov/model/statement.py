"""Gives the prepared solver what it needs of a compiled model, apart from the problem itself."""

from __future__ import annotations

import dataclasses
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..linalg.vectors import Vector
from ..nlp.context import OUTER_STEPS, Context, Hooks
from ..nlp.errors import ModelError, OptionError
from ..nlp.options import Options
from ..nlp.problem import Problem
from ..nlp.words import listing
from .compiled import CompiledModel
from .evaluation_errors import Halting, naming_failures
from .explain.domain import into_domain
from .rewrites.kink_watch import KinkWatch


class ModelStatement:
    """The `Statement` of a compiled model, for the Vars that were free when it last gave a problem."""

    def __init__(self, compiled: CompiledModel, options: Options) -> None:
        for item in () if options.may_rewrite else compiled.components.complementarities:
            raise ModelError(
                f"Complementarity '{getattr(item, 'owner', item).name}' cannot be solved without "
                "rewriting: apply the transformation 'mpec.simple_nonlinear'."
            )
        self.compiled, self._options, self.p0 = compiled, options, _read_p0(compiled, options)
        self._factors = {} if options.scaling == "none" else compiled.scaling_factors()

    def posed(self, problem: Problem) -> Problem:
        changes: dict[str, Any] = self._factors
        if self._options.halt_on_ampl_error:
            changes = changes | {"functions": Halting(self.compiled, problem)}
        return dataclasses.replace(problem, **changes) if changes else problem

    def hooks(self, context: Context) -> Hooks:
        compiled = self.compiled

        def mend(problem: Problem, x: Vector) -> Vector:
            moved = into_domain(compiled, problem, x, context.budget.check_time)
            names = [compiled.variables[k] for k in np.flatnonzero(moved != x)]
            if names and context.observer.level >= OUTER_STEPS:
                context.observer.say(
                    f"The model is undefined at the start, so these were moved: {listing(names)}."
                )
            return moved

        return Hooks(mend, context.hooks.curves, compiled.workspace)

    def naming_failures(self) -> AbstractContextManager[None]:
        return naming_failures(self.compiled)

    def kinks(self, problem: Problem) -> KinkWatch:
        return KinkWatch(self.compiled, problem, self._options, ModelStatement)


def _read_p0(compiled: CompiledModel, options: Options) -> Vector | None:
    """Return the option `p0` by row, with NaN where it gives nothing."""
    given: Any = options.p0
    if given is None:
        return None
    p0 = np.full(len(compiled.rows), given if isinstance(given, float) else np.nan)
    place = {id(row): k for k, row in enumerate(compiled.rows) if k}
    for key, value in () if isinstance(given, float) else given:
        indexed = hasattr(key, "is_indexed") and key.is_indexed()
        for constraint in key.values() if indexed else [key]:
            if id(constraint) not in place:
                raise OptionError(
                    f"Option 'p0' names '{constraint}', which is no active constraint."
                )
            p0[place[id(constraint)]] = value
    for row in np.flatnonzero(p0[1:] < 0) + 1:
        if not compiled.rows[row].equality:
            raise OptionError(
                f"Option 'p0' is negative on the inequality '{compiled.rows[row].name}'."
            )
    return p0
