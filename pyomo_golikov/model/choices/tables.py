"""States each call of a PiecewiseLinearFunction by binaries, where a row or the objective holds it.

One piece is chosen. The arguments are then a weighted mean of its corners, and the value is the same
mean of the heights there (the disaggregated form of Vielma, Ahmed and Nemhauser, 2010).
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from pyomo.core.base.set import Binary, Reals
from pyomo.core.expr.numeric_expr import SumExpression

from ..reading.data import number
from ..reading.trees import is_table_call
from .conditions import RestatedRows, Scope
from .rebuilding import rebuilt


class Tables:
    def __init__(self, rows: RestatedRows) -> None:
        self._rows = rows
        self._known: dict[int, dict[int, Any]] = {}  # These are the nodes met, by their condition.

    def replaced_in(self, expression: Any, scope: Scope) -> Any:
        """Return the expression with a Var for each call. One without a call comes back as it is."""
        known = self._known.setdefault(id(scope.condition), {})
        return rebuilt(
            expression, is_table_call, lambda call, _: self._restated(call, scope), known
        )

    def _restated(self, call: Any, scope: Scope) -> Any:
        table, rows = call.pw_linear_function, self._rows
        # Pyomo has no public way to the pieces.
        corners = np.array([[table._points[k] for k in piece] for piece in table._simplices], float)
        heights = [
            [number(plane(*corner)) for corner in piece]
            for plane, piece in zip(table._linear_functions, corners.tolist(), strict=True)
        ]
        pieces = [rows.var(table, Binary, (0, 1)) for _ in corners]
        weights = [[rows.var(table, Reals, (0, None)) for _ in piece] for piece in corners]
        # The user's values are the first candidate, so the piece that is nearest to them starts at 1.
        start = np.nan_to_num([number(arg) for arg in call.args])
        pieces[int(np.abs(corners - start).sum(axis=2).mean(axis=1).argmin())].set_value(1)
        rows.add(table, 1, SumExpression(list(pieces)), 1)
        for piece, own in zip(pieces, weights, strict=True):
            rows.add(table, 0, SumExpression([*own, -piece]), 0)

        def mean(numbers: Any) -> Any:
            pairs = zip(np.ravel(numbers).tolist(), itertools.chain(*weights), strict=True)
            return SumExpression([a * weight for a, weight in pairs])

        # Only these rows touch the user's Vars, so a call that need not hold confines nothing.
        for k, arg in enumerate(call.args):
            rows.add(table, 0, SumExpression([arg, -mean(corners[:, :, k])]), 0, scope)
        value = rows.var(table, Reals, (float(np.min(heights)), float(np.max(heights))))
        rows.add(table, 0, value - mean(heights), 0)
        return value
