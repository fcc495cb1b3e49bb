"""Finds the function that is not smooth at the point where a solve has ended."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction

from ...expressions.terms.external import ExternalCall
from ...expressions.terms.nodes import FUNCTION, POWER, SPECIAL, kind_of
from ...expressions.terms.rules import NONSMOOTH
from ...linalg.vectors import NOISE, Mask, Vector, largest
from ...nlp.problem import Problem
from ..compiled import CompiledModel
from ..domain import Inspection, as_text
from ..trees import children

AT_KINK = 1e-3  # relative distance
LARGEST_PROBE = 2000  # rows that are searched for kinks
MOST_CALLS = 20  # of callbacks that are tried, since each try calls the user's code
# A callback's second difference is taken over these two relative steps. Over the short one it is a
# hundredth as large if the function is smooth, a tenth as large at a kink, and as large at a jump.
LONG_STEP, SHORT_STEP = 1e-2, 1e-3
KINK_SHARE, JUMP_SHARE = 0.04, 0.6


def kink_in(compiled: CompiledModel, problem: Problem, x: Vector, troubled: Mask) -> str:
    """A sentence on a kink, a jump or the edge of a domain in the `troubled` rows, if there is one."""
    if found := rough_callback(compiled, problem, x):
        return found
    rows = np.flatnonzero(problem.functions.nonlinear & troubled)
    kinked = any(shape[0] in NONSMOOTH for shape in compiled.shapes) or problem.limited_domain
    if not kinked or len(rows) > LARGEST_PROBE:
        return ""
    probe = Inspection(compiled, problem, rows.tolist())
    probe.look(x)
    for row, node in probe.by_row():
        is_written = id(node) not in compiled.lifting.stand_ins
        if (
            is_written
            and kind_of(node) in (FUNCTION, SPECIAL, POWER)
            and len(probe.gradient(node)[0])
        ):
            values = [probe.value(arg) for arg in children(node)]
            gap = _distance_to_kink(node, values)
            if gap <= AT_KINK * max(1.0, largest(np.array(values))):
                return (
                    f"{as_text(node)} in {compiled.label(row)} has a kink, a jump or the edge of "
                    "its domain at this point. Write it with smooth functions and bounds."
                )
    return ""


def _distance_to_kink(node: Any, values: list[float]) -> float:
    name = node.getname() if kind_of(node) is FUNCTION else ""
    if name in ("abs", "sqrt", "log", "log10"):
        return abs(values[0])
    if name in ("asin", "acos"):
        return abs(1 - abs(values[0]))
    if kind_of(node) is POWER:
        return abs(values[0]) if values[1] < 1 else np.inf
    if name in ("ceil", "floor"):
        return abs(values[0] - np.round(values[0]))
    if name or len(values) < 2 or (node.is_numeric_type() and node.getname() == "Expr_if"):
        return np.inf
    return float(np.diff(np.sort(values)).min())  # of max, min or a comparison


def rough_callback(compiled: CompiledModel, problem: Problem, x: Vector) -> str:
    """A sentence on a Python callback that has a jump or a kink at x, or is flat all around it."""
    calls = [
        (terms, k)
        for terms in compiled.program.terms
        if isinstance(terms.shape[0], ExternalCall)
        and isinstance(terms.shape[0].function, PythonCallbackFunction)
        for k in range(min(MOST_CALLS, len(terms.rows)))
    ]
    slots = compiled.functions.at(x).slots if calls else x
    lower, upper = np.full((2, len(slots)), [[-np.inf], [np.inf]])
    if calls:  # an argument that is a Var is never taken beyond its bounds
        free = compiled.functions.free_slots
        lower[free], upper[free] = problem.lower[: len(free)], problem.upper[: len(free)]
    for terms, k in calls[:MOST_CALLS]:
        call, leaves = terms.shape[0], terms.leaves[:, k]
        point = slots[leaves]
        sizes = np.maximum(np.abs(point), np.minimum(1.0, (upper - lower)[leaves]))
        room = np.minimum(point - lower[leaves], upper[leaves] - point)
        moving = np.flatnonzero(compiled.functions.varying[leaves] & (room > LONG_STEP * sizes))
        shapes = {_shape_along(call, point, sizes * (np.arange(len(point)) == j)) for j in moving}
        row = compiled.row_of_slot(int(terms.rows[k]))
        place = f"the callback '{call.function.name}' in {compiled.label(row)}"
        for fault in ("jump", "kink"):
            if fault in shapes:
                return (
                    f"{place} has a {fault} at this point, so its slopes mislead the solver. "
                    "Make it smooth, or write it with Pyomo's own abs, max or min."
                )
        if shapes == {"flat"}:
            return (
                f"{place} is flat all around this point, as a function that moves in steps is. "
                "Its slopes cannot lead to a better point."
            )
    return ""


def _shape_along(call: ExternalCall, point: Vector, way: Vector) -> str:
    """One of "flat", "jump", "kink" and "smooth". An undefined value counts as smooth."""
    steps = 0.0, -LONG_STEP, LONG_STEP, -SHORT_STEP, SHORT_STEP
    try:
        values = np.array([call.value(point + step * way) for step in steps])
    except Exception:  # an explanation must not fail on a point that the solve never needed
        return "smooth"
    changes = values[1:] - values[0]
    if not changes[2:].any():
        return "flat"
    long, short = abs(changes[:2].sum()), abs(changes[2:].sum())
    # Beside the change itself, a real kink is no small part. Rounding and inflections are.
    if not short > max(KINK_SHARE * largest(changes[2:]), 100 * NOISE * abs(values[0])):
        return "smooth"
    return (
        "jump" if short > JUMP_SHARE * long else "kink" if short > KINK_SHARE * long else "smooth"
    )
