"""States logical constraints by linear rows in binaries.

Each operation says that the number of its true operands lies in some range. At the top of a formula
that is one row. Further down, a new binary says whether the number reaches a limit.
"""

from __future__ import annotations

import math
import weakref
from typing import Any

from pyomo.core.base.set import Binary
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr.numeric_expr import SumExpression

from ...nlp.errors import ModelError
from ..helpers import AddedVar
from ..reading.data import is_constant, number
from .conditions import EVERYWHERE, RestatedRows, Scope

_COUNTING = logical.AtLeastExpression, logical.AtMostExpression, logical.ExactlyExpression


class Logic:
    def __init__(self, rows: RestatedRows) -> None:
        self._rows = rows
        self.binaries: list[tuple[Any, Any]] = []  # Each BooleanVar that is free has its binary.
        self._truths: dict[int, Any] = {}  # They go by the id of a node, and are 0 or 1.

    def declare(self, boolean: Any) -> None:
        """Tie a BooleanVar to the user's own free binary, even if no formula holds it."""
        binary = _associated(boolean)
        if binary is not None and not (boolean.fixed and binary.fixed):
            self._truth(boolean, boolean)

    def require(self, rule: Any, scope: Scope) -> None:
        """Add the rows that make a LogicalConstraint hold."""
        waiting = [rule.expr]
        try:
            while waiting:
                if isinstance(node := waiting.pop(), logical.AndExpression):
                    waiting += node.args
                    continue
                least, operands, most = self._as_a_count(rule, node)
                self._rows.add(rule, least, SumExpression(operands), most, scope)
        except RecursionError:
            raise ModelError(f"LogicalConstraint '{rule.name}' is nested too deeply.") from None

    def _as_a_count(self, rule: Any, node: Any) -> tuple[int | None, list[Any], int | None]:
        """Return the fewest and the most of some truth values that may be 1 if the node is true."""
        if not isinstance(node, logical.BooleanExpression):
            return 1, [self._truth(rule, node)], None
        if isinstance(node, _COUNTING):
            limit, operands = node.args[0], [self._truth(rule, arg) for arg in node.args[1:]]
            if not (is_constant(limit) and math.isfinite(value := number(limit))):
                raise _refusal(rule, f"the count {limit} is not a fixed number")
            least = None if isinstance(node, logical.AtMostExpression) else math.ceil(value)
            most = None if isinstance(node, logical.AtLeastExpression) else math.floor(value)
            if least is not None and most is not None and least > most:
                raise _refusal(rule, f"the count {limit} is not whole")
            return least, operands, most
        if isinstance(node, logical.AllDifferentExpression):
            raise _refusal(rule, "all_different is not supported")
        operands = [self._truth(rule, arg) for arg in node.args]
        if isinstance(node, (logical.ImplicationExpression, logical.EquivalenceExpression)):
            operands[0] = 1 - operands[0]
        if isinstance(node, logical.NotExpression):
            return None, operands, 0
        if isinstance(node, logical.AndExpression):
            return len(operands), operands, None
        is_exclusive = isinstance(node, (logical.XorExpression, logical.EquivalenceExpression))
        return 1, operands, 1 if is_exclusive else None

    def _truth(self, rule: Any, node: Any) -> Any:
        """Return a linear expression in binaries that is 1 if the node is true, and else 0."""
        if not hasattr(node, "is_expression_type"):
            return int(bool(node))
        if id(node) not in self._truths:
            self._truths[id(node)] = self._new_truth(rule, node)
        return self._truths[id(node)]

    def _new_truth(self, rule: Any, node: Any) -> Any:
        if node.is_named_expression_type():
            return self._truth(rule, node.expr)
        if isinstance(node, logical.NotExpression):
            return 1 - self._truth(rule, node.args[0])
        if isinstance(node, logical.BooleanExpression):
            least, operands, most = self._as_a_count(rule, node)
            truth = 1 if least is None else self._reaches(rule, operands, least)
            return truth if most is None else truth - self._reaches(rule, operands, most + 1)
        if node.is_variable_type() and not node.is_numeric_type():
            return self._of_a_boolean(node)
        if node.is_variable_type() and node.is_binary():
            return node
        if not node.is_potentially_variable() or node.is_fixed():
            return int(bool(node()))
        raise _refusal(rule, f"{node} is no BooleanVar. State it in a Disjunct")

    def _reaches(self, rule: Any, operands: list[Any], limit: int) -> Any:
        """Return a new binary that is 1 if at least `limit` of the operands are."""
        binary, total = AddedVar(rule, Binary, (0, 1)), SumExpression(list(operands))
        binary.set_value(int(number(total) >= limit))  # The user's values are the first candidate.
        self._rows.add(rule, 0, total - limit * binary, None)
        self._rows.add(rule, None, total - (len(operands) - limit + 1) * binary, limit - 1)
        return binary

    def _of_a_boolean(self, boolean: Any) -> Any:
        binary = _associated(boolean)
        if binary is not None and not binary.is_numeric_type():  # It is another BooleanVar.
            binary = self._truth(boolean, binary)
        if boolean.fixed:
            if boolean.value is None:
                raise ModelError(f"BooleanVar '{boolean.name}' is fixed, but has no value.")
            value = int(boolean.value)
            if binary is not None and not (is_constant(binary) and number(binary) == value):
                self._rows.add(boolean, value, binary, value, EVERYWHERE)
            return value
        if binary is None:
            binary = AddedVar(boolean, Binary, (0, 1))
            binary.set_value(int(bool(boolean.value)))
        # Pyomo itself keeps the indicator of a disjunct in step with its binary.
        if getattr(binary, "get_associated_boolean", lambda: None)() is not boolean:
            self.binaries.append((boolean, binary))
        return binary


def _associated(boolean: Any) -> Any:
    """Return the associated binary. Pyomo's own method may add a new one to the model."""
    link = boolean._associated_binary
    return link() if isinstance(link, weakref.ref) else None


def _refusal(rule: Any, cause: str) -> ModelError:
    return ModelError(f"LogicalConstraint '{rule.name}' cannot be restated with binaries: {cause}.")
