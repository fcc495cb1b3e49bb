"""Exact derivatives of a problem's data with respect to mutable Params and fixed Vars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr.visitor import replace_expressions
from pyomo.core.kernel.variable import variable

from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.terms.nodes import NUMBER, kind_of
from ..expressions.walk.walk import Walk
from ..linalg.vectors import Vector
from ..model.compiled import CompiledModel
from ..model.data import loaded_program, number


@dataclass
class Parametric:
    """Sparse matrices with a column for each parameter, all at a fixed x."""

    rows: sp.csc_array  # of the rows' values
    gradient: sp.csc_array  # of the gradient in x of their weighted sum
    row_lower: sp.csc_array
    row_upper: sp.csc_array
    lower: sp.csc_array
    upper: sp.csc_array


def parametric(
    compiled: CompiledModel, parameters: Sequence[Any], x: Vector, weights: Vector
) -> Parametric:
    sides = compiled.sides()
    outputs = [body for _, body, _ in sides]
    walk = Walk(outputs, compiled.label, data_as_inputs=True, stand_ins=compiled.lifting.stand_ins)
    program = loaded_program(walk)
    column = {id(var): k for k, var in enumerate(compiled.variables)}
    n = len(x) - len(compiled.functions.long_sums)
    free = np.empty(n, np.intp)
    leaves, leaf_slots = list(walk.data), program.data_slots.tolist()
    for var, slot in zip(walk.variables, program.variable_slots.tolist(), strict=True):
        if id(var) in column:
            free[column[id(var)]] = slot
        else:
            leaves.append(var)
            leaf_slots.append(slot)

    # The chain rule: parameters -> the leaves that depend on them -> the rows.
    inner = _slopes(leaves, parameters).tocsr()
    used = np.flatnonzero(np.diff(inner.indptr))
    slots = np.concatenate([free, np.array(leaf_slots, np.intp)[used]])
    program.slots[free] = x[:n]
    functions = TapeFunctions(program, slots, compiled.split_sums)
    at, sums = functions.at(program.slots[slots]), len(functions.long_sums)
    width = len(slots) + sums
    jacobian = sp.csr_array(
        (at.jacobian(), (functions.jacobian_rows, functions.jacobian_columns)),
        (len(sides) + sums, width),
    )
    half = sp.csr_array(
        (at.hessian(weights), (functions.hessian_rows, functions.hessian_columns)), (width, width)
    )
    # How every column moves with the slots. A long sum may hold others, to the program's depth.
    own, ties = sp.eye(width, len(slots), format="csr"), jacobian[len(sides) :]
    moves = sp.csr_array(own)
    for _ in range(program.depth if sums else 0):
        moves = moves + sp.vstack([sp.csr_array((len(slots),) * 2), ties @ moves], format="csr")
    by_parameter = moves[:, n:] @ inner[used]
    gradient = sp.csc_array(moves[:, :n].T @ ((half + sp.triu(half.T, 1)) @ by_parameter))
    gradient.resize(len(x), len(parameters))
    bounds = (
        [lower for lower, _, _ in sides],
        [upper for _, _, upper in sides],
        [var.lower for var in compiled.variables],
        [var.upper for var in compiled.variables],
    )
    return Parametric(
        sp.csc_array(jacobian[: len(sides)] @ by_parameter),
        gradient,
        *(_slopes(side, parameters) for side in bounds),
    )


def _slopes(expressions: Sequence[Any], parameters: Sequence[Any]) -> sp.csc_array:
    """The Jacobian of expressions without free Vars. The parameters are swapped for variables."""
    stand_ins = [variable(value=number(parameter)) for parameter in parameters]
    swap = dict(zip(map(id, parameters), stand_ins, strict=True))
    outputs = [[(0.0, var) for var in reversed(stand_ins)]]
    for item in expressions:
        if item is None or kind_of(item) is NUMBER:
            outputs.append([])
        elif item.is_expression_type():
            outputs.append([(1.0, replace_expressions(item, swap))])
        else:
            outputs.append([(1.0, swap[id(item)])] if id(item) in swap else [])
    program = loaded_program(Walk(outputs, str))
    functions = TapeFunctions(program, program.variable_slots[: len(parameters)])
    entries = functions.at(program.slots[functions.free_slots]).jacobian()
    shape = len(outputs), len(parameters)
    return sp.csc_array((entries, (functions.jacobian_rows, functions.jacobian_columns)), shape)[1:]
