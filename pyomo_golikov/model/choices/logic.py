"""States logical constraints by linear rows in binaries.

Each operation says that the number of its true operands lies in some range. At the top of a formula
that is one row. Further down, a new binary says whether the number reaches a limit. A relation such as
x >= 4 gets a binary too, which is the condition of its row.
"""

from __future__ import annotations

import math
import weakref
from typing import Any

from pyomo.core.base.set import Binary
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from ...nlp.errors import ModelError
from ..reading.data import is_constant, number
from .conditions import EVERYWHERE, RestatedRows, Scope

_COUNTING = logical.AtLeastExpression, logical.AtMostExpression, logical.ExactlyExpression
STRICT = 1e-5  # A strict inequality holds by this share of its limit, or by this much if that is 0.

Asked = frozenset[int]  # The rule may need a part of its formula to have these truth values.
NEITHER, TRUE, EITHER = frozenset[int](), frozenset([1]), frozenset([0, 1])


class Logic:
    def __init__(self, rows: RestatedRows) -> None:
        self._rows = rows
        self.binaries: list[tuple[Any, Any]] = []  # Each BooleanVar that is free has its binary.
        self.atoms: dict[int, Any] = {}  # By its id, each relation has its truth.
        # These go by the id of a node and by the values that may be asked of it, and are 0 or 1.
        self._truths: dict[tuple[int, Asked], Any] = {}
        self._inequalities: dict[tuple[int, int], Any] = {}  # Each part of a relation has a binary.

    def declare(self, boolean: Any) -> None:
        """Tie a BooleanVar to the user's own free binary, even if no formula holds it."""
        binary = _associated(boolean)
        if binary is not None and not (boolean.fixed and binary.fixed):
            self._truth(boolean, boolean, EITHER)

    def require(self, rule: Any, scope: Scope) -> None:
        """Add the rows that make a LogicalConstraint hold."""
        waiting = [rule.expr]
        try:
            while waiting:
                if isinstance(node := waiting.pop(), logical.AndExpression):
                    waiting += node.args
                    continue
                least, operands, most = self._as_a_count(rule, node, TRUE)
                self._rows.add(rule, least, SumExpression(operands), most, scope)
        except RecursionError:
            raise ModelError(f"LogicalConstraint '{rule.name}' is nested too deeply.") from None

    def _as_a_count(
        self, rule: Any, node: Any, asked: Asked
    ) -> tuple[int | None, list[Any], int | None]:
        """Return the fewest and the most of some truth values that may be 1 if the node is true."""
        if not isinstance(node, logical.BooleanExpression):
            return 1, [self._truth(rule, node, asked)], None
        least, args, most = _count_of(rule, node)
        opposite = frozenset(1 - value for value in asked)
        own = (asked if least is not None else NEITHER) | (
            opposite if most is not None else NEITHER
        )
        if isinstance(node, (logical.ImplicationExpression, logical.EquivalenceExpression)):
            first = 1 - self._truth(rule, args[0], frozenset(1 - value for value in own))
            return least, [first, self._truth(rule, args[1], own)], most
        return least, [self._truth(rule, arg, own) for arg in args], most

    def _truth(self, rule: Any, node: Any, asked: Asked) -> Any:
        """Return a linear expression in binaries. If it has a value that is `asked`, so has the node."""
        if not hasattr(node, "is_expression_type"):
            return int(bool(node))
        key = id(node), asked if node.is_expression_type() else EITHER
        if key not in self._truths:
            self._truths[key] = self._new_truth(rule, node, asked)
        return self._truths[key]

    def _new_truth(self, rule: Any, node: Any, asked: Asked) -> Any:
        if node.is_named_expression_type():
            return self._truth(rule, node.expr, asked)
        if isinstance(node, logical.NotExpression):
            return 1 - self._truth(rule, node.args[0], frozenset(1 - value for value in asked))
        if isinstance(node, logical.BooleanExpression):
            least, operands, most = self._as_a_count(rule, node, asked)
            truth = 1 if least is None else self._reaches(rule, operands, least)
            return truth if most is None else truth - self._reaches(rule, operands, most + 1)
        if node.is_variable_type() and not node.is_numeric_type():
            return self._of_a_boolean(node)
        if node.is_variable_type() and node.is_binary():
            return node
        if not node.is_potentially_variable() or node.is_fixed():
            return int(bool(node()))
        if isinstance(node, (InequalityExpression, EqualityExpression, RangedExpression)):
            return self._of_a_relation(rule, node, asked)
        raise _refusal(rule, f"{node} is neither a BooleanVar nor an inequality")

    def _of_a_relation(self, rule: Any, node: Any, asked: Asked) -> Any:
        """Return the truth of a relation. That is one inequality, or two that must both hold."""
        args, truths = node.args, []
        if isinstance(node, EqualityExpression):
            parts = [(*args, False), (*args[::-1], False)]
        else:
            strict = node.strict if isinstance(node, RangedExpression) else [node.strict]
            parts = list(zip(args, args[1:], strict, strict=False))
        for k, (low, high, is_strict) in enumerate(parts):
            if (id(node), k) not in self._inequalities:
                # The user's values are the first candidate.
                holds = int(number(low) <= number(high))
                self._inequalities[id(node), k] = self._rows.var(rule, Binary, (0, 1), holds)
            truths.append(binary := self._inequalities[id(node), k])
            for value in sorted(asked):
                margin = _margin(low, high) * (is_strict == bool(value))
                body = high - low if value else low - high
                self._rows.add(rule, margin, body, None, EVERYWHERE.given([binary], value))
        self.atoms[id(node)] = math.prod(truths)
        return truths[0] if len(truths) == 1 else self._reaches(rule, truths, len(truths))

    def _reaches(self, rule: Any, operands: list[Any], limit: int) -> Any:
        """Return a new binary that is 1 if at least `limit` of the operands are."""
        binary, total = self._rows.var(rule, Binary, (0, 1)), SumExpression(list(operands))
        binary.set_value(int(number(total) >= limit))  # The user's values are the first candidate.
        self._rows.add(rule, 0, total - limit * binary, None)
        self._rows.add(rule, None, total - (len(operands) - limit + 1) * binary, limit - 1)
        return binary

    def _of_a_boolean(self, boolean: Any) -> Any:
        binary = _associated(boolean)
        if binary is not None and not binary.is_numeric_type():  # It is another BooleanVar.
            binary = self._truth(boolean, binary, EITHER)
        if boolean.fixed:
            if boolean.value is None:
                raise ModelError(f"BooleanVar '{boolean.name}' is fixed, but has no value.")
            value = int(boolean.value)
            if binary is not None and not (is_constant(binary) and number(binary) == value):
                self._rows.add(boolean, value, binary, value, EVERYWHERE)
            return value
        if binary is None:
            binary = self._rows.var(boolean, Binary, (0, 1))
            binary.set_value(int(bool(boolean.value)))
        # Pyomo itself keeps the indicator of a disjunct in step with its binary.
        if getattr(binary, "get_associated_boolean", lambda: None)() is not boolean:
            self.binaries.append((boolean, binary))
        return binary


def _count_of(rule: Any, node: Any) -> tuple[int | None, list[Any], int | None]:
    """Return the fewest and the most of its operands that an operation allows to be true.

    The first operand of an implication or an equivalence counts if it is false.
    """
    if isinstance(node, _COUNTING):
        limit, *args = node.args
        if not (is_constant(limit) and math.isfinite(value := number(limit))):
            raise _refusal(rule, f"the count {limit} is not a fixed number")
        least = None if isinstance(node, logical.AtMostExpression) else math.ceil(value)
        most = None if isinstance(node, logical.AtLeastExpression) else math.floor(value)
        if least is not None and most is not None and least > most:
            raise _refusal(rule, f"the count {limit} is not whole")
        return least, args, most
    if isinstance(node, logical.AllDifferentExpression):
        raise _refusal(rule, "all_different is not supported")
    if isinstance(node, logical.NotExpression):
        return None, list(node.args), 0
    if isinstance(node, logical.AndExpression):
        return node.nargs(), list(node.args), None
    is_exclusive = isinstance(node, (logical.XorExpression, logical.EquivalenceExpression))
    return 1, list(node.args), 1 if is_exclusive else None


def _margin(low: Any, high: Any) -> float:
    """Return by how much the two sides of a strict inequality must differ."""
    limit = max((abs(number(side)) for side in (low, high) if is_constant(side)), default=0.0)
    return STRICT * (limit or 1.0)


def _associated(boolean: Any) -> Any:
    """Return the associated binary. Pyomo's own method may add a new one to the model."""
    link = boolean._associated_binary
    return link() if isinstance(link, weakref.ref) else None


def _refusal(rule: Any, cause: str) -> ModelError:
    return ModelError(f"LogicalConstraint '{rule.name}' cannot be restated with binaries: {cause}.")
