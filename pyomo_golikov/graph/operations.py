"""The table of operations. All that the solver knows of a function stands in its entry here."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..linalg.vectors import Vector
from .intervals import EVERYTHING, INF, POSITIVE, UNIT
from .kinds import (
    Branch,
    Comparison,
    Domain,
    Extreme,
    Operation,
    Power,
    Product,
    Quotient,
    Tangent,
    UnaryFunction,
    Wave,
)

CONVEX, CONCAVE = (1, 1), (-1, -1)
S_SHAPED, N_SHAPED = (1, -1), (-1, 1)  # The first bends as tanh does, and the second as sinh does.
FALLING, EVEN = (-1, -1), (-1, 1)
_ABOVE_ZERO = Domain(POSITIVE, has_ends=False)


def _flat(value: Vector, *args: Vector) -> list[float]:
    """Return derivatives that are all 0. Listing the second ones marks a row as nonlinear."""
    return [0.0] * (2 * len(args))


def _least_gap(*args: Vector) -> Vector:
    return np.diff(np.sort(args, axis=0), axis=0).min(axis=0, initial=INF)


def _step(name: str, value: Any, nl_code: int) -> UnaryFunction:
    def gap(x: Vector) -> Vector:
        return np.abs(x - np.round(x))

    return UnaryFunction(
        name, value, derivatives=_flat, gap=gap, piece=value, jumps=True, nl_code=nl_code
    )


def _extreme(name: str, side: int) -> Extreme:
    def piece(*args: Vector) -> Any:
        return np.argmax(side * np.array(args), axis=0)

    def value(*args: Vector) -> Vector:
        return side * np.max(side * np.array(args), axis=0)

    def gap(*args: Vector) -> Vector:
        return _least_gap(*np.sort(side * np.array(args), axis=0)[-2:])

    def derivatives(_: Vector, *args: Vector) -> list[Any]:
        return [*(piece(*args) == np.arange(len(args))[:, None]), *[0.0] * len(args)]

    return Extreme(name, value, 0, derivatives, gap=gap, piece=piece, side=side)


def _comparison(name: str, *tests: Callable[..., Any]) -> Comparison:
    def value(*args: Vector) -> Vector:
        holds = [test(*pair) for test, pair in zip(tests, itertools.pairwise(args), strict=True)]
        return np.where(np.isnan(args).any(axis=0), np.nan, np.all(holds, axis=0))

    return Comparison(name, value, len(tests) + 1, _flat, gap=_least_gap, piece=value, tests=tests)


def _chosen(condition: Vector, then: Vector, otherwise: Vector) -> Vector:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


_LESS = {"<": np.less, "<=": np.less_equal}
_TABLE = [
    PRODUCT := Product("*", np.multiply, 2),
    QUOTIENT := Quotient("/", np.divide, 2),
    POWER := Power("**", np.power, 2),
    SQUARE := UnaryFunction("^2", np.square, inverse=np.sqrt, trend=EVEN, bend=CONVEX, exponent=2),
    ROOT := UnaryFunction("sqrt", np.sqrt, inverse=np.square, bend=CONCAVE, defined=Domain(POSITIVE),
                  exponent=0.5, nl_code=39),
    EXP := UnaryFunction("exp", np.exp, inverse=np.log, bend=CONVEX, is_log_convex=True, nl_code=44),
    LOG := UnaryFunction("log", np.log, inverse=np.exp, bend=CONCAVE, defined=_ABOVE_ZERO,
                 is_logarithm=True, nl_code=43),
    UnaryFunction("log10", np.log10, inverse=functools.partial(np.power, 10.0), bend=CONCAVE,
          defined=_ABOVE_ZERO, is_logarithm=True, nl_code=42),
    Wave("sin", np.sin, crest=np.pi / 2, nl_code=41),
    Wave("cos", np.cos, nl_code=46),
    Tangent("tan", np.tan, nl_code=38),
    UnaryFunction("asin", np.arcsin, inverse=np.sin, bend=N_SHAPED, defined=Domain(UNIT), nl_code=51),
    UnaryFunction("acos", np.arccos, inverse=np.cos, trend=FALLING, bend=S_SHAPED, defined=Domain(UNIT),
          nl_code=53),
    UnaryFunction("atan", np.arctan, inverse=lambda y: np.where(np.abs(y) < np.pi / 2, np.tan(y), y * INF),
          bend=S_SHAPED, nl_code=49),
    # Pyomo cannot differentiate the rest, and its rule for abs fails at 0.
    UnaryFunction("sinh", np.sinh, inverse=np.arcsinh, bend=N_SHAPED, nl_code=40,
          derivatives=lambda f, x: [np.cosh(x), f]),
    UnaryFunction("cosh", np.cosh, inverse=np.arccosh, trend=EVEN, bend=CONVEX, is_log_convex=True,
          nl_code=45, derivatives=lambda f, x: [np.sinh(x), f]),
    UnaryFunction("tanh", np.tanh, inverse=np.arctanh, bend=S_SHAPED, nl_code=37,
          derivatives=lambda f, x: [np.cosh(x) ** -2, -2 * f * np.cosh(x) ** -2]),
    UnaryFunction("asinh", np.arcsinh, inverse=np.sinh, bend=S_SHAPED, nl_code=50,
          derivatives=lambda f, x: [(x * x + 1) ** -0.5, -x * (x * x + 1) ** -1.5]),
    UnaryFunction("acosh", np.arccosh, inverse=np.cosh, bend=CONCAVE, defined=Domain((1.0, INF)),
          nl_code=52, derivatives=lambda f, x: [(x * x - 1) ** -0.5, -x * (x * x - 1) ** -1.5]),
    UnaryFunction("atanh", np.arctanh, inverse=np.tanh, bend=N_SHAPED, defined=Domain(UNIT, has_ends=False),
          nl_code=47, derivatives=lambda f, x: [1 / (1 - x * x), 2 * x / (1 - x * x) ** 2]),
    ABS := UnaryFunction("abs", np.abs, trend=EVEN, bend=CONVEX, exponent=1, gap=np.abs, piece=np.sign,
                 nl_code=15, derivatives=lambda f, x: [np.sign(x), 0.0]),
    _step("floor", np.floor, 13),
    _step("ceil", np.ceil, 14),
    MAX := _extreme("max", 1),
    MIN := _extreme("min", -1),
    # The branch that is not taken may be undefined. It gets the slope 0, which the chain rule honours.
    BRANCH := Branch("Expr_if", _chosen, 3, lambda f, c, *_: [0.0, c != 0, c == 0, 0.0], jumps=True),
    *(INEQUALITIES := [_comparison(name, test) for name, test in _LESS.items()]),
    _comparison("==", np.equal),
    _comparison("!=", np.not_equal),
    *(_comparison(f"{a}{b} range", _LESS[a], _LESS[b]) for a in _LESS for b in _LESS),
]  # fmt: skip
OPERATIONS: dict[str, Operation] = {operation.name: operation for operation in _TABLE}


@functools.cache
def is_limited(operation: Operation) -> bool:
    """Return whether the operation is undefined on a whole range of its operand."""
    return bool(np.isfinite(operation.domain(EVERYTHING, EVERYTHING).ends).any())
