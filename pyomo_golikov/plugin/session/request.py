"""Reads from the model what a solve is given besides its problem: a warm start, p0 and the hooks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...linalg.vectors import Vector
from ...model.compiled import CompiledModel
from ...model.explain.domain import into_domain
from ...nlp.context import OUTER_STEPS, Context, Hooks
from ...nlp.errors import OptionError
from ...nlp.options import Options
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import WarmStart
from ...nlp.words import listing
from .memory import Session


def warm_start(
    compiled: CompiledModel, problem: Problem, last: Session | None, options: Options
) -> WarmStart | None:
    """Return the multipliers in the model's suffixes if they are asked for, or else the last ones."""
    if options.warm_start_init_point and (given := _from_suffixes(compiled, problem)):
        return WarmStart(given, is_resumed=False)
    # A run to the letter starts from p0, whatever came before.
    if not last or options.p0 is not None or options.is_to_the_letter:
        return None
    tau, known = (
        0.0 if options.tau else last.result.optimum.tau,
        last.multipliers_for(compiled, problem),
    )
    return WarmStart(known, tau) if known else None


def _from_suffixes(compiled: CompiledModel, problem: Problem) -> Multipliers | None:
    given = [
        compiled.suffix("dual", compiled.rows),
        compiled.suffix("ipopt_zL_in", compiled.variables),
        compiled.suffix("ipopt_zU_in", compiled.variables),
    ]
    if all(values is None for values in given):
        return None
    lengths = len(compiled.rows), len(compiled.variables), len(compiled.variables)
    duals, lower, upper = (
        np.zeros(length) if values is None else np.nan_to_num(values, posinf=0.0, neginf=0.0)
        for values, length in zip(given, lengths, strict=True)
    )
    return Multipliers(-(problem.sense or 1.0) * duals, np.abs(lower), np.abs(upper))


def read_p0(compiled: CompiledModel, options: Options) -> Vector | None:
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


def hooks_for(compiled: CompiledModel, context: Context) -> Hooks:
    def mend(problem: Problem, x: Vector) -> Vector:
        moved = into_domain(compiled, problem, x, context.budget.check_time)
        names = [compiled.variables[k] for k in np.flatnonzero(moved != x)]
        if names and context.observer.level >= OUTER_STEPS:
            context.observer.say(
                f"The model is undefined at the start, so these were moved: {listing(names)}."
            )
        return moved

    return Hooks(mend, context.hooks.curves, compiled.workspace)
