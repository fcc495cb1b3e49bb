"""The operators of an NL file, as Pyomo nodes.

The nodes are made directly, so that nothing is evaluated or simplified while the file is read.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from ...graph.operations import OPERATIONS

LISTED = 0  # the number of arguments follows the operator
Build = Callable[[list[Any]], Any]


def _node(cls: type) -> Build:
    return lambda args: cls(tuple(args))


def _function(name: str) -> Build:
    return lambda args: numeric.UnaryFunctionExpression(tuple(args), name, getattr(math, name, abs))


def _compare(strict: bool, order: int) -> Build:
    return lambda args: relational.InequalityExpression(tuple(args[::order]), strict)


def _minus(args: list[Any]) -> Any:
    return numeric.SumExpression([args[0], numeric.NegationExpression((args[1],))])


def _atan2(args: list[Any]) -> Any:
    """Return atan2 by the half angle, 2 atan(y / (hypot(x, y) + x)), mirrored where x is negative."""
    y, x = args
    radius = _function("sqrt")([numeric.SumExpression([_square([x]), _square([y])])])

    def angle(run: Any) -> Any:
        half = numeric.DivisionExpression((y, numeric.SumExpression([radius, run])))
        return numeric.ProductExpression((2.0, _function("atan")([half])))

    def if_negative(value: Any, then: Any, otherwise: Any) -> Any:
        return numeric.Expr_ifExpression((_compare(True, 1)([value, 0.0]), then, otherwise))

    mirrored = _minus([if_negative(y, -math.pi, math.pi), angle(numeric.NegationExpression((x,)))])
    return if_negative(x, mirrored, angle(x))


def _square(args: list[Any]) -> Any:
    return numeric.PowExpression((args[0], 2))


# opcode: (number of arguments, constructor). A truth value is 0 or 1.
OPERATORS: dict[int, tuple[int, Build]] = {
    0: (2, numeric.SumExpression),
    1: (2, _minus),
    2: (2, _node(numeric.ProductExpression)),
    3: (2, _node(numeric.DivisionExpression)),
    5: (2, _node(numeric.PowExpression)),
    6: (2, lambda args: numeric.MaxExpression((_minus(args), 0.0))),  # less
    11: (LISTED, _node(numeric.MinExpression)),
    12: (LISTED, _node(numeric.MaxExpression)),
    16: (1, _node(numeric.NegationExpression)),
    20: (2, _node(numeric.MaxExpression)),  # or
    21: (2, _node(numeric.MinExpression)),  # and
    22: (2, _compare(True, 1)),
    23: (2, _compare(False, 1)),
    24: (2, _node(relational.EqualityExpression)),
    28: (2, _compare(False, -1)),
    29: (2, _compare(True, -1)),
    30: (2, _node(relational.NotEqualExpression)),
    34: (1, lambda args: _minus([1.0, args[0]])),  # not
    35: (3, _node(numeric.Expr_ifExpression)),
    48: (2, _atan2),
    54: (LISTED, numeric.SumExpression),
    76: (2, _node(numeric.PowExpression)),
    77: (1, _square),
    78: (2, _node(numeric.PowExpression)),
    **{code: (1, _function(name)) for name, own in OPERATIONS.items() if (code := own.nl_code)},
}
