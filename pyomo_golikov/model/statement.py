"""Gives the prepared solver what it needs of a compiled model, apart from the problem itself."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from ..graph.propagation import padded
from ..linalg.vectors import Indices, Vector
from ..nlp.context import OUTER_STEPS, Context, Hooks
from ..nlp.errors import ModelError, OptionError
from ..nlp.options import Options
from ..nlp.problem import Problem
from ..nlp.statement import Part
from ..nlp.words import listing
from .choices.integers import with_integers
from .compiled import CompiledModel
from .evaluation_errors import Halting, naming_failures
from .explain.domain import into_domain
from .rewrites.kink_watch import KinkWatch

KEPT_PARTS = 8  # So many parts are kept, for the choices that a search returns to.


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
        self._parts: dict[bytes, Part] = {}  # They go by their rows, with the oldest first.

    def posed(self, problem: Problem) -> Problem:
        changes: dict[str, Any] = self._factors
        if self._options.halt_on_ampl_error:
            changes = changes | {"functions": Halting(self.compiled, problem)}
        return replace(problem, **changes) if changes else problem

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

    def part(self, rows: Indices, whole: Problem) -> Part:
        if not (found := self._parts.pop(rows.tobytes(), None)):
            compiled, part = self.compiled, self.compiled.of_rows(rows.tolist())
            problem = part.problem()
            problem = problem if whole.never_relaxed is None else with_integers(part, problem)
            place = {id(var): k for k, var in enumerate(compiled.variables)}
            columns = np.array(
                [place[id(var)] for var in part.variables[: part.own_columns]], np.intp
            )
            values = compiled.program.slots[compiled.functions.free_slots]
            rest = padded(np.nan_to_num(values, posinf=0.0, neginf=0.0), len(whole.start), 0.0)
            options = (
                self._options
                if isinstance(self._options.p0, float)
                else replace(self._options, p0=None)
            )
            found = Part(ModelStatement(part, options), problem, columns, rest)
        self._parts = dict(list(self._parts.items())[1 - KEPT_PARTS :]) | {rows.tobytes(): found}
        return found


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
