"""Marks the integers of a compiled model in its problem, for the search, and finds implied bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction

from ...expressions.terms.external import Call
from ...graph.propagation import Box, padded
from ...linalg.vectors import Mask
from ...nlp.errors import ModelError
from ...nlp.problem import Problem
from ..compiled import CompiledModel
from ..reading.components import Components
from ..reading.variables import among

NEARLY_WHOLE = 1e-9  # A bound this near to an integer has only missed it by rounding.


def with_integers(compiled: CompiledModel, problem: Problem) -> Problem:
    """Return the problem with its masks of integers, and with whole bounds on them."""
    for var in compiled.discrete:
        ends = (
            [end for end in var.domain.bounds() if end is not None]
            if hasattr(var, "domain")
            else []
        )
        if not var.is_integer() or any(end % 1 for end in ends):
            raise ModelError(
                f"The domain of Var '{var.name}' is neither an interval nor a range of integers. "
                "Write it as a weighted sum of binary Vars, of which one must be 1."
            )
    integers = among(compiled.variables, compiled.discrete)
    lower = np.where(integers, np.ceil(problem.lower - NEARLY_WHOLE) + 0.0, problem.lower)
    upper = np.where(integers, np.floor(problem.upper + NEARLY_WHOLE), problem.upper)
    for k in np.flatnonzero(lower > upper).tolist():
        raise ModelError(
            f"Var '{compiled.variables[k].name}' is an integer, but none lies between its bounds "
            f"{problem.lower[k]:g} and {problem.upper[k]:g}."
        )
    called = integers & padded(_in_callbacks(compiled), len(integers), False)
    if called.any():
        compiled.functions.keep_whole(np.flatnonzero(called), lower[called], upper[called])
    return replace(
        problem.with_bounds(lower, upper),
        integers=integers,
        never_relaxed=called if called.any() else None,
    )


def implied_bounds(components: Components) -> dict[int, tuple[float, float]]:
    """Return by the id of a free Var the bounds that the constraints imply, together with its own."""
    compiled = CompiledModel(components)
    problem = with_integers(compiled, compiled.problem())
    assert problem.integers is not None
    terms = compiled.structure.terms(problem, np.zeros(compiled.own_rows, bool), True)
    box = Box(problem.lower, problem.upper)
    lower, upper = terms.narrowed(box, problem.integers) or box
    ranges = zip(lower.tolist(), upper.tolist(), strict=True)
    return dict(zip(map(id, compiled.variables), ranges, strict=False))


def _in_callbacks(compiled: CompiledModel) -> Mask:
    """Return by column whether it lies within an argument of a Python callback."""
    graph = compiled.structure.written(np.arange(compiled.own_rows))
    calls = [
        own
        for own in graph.operations
        if isinstance(own, Call) and isinstance(own.call.function, PythonCallbackFunction)
    ]
    return graph.reached(np.flatnonzero(graph.is_a(np.arange(graph.size), *calls)))[
        compiled.structure.columns
    ]
