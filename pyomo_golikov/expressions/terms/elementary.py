"""Each operation of a shape with its first and second derivatives, as Pyomo gives them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyomo.core.expr as pyomo_expr
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.kernel.variable import variable

from ...linalg.vectors import TINY
from .nodes import FUNCTION, NUMBER, SUM, VARIABLE, kind_of
from .tape import POWERS, SMOOTH, SUMS, arity

# A float; an int, which stands for that operand; or a kind of node or a function, and its arguments.
Formula = Any

_BUILD: dict[str, Callable[..., Any]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    **{name: getattr(pyomo_expr, name) for name in SMOOTH},
    **{token: lambda *args: sum(args) for token in SUMS.values()},
    **{token: lambda base, k=exponent: base**k for exponent, token in POWERS.items()},
}


class Rule(NamedTuple):
    value: Formula
    first: dict[int, Formula]  # by operand, where it is not 0
    second: dict[tuple[int, int], Formula]  # the upper triangle


def _rule(token: str) -> Rule:
    operands = [variable() for _ in range(arity(token))]
    place = {id(operand): k for k, operand in enumerate(operands)}

    def formula(node: Any) -> Formula:
        kind = kind_of(node)
        if kind is NUMBER or kind is VARIABLE:
            return float(node) if kind is NUMBER else place[id(node)]
        if token == "**" and kind is FUNCTION:  # In the slope x**y log(x), 0 log(0) must be 0.
            return node.getname(), (SUM, formula(node.args[0]), TINY)
        return node.getname() if kind is FUNCTION else kind, *map(formula, node.args)

    value = _BUILD[token](*operands)
    first = _nonzero_derivatives(value, operands)
    second = {
        (a, b): formula(curvature)
        for a, slope in first.items()
        for b, curvature in _nonzero_derivatives(slope, operands).items()
        if a <= b
    }
    return Rule(formula(value), {a: formula(slope) for a, slope in first.items()}, second)


def _nonzero_derivatives(node: Any, operands: Sequence[Any]) -> dict[int, Any]:
    if kind_of(node) is NUMBER:
        return {}
    found = differentiate(node, wrt_list=operands, mode=Modes.reverse_symbolic)
    return {k: d for k, d in enumerate(found) if kind_of(d) is not NUMBER or d}


RULES = {token: _rule(token) for token in _BUILD}
