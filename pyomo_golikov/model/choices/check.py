"""Checks a point of a search against what the user wrote, by Pyomo's own arithmetic.

The one check sees the rows that restate the choices, and it computes with NumPy, which takes 1/(1/0)
for 0. So a point must also pass here before it counts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import numeric_expr as numeric

from ...linalg.vectors import Vector
from ...nlp.problem import Problem
from ...nlp.verdict.check import ROUNDING_SHARE, Limits
from ..compiled import CompiledModel
from ..helpers import owner_of
from ..reading.data import is_switched_off, leaf_value, operation
from ..reading.rows import as_one_body
from ..reading.trees import folded, is_table_call

NUDGES = 8  # So many moves, each twice as long as the last, bring an argument into its table.
EXACT = 2**53  # Up to here, a float holds each whole number.


class _Sized(NamedTuple):
    """A value with the magnitude of the terms that rounding has touched on the way to it."""

    value: Any
    size: float = 0.0


class WrittenModel:
    def __init__(self, compiled: CompiledModel, problem: Problem) -> None:
        self._compiled, self._problem = compiled, problem
        self._columns = {id(var): k for k, var in enumerate(compiled.variables)}

    def confirmed(self, x: Vector, limits: Limits) -> tuple[Vector, float] | None:
        """Return the point and its objective, unless the model as it is written refuses it.

        Pyomo has no value for a table beyond its last point, so rounding across that is undone. The
        same is tried where the rounding of huge terms has crossed the limit of a constraint.
        """
        found = None
        for attempt in range(NUDGES):
            point = _Point(self._compiled, self._columns, x)
            objective = owner_of(self._compiled.rows[0])
            value = point.of(objective.expr).value if hasattr(objective, "ctype") else 0.0
            holds = [point.holds(rule, limits) for rule in self._rules(point, limits)]
            if not point.beyond_tables:
                if not (math.isfinite(value) and all(holds)):
                    break
                if not point.beyond_limits:
                    return x, float(value)
                if found:
                    break
                found = x, float(value)
            x = self._moved_inside(point, 2.0**attempt, limits)
        return found

    def _rules(self, point: _Point, limits: Limits) -> Iterator[Any]:
        """Yield what must hold, but for the linear rows that the one check has seen clearly."""
        compiled, functions = self._compiled, self._problem.functions
        is_in_doubt = functions.nonlinear | (
            ROUNDING_SHARE * functions.at(point.x).terms() > limits.tol
        )
        is_in_doubt &= np.isfinite(self._problem.row_lower) | np.isfinite(self._problem.row_upper)
        for row in np.flatnonzero(is_in_doubt[: compiled.own_rows]).tolist():
            if (
                hasattr(own := compiled.rows[row], "ctype")
                and id(own) not in compiled.components.conditions
            ):
                yield own
        for rule, disjuncts in compiled.components.rules:
            if all(point.of(one.binary_indicator_var).value for one in disjuncts):
                yield rule

    def _moved_inside(self, point: _Point, share: float, limits: Limits) -> Vector:
        """Move one continuous Var of each expression that lies a little beyond its table or its limit."""
        problem, x = self._problem, point.x.copy()
        assert problem.integers is not None
        for argument, miss, width in point.beyond_tables or point.beyond_limits:
            inside = _Point(self._compiled, self._columns, point.x)
            here = inside.of(argument).value
            for column in sorted(inside.used) if abs(miss) <= math.sqrt(limits.tol) * width else ():
                (moved := point.x.copy())[column] += (step := limits.tol * (abs(x[column]) or 1.0))
                rise = _Point(self._compiled, self._columns, moved).of(argument).value - here
                if problem.integers[column] or not abs(rise) > 0:
                    continue
                move = share * miss * step / rise
                value = math.nextafter(x[column] + move, math.copysign(math.inf, move))
                is_small = bool(point.beyond_tables) or abs(move) <= step
                if is_small and problem.lower[column] <= value <= problem.upper[column]:
                    x[column] = value
                    break
        return x


class _Point:
    """The values of the user's expressions at x. One that Pyomo cannot evaluate is NaN."""

    def __init__(self, compiled: CompiledModel, columns: dict[int, int], x: Vector) -> None:
        self.x, self._values, self._columns = x, x.tolist(), columns
        self._binaries = {id(boolean): binary for boolean, binary in compiled.components.binaries}
        self._known: dict[int, Any] = {}
        self._atoms = compiled.components.atoms
        self.used: set[int] = set()  # These columns have been read.
        # Each argument comes with its way to the table's range, and the width of that range.
        self.beyond_tables: list[tuple[Any, float, float]] = []
        self.beyond_limits: list[tuple[Any, float, float]] = []  # It has the same for the rows.

    def of(self, expression: Any) -> _Sized:
        found: _Sized = folded(expression, self._apply, self._known, is_switched_off)
        return found

    def holds(self, rule: Any, limits: Limits) -> bool:
        if isinstance(rule, tuple):  # It is an `OrderedSet`.
            _, level, members = rule
            sizes = [abs(self.of(var).value) for var in members]
            places = [k for k, size in enumerate(sizes) if size > limits.violation]
            return not places or places[-1] - places[0] < level
        if hasattr(rule, "disjuncts"):
            chosen = sum(self.of(one.binary_indicator_var).value for one in rule.disjuncts)
            return bool(chosen == 1 or (chosen > 1 and not rule.xor))
        if rule.ctype.__name__ == "LogicalConstraint":
            return bool(self.of(rule.expr).value)
        lower, body, upper = as_one_body(rule)
        value, size = self.of(body)
        low, high = (
            far if end is None else self.of(end).value
            for end, far in ((lower, -math.inf), (upper, math.inf))
        )
        miss = low - value if value < low else 0.0 if value <= high else high - value
        if abs(miss) > limits.violation:
            self.beyond_limits.append((body, miss, size))
        # A table's value passes through several rows, each of which may miss by `tol`.
        return bool(abs(miss) <= limits.violation + limits.tol * size)

    def _apply(self, node: Any, args: list[_Sized] | None) -> _Sized:
        if args is None:
            return self._leaf(node)
        # The rows of this relation have been checked, with their tolerance.
        if id(node) in self._atoms:
            return _Sized(bool(self.of(self._atoms[id(node)]).value))
        values = [arg.value for arg in args]
        if node.is_named_expression_type():
            return args[0]
        if isinstance(node, numeric.Expr_ifExpression):  # The branch not taken needs no value.
            return args[1 if values[0] else 2] if values[0] == values[0] else args[0]
        if any(value != value for value in values):
            return _Sized(math.nan)
        if isinstance(node, numeric.PowExpression) and not abs(values[1]) <= 4:
            values[0] = float(values[0])  # An exact power could take for ever.
        if (value := operation(node, values)) != value and is_table_call(node) and len(args) == 1:
            ends = [end for (end,) in node.pw_linear_function._points]
            nearest = min(max(values[0], min(ends)), max(ends))
            self.beyond_tables.append((node.args[0], nearest - values[0], max(ends) - min(ends)))
        if not isinstance(value, float):
            return _Sized(math.nan if isinstance(value, complex) else value)
        if isinstance(node, (numeric.SumExpression, numeric.NegationExpression)):
            return _Sized(
                value, sum(max(arg.size, abs(arg.value)) for arg in args) if value else 0.0
            )
        if isinstance(node, numeric.ProductExpression):
            return _Sized(value, math.prod(max(arg.size, abs(arg.value)) for arg in args))
        return _Sized(value, abs(value))

    def _leaf(self, node: Any) -> _Sized:
        if is_switched_off(node):
            return _Sized(0)
        if id(node) in self._columns:
            self.used.add(column := self._columns[id(node)])
            value = self._values[column]
            return _Sized(int(value)) if node.is_integer() else _Sized(value, abs(value))
        if id(node) in self._binaries:
            return _Sized(bool(self.of(self._binaries[id(node)]).value))
        if hasattr(node, "as_binary"):  # It is the indicator of a disjunct.
            return _Sized(bool(self.of(node.get_associated_binary()).value))
        value = leaf_value(node)
        is_whole = isinstance(value, float) and abs(value) < EXACT and value.is_integer()
        return _Sized(int(value) if is_whole else value)
