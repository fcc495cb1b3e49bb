"""What the model and the options say about the start: multipliers, p0, and a way into the domain."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_golikov.linalg.vectors import Vector
from pyomo_golikov.methods.multipliers.schedule import is_to_the_letter
from pyomo_golikov.methods.paper.phi import Choice
from pyomo_golikov.methods.task import Request
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.domain import into_domain
from pyomo_golikov.model.explain.conflict import is_refuted
from pyomo_golikov.nlp.context import OUTER_STEPS, Monitor
from pyomo_golikov.nlp.errors import OptionError
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Multipliers, Problem
from pyomo_golikov.nlp.words import listing

from .memory import Session


def request_for(
    compiled: CompiledModel,
    problem: Problem,
    choice: Choice,
    last: Session | None,
    monitor: Monitor,
) -> Request:
    options = monitor.options
    warm = _from_suffixes(compiled, problem) if options.warm_start_init_point else None
    tau = 0.0
    # A run to the letter starts from p0, whatever came before.
    if last and warm is None and options.p0 is None and not is_to_the_letter(options):
        warm = last.multipliers_for(compiled, problem)
        tau = last.solution.tau if warm and options.tau is None else 0.0
    mend, p0 = _mender(compiled, monitor), _p0(compiled, options)
    refute = functools.partial(is_refuted, compiled)
    return Request(
        choice, mend, refute, warm, p0, tau, retry=not options.fixed_tau, layout=compiled.layout
    )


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


def _p0(compiled: CompiledModel, options: Options) -> Vector | None:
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


def _mender(compiled: CompiledModel, monitor: Monitor) -> Callable[[Problem, Vector], Vector]:
    def mend(problem: Problem, x: Vector) -> Vector:
        moved = into_domain(compiled, problem, x, monitor.check_time)
        names = [compiled.variables[k] for k in np.flatnonzero(moved != x)]
        if names and monitor.level >= OUTER_STEPS:
            monitor.say(
                f"The model is undefined at the start, so these were moved: {listing(names)}."
            )
        return moved

    return mend
