"""Sorts Pyomo's expression classes into the few kinds that the walk tells apart."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from ...nlp.errors import ModelError

NUMBER = "number"
DATA = "data"  # a Param, a unit, or an expression of them alone
VARIABLE = "variable"
NAMED = "named"
SUM = "sum"
PRODUCT = "*"
DIVISION = "/"
POWER = "**"
NEGATION = "neg"
FUNCTION = "function"
SPECIAL = "special"  # Pyomo has no derivative rule for it; the table has one
EXTERNAL = "external"

# A subclass stands before its base.
_OPERATORS = (
    (numeric.SumExpression, SUM),
    (numeric.ProductExpression, PRODUCT),
    (numeric.DivisionExpression, DIVISION),
    (numeric.PowExpression, POWER),
    (numeric.NegationExpression, NEGATION),
    (numeric.UnaryFunctionExpression, FUNCTION),
    (numeric.ExternalFunctionExpression, EXTERNAL),
    (numeric.Expr_ifExpression, SPECIAL),
    (numeric.MaxExpression, SPECIAL),
    (numeric.MinExpression, SPECIAL),
)

# Whether operands are fields of a node. `args` is then a Python call that builds a tuple of them.
HAS_FIELDS = all(
    hasattr(cls, field)
    for cls, field in (
        (numeric.ProductExpression, "_l_arg"),
        (numeric.NegationExpression, "_arg"),
        (numeric.SumExpression, "_args"),
    )
)

KINDS: dict[type, str] = {int: NUMBER, float: NUMBER, bool: NUMBER}


def kind_of(node: Any) -> str:
    """Return the kind of `node`. Its class decides, so the answer is kept in `KINDS`."""
    try:
        return KINDS[node.__class__]
    except KeyError:
        pass
    return KINDS.setdefault(node.__class__, _classify(node))


def _classify(node: Any) -> str:
    if not hasattr(node, "is_expression_type"):
        if node.__class__ in native_numeric_types or isinstance(node, np.bool_):
            return NUMBER
        if check_if_numeric_type(node):
            return NUMBER
        raise ModelError(f"{node!r} is not a number (a named Expression may have no value)")
    if node.is_named_expression_type():
        return NAMED
    if isinstance(node, relational.RelationalExpression):
        return SPECIAL
    if node.is_variable_type() and node.is_numeric_type():
        return VARIABLE
    if not node.is_potentially_variable():
        return DATA
    for cls, kind in _OPERATORS:
        if isinstance(node, cls):
            return kind
    raise ModelError(f"{node} is a {type(node).__name__}, which has no derivative")


def special_name(node: Any) -> str:
    """Return the name that a SPECIAL or FUNCTION node has in the table of operations."""
    if isinstance(node, relational.RangedExpression):
        return "".join("<" if strict else "<=" for strict in node.strict) + " range"
    if isinstance(node, relational.InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, relational.EqualityExpression):
        return "=="
    if isinstance(node, relational.NotEqualExpression):
        return "!="
    return str(node.getname())
