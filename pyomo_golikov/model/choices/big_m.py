"""States the rows of disjuncts so that they always hold, for a solve that relaxes the integers.

The row g <= 0 becomes g <= M off, where `off` is 0 under the row's condition and at least 1 elsewhere.
A row is left out if it has no finite M, or if a term of its disjunct may be undefined.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression

from ...graph.propagation import Box
from ..compiled import CompiledModel
from ..helpers import Restated, owner_of
from ..reading.components import Components
from ..reading.rows import as_one_body
from .integers import conditions_of

SPARE = 1.01  # M gets this factor, so that a row which is off is never active and has no dual.


def with_big_m(components: Components) -> Components:
    """Return the components without any condition."""
    compiled, rows = CompiledModel(components), []
    with np.errstate(all="ignore"):
        problem = compiled.problem(faults=[])
        integers = np.zeros(len(problem.start), bool)
        problem = replace(problem, integers=integers, conditions=conditions_of(compiled))
        terms = compiled.structure.terms(problem, np.zeros(compiled.own_rows, bool), True)
        box = Box(problem.lower, problem.upper).padded(len(terms.columns))
        excess = terms.excess(terms.narrowed(box, integers) or box)
    assert terms.conditions
    kinds = terms.conditions.by_row
    excess[:, np.isin(kinds, kinds[compiled.own_rows :])] = np.inf  # These have guards.
    for row, ends in zip(components.constraints, excess.T[1:].tolist(), strict=False):
        if not (condition := components.conditions.get(id(row))):
            rows.append(row)
            continue
        off = SumExpression([1 - binary if value else binary for binary, value in condition])
        lower, body, upper = as_one_body(row)
        for sign, limit, big in zip((-1.0, 1.0), (lower, upper), ends, strict=True):
            if limit is not None and big < np.inf:
                slack = ProductExpression((-sign * (SPARE * big if big > 0 else 1.0), off))
                limits = (limit, None) if sign < 0 else (None, limit)
                rows.append(
                    Restated(owner_of(row), limits[0], SumExpression([body, slack]), limits[1])
                )
    return replace(components, constraints=rows, conditions={}, is_restated=True)
