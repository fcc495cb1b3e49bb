"""Differentiates a shape twice with Pyomo, and turns the result into NumPy operations."""

from __future__ import annotations

import functools
import math
import operator
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.core.expr as pyomo_expr
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.kernel.variable import variable

from .kernel import Kernel
from .nodes import DIVISION, NEGATION, NUMBER, POWER, PRODUCT, SUM, kind_of
from .tape import INPUT, LEAVES, POWERS, SMOOTH, SUMS, Shape, arity, leaves_of

_BUILD: dict[str, Callable[..., Any]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    **{name: getattr(pyomo_expr, name) for name in SMOOTH},
    **{token: lambda *args: sum(args) for token in SUMS.values()},
    **{token: lambda base, k=exponent: base**k for exponent, token in POWERS.items()},
}
_ARC = {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_ON_ARRAYS = {name: getattr(np, _ARC.get(name, name)) for name in SMOOTH} | {"power": np.power}
# math.pow raises for a negative base, where ** would give a complex number.
_ON_FLOATS = {name: getattr(math, name) for name in SMOOTH} | {"power": math.pow}


@functools.lru_cache(maxsize=2048)
def symbolic_kernel(shape: Shape) -> Kernel:
    kinds = leaves_of(shape)
    leaves = [variable() for _ in kinds]
    expression = _build(shape, leaves)
    inputs = [k for k, kind in enumerate(kinds) if kind == INPUT]
    first = _nonzero_derivatives(expression, leaves, inputs)
    second = {
        (a, b): derivative
        for a, slope in first.items()
        for b, derivative in _nonzero_derivatives(slope, leaves, inputs[inputs.index(a) :]).items()
    }
    source = _Source(leaves)
    source.lines.append(f"yield {source.name(expression)}")
    names = [source.name(node) for node in (*first.values(), *second.values())]
    source.lines.append(f"yield [{','.join(names)}]")
    code = source.compile()
    return Kernel(
        list(first),
        list(second),
        types.FunctionType(code, _ON_ARRAYS),
        types.FunctionType(code, _ON_FLOATS),
    )


def _build(shape: Shape, leaves: Sequence[Any]) -> Any:
    stack: list[Any] = []
    unread = list(leaves)
    for token in reversed(shape):
        if isinstance(token, int):
            stack.append(leaves[token])
        elif token in LEAVES:
            stack.append(unread.pop())
        else:
            stack.append(_BUILD[token](*[stack.pop() for _ in range(arity(token))]))
    return stack.pop()


def _nonzero_derivatives(node: Any, leaves: Sequence[Any], wanted: list[int]) -> dict[int, Any]:
    if kind_of(node) is NUMBER or not wanted:
        return {}
    found = differentiate(node, wrt_list=[leaves[k] for k in wanted], mode=Modes.reverse_symbolic)
    return {k: d for k, d in zip(wanted, found, strict=True) if kind_of(d) is not NUMBER or d}


class _Source:
    """Straight-line Python in which each distinct subexpression is computed once.

    It holds generated names, numbers and the functions in SMOOTH: nothing from the model.
    """

    def __init__(self, leaves: Sequence[Any]) -> None:
        self.arguments = [f"a{k}" for k in range(len(leaves))]
        self.lines: list[str] = []
        self._by_node = dict(zip(map(id, leaves), self.arguments, strict=True))
        self._by_text: dict[str, str] = {}

    def name(self, node: Any) -> str:
        known = self._by_node.get(id(node))
        if known:
            return known
        kind = kind_of(node)
        if kind is NUMBER:
            return f"({float(node)!r})"
        args = [self.name(arg) for arg in node.args]
        if kind is SUM:
            name = self._assign("+".join(args))
        elif kind is PRODUCT:
            name = self._product(*args)
        elif kind is DIVISION:
            name = self._assign("/".join(args))
        elif kind is NEGATION:
            name = self._assign(f"-{args[0]}")
        elif kind is POWER:
            name = self._power(args[0], args[1], node.args[1])
        else:
            name = self._assign(f"{node.getname()}({args[0]})")
        self._by_node[id(node)] = name
        return name

    def _product(self, left: str, right: str) -> str:
        return self._assign("*".join(sorted((left, right))))

    def _power(self, base: str, exponent_name: str, exponent: Any) -> str:
        if kind_of(exponent) is not NUMBER or exponent != int(exponent) or not exponent:
            return self._assign(f"power({base},{exponent_name})")
        name = base  # a few products are far cheaper than pow
        for _ in range(abs(int(exponent)) - 1):
            name = self._product(name, base)
        return name if exponent > 0 else self._assign(f"1.0/{name}")

    def _assign(self, text: str) -> str:
        if text not in self._by_text:
            self._by_text[text] = f"t{len(self._by_text)}"
            self.lines.append(f"{self._by_text[text]}={text}")
        return self._by_text[text]

    def compile(self) -> types.CodeType:
        text = f"def kernel({','.join(self.arguments)}):\n " + "\n ".join(self.lines)
        module = compile(text, "<kernel>", "exec")
        return next(item for item in module.co_consts if isinstance(item, types.CodeType))
