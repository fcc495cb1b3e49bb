"""Proves that a few constraints conflict, by narrowing the range of each Var and subexpression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.fbbt.fbbt import FBBTException, fbbt
from pyomo.core import ConcreteModel, ConstraintList, VarList

from ...expressions.terms.nodes import (
    DIVISION,
    FUNCTION,
    NAMED,
    NEGATION,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
    kind_of,
)
from ..data import is_constant, number
from ..rows import expressions_of, sides_of

MOST_NODES = 3000
ROUNDS = 30  # for each constraint
SLACK = 1e-6  # share of its terms, by which each constraint is loosened against rounding
FUNCTIONS = frozenset(["exp", "log", "log10", "sqrt", "sin", "cos", "atan", "abs"])


class _Unfit(Exception):
    """The constraints are too large, or hold an operation without a rule for ranges."""


def conflict_by_intervals(constraints: Sequence[tuple[Any, float, float, float]]) -> bool:
    """Each comes with its two limits and the size of its terms. The model is not touched."""
    copy = _Copy()
    try:
        for row, lower, upper, size in constraints:
            parts = sides_of(row, expressions_of([row])[0])[1]
            body = sum(weight * copy.of(node) for weight, node in parts)
            if not is_constant(body):
                limits = (lower - SLACK * size, upper + SLACK * size)
                low, high = (side if abs(side) < float("inf") else None for side in limits)
                copy.model.rows.add((low, body, high))
        fbbt(copy.model, max_iter=ROUNDS, improvement_tol=SLACK)
    except InfeasibleConstraintException:
        return True
    except (_Unfit, ArithmeticError, ValueError, RecursionError, FBBTException):
        pass
    return False


class _Copy:
    """Expressions in Vars of our own, since Pyomo's `fbbt` tightens the bounds in place."""

    def __init__(self) -> None:
        self.model = ConcreteModel()
        self.model.x, self.model.rows = VarList(), ConstraintList()
        self._variables: dict[int, Any] = {}
        self._nodes = 0

    def of(self, node: Any) -> Any:
        self._nodes += 1
        if self._nodes > MOST_NODES:
            raise _Unfit
        if is_constant(node):
            value = number(node)
            if not abs(value) < float("inf"):
                raise _Unfit
            return value
        kind = kind_of(node)
        if kind is VARIABLE:
            if node.lb is not None and node.lb == node.ub:
                return float(node.lb)
            if id(node) not in self._variables:
                self._variables[id(node)] = var = self.model.x.add()
                var.bounds = node.bounds
            return self._variables[id(node)]
        args = [self.of(arg) for arg in node.args] if kind in _KINDS else []
        if kind is NAMED:
            return args[0]
        if not args or (kind is FUNCTION and node.getname() not in FUNCTIONS):
            raise _Unfit
        if kind is POWER and not isinstance(args[1], float):
            raise _Unfit
        if (known := _without_a_domain(kind, args)) is not None:
            return known
        if kind is FUNCTION and not isinstance(args[0], float):
            return node.create_node_with_local_data(args)
        found = node._apply_operation(args)
        if isinstance(found, complex):
            raise _Unfit
        return float(found) if isinstance(found, int) else found


def _without_a_domain(kind: str, args: list[Any]) -> Any:
    """The value of an operation that does not depend on whether its argument is defined, or None.

    The solver takes 0 * sqrt(x) for 0 at any x, so such a term must not confine x.
    """
    is_zero = [isinstance(arg, float) and arg == 0 for arg in args]
    if (kind is PRODUCT and any(is_zero)) or (kind is DIVISION and is_zero[0]):
        return 0.0
    return 1.0 if kind is POWER and is_zero[1] else None


_KINDS = SUM, PRODUCT, DIVISION, POWER, NEGATION, FUNCTION, NAMED
