"""Kernels for the operations that Pyomo cannot differentiate."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...linalg.vectors import Vector
from ...nlp.errors import ModelError
from .elementary import RULES
from .external import ExternalCall
from .kernel import Kernel
from .symbolic import symbolic_kernel
from .tape import Shape

# name: (f, the first and second derivative from the argument x and the value f)
_UNARY: dict[str, tuple[Callable[..., Any], Callable[..., list[Any]]]] = {
    "sinh": (np.sinh, lambda x, f: [np.cosh(x), f]),
    "cosh": (np.cosh, lambda x, f: [np.sinh(x), f]),
    "tanh": (np.tanh, lambda x, f: [np.cosh(x) ** -2, -2 * f * np.cosh(x) ** -2]),
    "asinh": (np.arcsinh, lambda x, f: [(x * x + 1) ** -0.5, -x * (x * x + 1) ** -1.5]),
    "acosh": (np.arccosh, lambda x, f: [(x * x - 1) ** -0.5, -x * (x * x - 1) ** -1.5]),
    "atanh": (np.arctanh, lambda x, f: [1 / (1 - x * x), 2 * x / (1 - x * x) ** 2]),
    # The second derivatives of these are 0, but listing them marks their rows as nonlinear.
    "abs": (np.abs, lambda x, f: [np.sign(x), 0.0]),
    "ceil": (np.ceil, lambda x, f: [0.0, 0.0]),
    "floor": (np.floor, lambda x, f: [0.0, 0.0]),
}
_TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "<< range": lambda a, b, c: (a < b) & (b < c),
    "<<= range": lambda a, b, c: (a < b) & (b <= c),
    "<=< range": lambda a, b, c: (a <= b) & (b < c),
    "<=<= range": lambda a, b, c: (a <= b) & (b <= c),
}
JUMPING = frozenset(["ceil", "floor", "Expr_if"])
NONSMOOTH = JUMPING | {"abs", "max", "min"}


def has_own_rule(shape: Shape) -> bool:
    return shape[0] not in RULES


def kernel_for(shape: Shape) -> Kernel:
    if not has_own_rule(shape):
        return symbolic_kernel(shape)
    rule, leaves = shape[0], range(len(shape) - 1)
    diagonal = [(k, k) for k in leaves]
    if isinstance(rule, ExternalCall):
        return rule.kernel(shape[1:])
    if rule in _UNARY:
        return Kernel(leaves, diagonal, functools.partial(_unary, *_UNARY[rule]))
    if rule in _TESTS:
        return Kernel(leaves, diagonal, functools.partial(_test, _TESTS[rule]))
    if rule in ("max", "min"):
        pick = np.argmax if rule == "max" else np.argmin
        return Kernel(leaves, diagonal, functools.partial(_extreme, pick))
    if rule == "Expr_if":
        return Kernel(leaves, diagonal[:1], _branch)
    raise ModelError(f"The function '{rule}' has no known derivative.")


def _unary(
    function: Callable[..., Any], derivatives: Callable[..., list[Any]], x: Vector
) -> Iterator[Any]:
    value = function(x)
    yield value
    yield derivatives(x, value)


def _test(holds: Callable[..., Any], *args: Vector) -> Iterator[Any]:
    yield np.where(np.isnan(args).any(axis=0), np.nan, holds(*args))
    yield [0.0] * (2 * len(args))


def _extreme(pick: Callable[..., Any], *args: Vector) -> Iterator[Any]:
    table = np.array(args)
    chosen = pick(table, axis=0)
    yield table[chosen, np.arange(len(chosen))]
    yield [chosen == k for k in range(len(args))] + [0.0] * len(args)


def _branch(condition: Vector, then: Vector, otherwise: Vector) -> Iterator[Any]:
    """The branch not taken may be NaN. It gets weight 0, which the chain rule honours."""
    taken = condition != 0
    yield np.where(np.isnan(condition), np.nan, np.where(taken, then, otherwise))
    yield [0.0, taken, ~taken, 0.0]
