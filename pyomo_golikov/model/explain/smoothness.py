"""Finds the function that is not smooth at the point where a solve has ended."""

from __future__ import annotations

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction

from ...expressions.terms.external import ExternalCall
from ...graph.graph import SUM
from ...linalg.vectors import NOISE, Mask, Vector, largest
from ...nlp.problem import Problem
from ..compiled import CompiledModel
from .domain import Inspection

AT_KINK = 1e-3  # relative distance
LARGEST_PROBE = 2000  # rows that are searched for kinks
MOST_CALLS = 20  # of callbacks that are tried, since each try calls the user's code
# A callback's second difference is taken over these two relative steps. Over the short one it is a
# hundredth as large if the function is smooth, a tenth as large at a kink, and as large at a jump.
LONG_STEP, SHORT_STEP = 1e-2, 1e-3
KINK_SHARE, JUMP_SHARE = 0.04, 0.6


def kink_in(compiled: CompiledModel, problem: Problem, x: Vector, troubled: Mask) -> str:
    """Return a sentence on a kink, a jump or the edge of a domain in the `troubled` rows, if there is one."""
    if found := rough_callback(compiled, problem, x):
        return found
    rows = np.flatnonzero(problem.functions.nonlinear & troubled)
    kinked = problem.limited_domain or any(own.gap or own.jumps for own in compiled.operations)
    if not kinked or len(rows := rows[rows < problem.own_rows]) > LARGEST_PROBE:
        return ""
    probe = Inspection(compiled, problem, rows.tolist())
    probe.look(x)
    for group in probe.graph.groups:
        operation, nodes, (_, terms) = group
        if operation is SUM:
            continue
        args = group.split(terms.weights * probe.values[terms.nodes])
        (low, high), *_ = operation.domain(*zip(args, args, strict=True))
        gaps = (
            operation.gap(*args)
            if operation.gap
            else np.minimum(np.abs(args[0] - low), np.abs(args[0] - high))
        )
        is_near = gaps <= AT_KINK * np.maximum(1.0, np.abs(args).max(axis=0))
        for node in nodes[is_near & (np.diff(probe.gradients.indptr)[nodes] > 0)].tolist():
            place = compiled.label(rows[probe.graph.users()[node]])
            return (
                f"{probe.text(node)} in {place} has a kink, a jump or the edge of its domain at "
                "this point. Write it with smooth functions and bounds."
            )
    return ""


def rough_callback(compiled: CompiledModel, problem: Problem, x: Vector) -> str:
    """Return a sentence on a Python callback that has a jump or a kink at x, or is flat all around it."""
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
    """Return "flat", "jump", "kink" or "smooth". An undefined value counts as smooth."""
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
