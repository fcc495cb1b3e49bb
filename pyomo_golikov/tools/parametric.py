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
from ..expressions.graphs.folding import functions_of
from ..expressions.terms.nodes import NUMBER, kind_of
from ..expressions.walk.walk import Walk
from ..linalg.vectors import Vector
from ..model.compiled import CompiledModel
from ..model.reading.data import loaded_program, number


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
    structure, leaves, outputs = compiled.structure, compiled.leaves, compiled.program.outputs
    n = len(structure.places)
    # The chain rule: parameters -> the leaves that depend on them -> the rows.
    others = np.setdiff1d(np.arange(len(leaves)), structure.places)
    inner = _slopes([leaves[k] for k in others], parameters).tocsr()
    used = np.flatnonzero(np.diff(inner.indptr))
    slots, point = np.concatenate([structure.places, others[used]]), structure.point(x)
    functions = functions_of(
        structure.written(np.arange(outputs)), point, slots, compiled.split_sums
    )
    at, sums = functions.at(point[slots]), len(functions.long_sums)
    width = len(slots) + sums
    jacobian = sp.csr_array(
        (at.jacobian(), (functions.jacobian_rows, functions.jacobian_columns)),
        (outputs + sums, width),
    )
    half = sp.csr_array(
        (at.hessian(weights), (functions.hessian_rows, functions.hessian_columns)), (width, width)
    )
    # How every column moves with the slots. A long sum may hold others, to the program's depth.
    own, ties = sp.eye(width, len(slots), format="csr"), jacobian[outputs:]
    moves = sp.csr_array(own)
    for _ in range(functions.program.depth if sums else 0):
        moves = moves + sp.vstack([sp.csr_array((len(slots),) * 2), ties @ moves], format="csr")
    by_parameter = moves[:, n:] @ inner[used]
    gradient = sp.csc_array(moves[:, :n].T @ ((half + sp.triu(half.T, 1)) @ by_parameter))
    gradient.resize(len(x), len(parameters))
    rows = sp.csc_array(jacobian[:outputs] @ by_parameter)
    rows.resize(len(compiled.rows), len(parameters))
    sides = compiled.sides() + [(None, [], None)] * (len(compiled.rows) - compiled.own_rows)
    bounds = (
        [lower for lower, _, _ in sides],
        [upper for _, _, upper in sides],
        [var.lower for var in compiled.variables],
        [var.upper for var in compiled.variables],
    )
    return Parametric(
        rows,
        gradient,
        *(_slopes(side, parameters) for side in bounds),
    )


def _slopes(expressions: Sequence[Any], parameters: Sequence[Any]) -> sp.csc_array:
    """Return the Jacobian of expressions without free Vars. The parameters are swapped for variables."""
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
