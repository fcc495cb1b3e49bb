"""Evaluates what may change between solves: Params, and the bounds that are made of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    MonomialTermExpression,
    NPV_NegationExpression,
    ProductExpression,
)
from pyomo.core.expr.numvalue import NonNumericValue
from pyomo.core.expr.visitor import ExpressionValueVisitor, identify_mutable_parameters

from ...expressions.derivatives.program import Program
from ...expressions.terms.library import call_library
from ...expressions.terms.nodes import DATA, NUMBER, VARIABLE, kind_of
from ...expressions.walk.walk import Walk
from ...linalg.vectors import EPS, Vector
from ...nlp.errors import EvaluationError, ModelError
from .trees import is_operation, is_table_call

INFINITE_BOUND = 1e19  # and beyond, as in Ipopt
CROSSING = 16 * EPS
MOST_FACTORS = 100  # So many factors of a product are searched for a 0.
_FACTORED = ProductExpression, DivisionExpression
_NOTHING: Mapping[int, float] = {}
PLAIN = {int, float, type(None), np.float64}  # classes of bounds that need no evaluation


class _Evaluator(ExpressionValueVisitor):
    """Pyomo's evaluation, but in float64, and with 0 for 0 times something undefined."""

    def __init__(self, given: Mapping[int, float]) -> None:
        self._given = given

    def visit(self, node: Any, values: list[Any]) -> Any:
        if isinstance(node, ProductExpression) and 0 in values:
            return 0.0
        return operation(node, values)

    def visiting_potential_leaf(self, node: Any) -> tuple[bool, Any]:
        if node.__class__ is float or node.__class__ is int:
            return True, node
        if is_operation(node):
            return False, None
        return True, self._given[id(node)] if id(node) in self._given else leaf_value(node)


def operation(node: Any, values: list[Any]) -> Any:
    """Apply a node to the values of its arguments as Pyomo does, but with NaN where that raises."""
    try:
        if isinstance(function := getattr(node, "_fcn", None), AMPLExternalFunction):
            return call_library(function, values, None, 0)[0]
        if is_table_call(node):  # Pyomo 6.8 cannot apply such a node.
            return node.pw_linear_function(*values)
        return node._apply_operation(values)
    except (ArithmeticError, ValueError):
        return math.nan


def leaf_value(node: Any) -> Any:
    if hasattr(node, "is_expression_type"):
        node = node.value if isinstance(node, NonNumericValue) else node()
    return float(node) if isinstance(node, np.generic) and np.isreal(node) else node


def number(item: Any, given: Mapping[int, float] = _NOTHING) -> float:
    """Return the value of an expression, or NaN. `given` has values for Vars, by their id."""
    try:
        if kind_of(item) is NUMBER:
            return float(item)
        # Pyomo writes x - p so, and its visitor is slow.
        if item.__class__ is NPV_NegationExpression:
            return -number(item.args[0], given)
        if item.is_expression_type():
            return float(_Evaluator(given).dfs_postorder_stack(item))
        return float(given[id(item)] if id(item) in given else item())
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


def is_constant(node: Any) -> bool:
    """Return whether it holds no free Var. Unlike Pyomo's `is_fixed`, it ends at the first one."""
    stack, seen = [node], set()
    while stack:
        kind = kind_of(node := stack.pop())
        if kind is VARIABLE and not node.fixed:
            return False
        if kind not in (NUMBER, DATA, VARIABLE) and id(node) not in seen:
            seen.add(id(node))
            stack += [arg for arg in node.args if not isinstance(arg, (str, NonNumericValue))]
    return True


def is_switched_off(node: Any) -> bool:
    """Return whether the node is a product or a quotient with a factor that the user has set to 0."""
    stack = (
        [node] if isinstance(node, _FACTORED) and type(node) is not MonomialTermExpression else []
    )
    for _ in range(MOST_FACTORS):
        if not stack:
            break
        if isinstance(factor := stack.pop(), _FACTORED):
            stack += factor.args if isinstance(factor, ProductExpression) else factor.args[:1]
        elif is_operation(factor) and factor.is_named_expression_type():
            stack.append(factor.expr)
        elif _is_set_to_zero(factor):
            return True
    return False


def _is_set_to_zero(node: Any) -> bool:
    """Return whether Params, fixed Vars and Vars with equal bounds alone make the node 0."""
    given, stack, seen = {}, [node], set()
    while stack:
        if is_operation(part := stack.pop()):
            stack += () if id(part) in seen else part.args
            seen.add(id(part))
        elif hasattr(part, "lb") and not part.fixed:
            if part.lb is None or part.lb != part.ub:
                return False
            given[id(part)] = part.lb
    return number(node, given) == 0


def joined(lower: Vector, upper: Vector) -> Vector:
    """Return the lower bounds, but equal to the upper ones where only rounding has made them cross."""
    (near,) = (lower > upper).nonzero()
    if len(near):
        near = near[lower[near] - upper[near] <= CROSSING * np.abs(upper[near])]
        lower[near] = np.where(np.isfinite(upper[near]), upper[near], lower[near])
    return lower


def crossed(lower: Vector, upper: Vector) -> list[int]:
    """Return the places at which no number lies between the bounds."""
    return ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).nonzero()[0].tolist()


def loaded_program(walk: Walk) -> Program:
    """Return the program of a walk, with the present values of its Vars and Params."""
    program = Program(walk.tape)
    program.slots[program.variable_slots] = [number(var) for var in walk.variables]
    program.slots[program.data_slots] = [number(item) for item in walk.data]
    return program


def undefined_data(item: Any, place: str, component: Any) -> ModelError:
    """Return the error for a datum without a usable value. It names the Param at fault if there is one."""
    params = [] if kind_of(item) is NUMBER else list(identify_mutable_parameters(item))
    for param in params:
        if param(exception=False) is None:
            return ModelError(f"Param '{param.name}' has no value. It is used in {place}.")
    values = {param.name: number(param) for param in params}
    for name, value in values.items():
        if not math.isfinite(value):
            message = f"Param '{name}' is {value}. It is used in {place}."
            return EvaluationError(message, component, name, {name: value})
    given = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    message = f"Cannot evaluate {place}: {item} is undefined" + (f" for {given}." if given else ".")
    return EvaluationError(message, component, str(item), values)
