"""Marks the integers and the conditions of a compiled model in its problem, for the search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction

from ...expressions.terms.external import Call
from ...graph.propagation import padded
from ...linalg.rows import Rows
from ...linalg.vectors import Mask, accumulate
from ...nlp.errors import ModelError
from ...nlp.problem import Problem
from ...nlp.search.conditions import ALWAYS, Conditions
from ..compiled import CompiledModel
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
        conditions=conditions_of(compiled),
    )


def conditions_of(compiled: CompiledModel) -> Conditions | None:
    """Return the conditions of the rows, by the columns of their binaries."""
    if not (given := compiled.components.conditions):
        return None
    distinct = {id(condition): condition for condition in given.values()}
    number = dict(zip(distinct, range(len(distinct)), strict=True))
    by_row = [
        number.get(id(given.get(id(row))), ALWAYS) for row in compiled.rows[: compiled.own_rows]
    ]
    place = {id(var): k for k, var in enumerate(compiled.variables)}
    entries = [
        (k, place[id(var)], value) for k, own in enumerate(distinct.values()) for var, value in own
    ]
    owners, columns, values = np.array(entries, np.intp).T
    limits = np.full(len(distinct), -np.inf), -accumulate(owners, values, len(distinct))
    return Conditions(np.array(by_row), Rows(owners, columns, 1.0 - 2 * values, *limits))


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
