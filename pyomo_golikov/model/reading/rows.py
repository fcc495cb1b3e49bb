"""Reads a constraint as Pyomo normalises it: a lower bound, a body and an upper bound."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData, ScalarConstraint
from pyomo.core.expr.numeric_expr import NegationExpression, SumExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from ...expressions.terms.nodes import (
    DATA,
    KINDS,
    NAMED,
    NUMBER,
    PRODUCT,
    SUM,
    VARIABLE,
    kind_of,
)
from ...expressions.walk.writer import Weighted
from ...linalg.vectors import Indices, Mask, Vector
from ...nlp.errors import ModelError
from ..helpers import Restated
from .data import INFINITE_BOUND, PLAIN, crossed, joined, number

Sides = tuple[Any, Weighted, Any]
_VARYING = frozenset([VARIABLE, SUM, PRODUCT])  # the commonest kinds that are no data


def expressions_of(constraints: Sequence[Any]) -> list[Any]:
    """Return each row's expression. One of a matrix, pyomo.kernel or a grey box gets a new object."""
    classes: set[Any] = set(map(type, constraints))
    plain = {
        cls
        for cls in classes
        if issubclass(cls, (ScalarConstraint, Restated))
        or getattr(cls, "body", None) is ConstraintData.body
    }
    return [
        row._expr  # its property would be a fiftieth of a re-solve
        if row.__class__ is ConstraintData
        else row.expr
        if row.__class__ in plain
        else object()
        for row in constraints
    ]


def sides_of(constraint: Any, expression: Any) -> Sides:
    """Return the limits and the body. The body is a list of parts, which saves building lhs - rhs."""
    equality = expression.__class__ is EqualityExpression
    if equality or expression.__class__ is InequalityExpression:
        left, right = expression.args
        kind = KINDS.get(right.__class__)
        if kind is NUMBER or (kind not in _VARYING and _is_data(right)):
            return right if equality else None, [(1.0, left)], right
        if KINDS.get(left.__class__) not in _VARYING and _is_data(left):
            return left, [(1.0, right)], left if equality else None
        return 0 if equality else None, [(-1.0, right), (1.0, left)], 0
    if expression.__class__ is RangedExpression:
        lower, body, upper = expression.args
    else:
        lower, body, upper = constraint.lower, constraint.body, constraint.upper
    return lower, [] if body is None else [(1.0, body)], upper


def as_one_body(constraint: Any) -> tuple[Any, Any, Any]:
    """Return the lower bound, the body as one expression, and the upper bound."""
    lower, parts, upper = sides_of(constraint, expressions_of([constraint])[0])
    terms = [node if weight > 0 else NegationExpression((node,)) for weight, node in parts[::-1]]
    return lower, terms[0] if len(terms) == 1 else SumExpression(terms), upper


class RowBounds:
    """Numbers are read once, and the other bounds for each solve."""

    def __init__(self, lower: Sequence[Any], upper: Sequence[Any]) -> None:
        self._mutable: list[tuple[int, int, Any]] = []
        self._constant = table = np.empty((2, len(lower)))
        for side, (bounds, absent) in enumerate(((lower, -np.inf), (upper, np.inf))):
            numbers: list[Any] = [
                absent if bound is None else bound if bound.__class__ in PLAIN else np.nan
                for bound in bounds
            ]
            table[side] = numbers
            for row in np.isnan(table[side]).nonzero()[0].tolist():
                self._mutable.append((side, row, bounds[row]))

    @property
    def has_limits(self) -> Mask:
        return ~np.isinf(self._constant)

    def with_rows(self, lower: Sequence[float]) -> RowBounds:
        """Return these bounds with those of further rows, whose upper limit is 0."""
        other = copy.copy(self)
        other._constant = np.hstack([self._constant, [lower, np.zeros(len(lower))]])
        return other

    def of_rows(self, rows: Indices) -> RowBounds:
        other, place = copy.copy(self), {row: k for k, row in enumerate(rows.tolist())}
        other._constant = self._constant[:, rows]
        other._mutable = [(side, place[k], bound) for side, k, bound in self._mutable if k in place]
        return other

    def read(
        self, label: Callable[[int], str], undefined: Callable[[Any, int], None]
    ) -> tuple[Vector, Vector]:
        """Return the present limits. `undefined` is told of one without a usable value, and of its row."""
        bounds = self._constant.copy()
        for side, row, bound in self._mutable:
            if not _is_data(bound) and not bound.is_fixed():
                raise ModelError(
                    f"A bound of the ranged {label(row)} holds a Var that is not fixed. "
                    "Write it as two constraints."
                )
            value = bounds[side, row] = number(bound)
            if value != value or value == (np.inf, -np.inf)[side]:
                undefined(bound, row)
                bounds[side, row] = 0.0
        lower, upper = joined(*bounds), bounds[1]
        for row in crossed(lower, upper):
            raise ModelError(
                f"The {label(row)} has its lower bound {lower[row]:g} above its upper bound "
                f"{upper[row]:g}."
            )
        ranged = lower < upper
        lower[ranged & (lower <= -INFINITE_BOUND)] = -np.inf
        upper[ranged & (upper >= INFINITE_BOUND)] = np.inf
        return lower, upper


def _is_data(node: Any) -> bool:
    kind = KINDS.get(node.__class__) or kind_of(node)
    return kind is NUMBER or kind is DATA or (kind is NAMED and not node.is_potentially_variable())
