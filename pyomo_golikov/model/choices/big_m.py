"""Turns a row that only holds under a condition into rows that always hold, by a big M.

The row g <= 0 becomes g <= M off, where `off` is 0 under the condition and at least 1 elsewhere. That
removes no feasible point if g has a value, and one of at most M, wherever the other rows let its Vars go.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core.base import Suffix
from pyomo.core.base.set import Reals
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression

from ...expressions.terms.nodes import DIVISION, FUNCTION, POWER, VARIABLE, kind_of
from ...nlp.errors import ModelError
from ...nlp.words import listing
from ..components import Components, is_ordered_set
from ..data import INFINITE_BOUND, is_constant, number, undefined_data
from ..lifting import AddedVar, Restated
from ..trees import nodes_below
from .conditions import Scope
from .integers import implied_bounds
from .rebuilding import rebuilt

SPARE = 1.01  # M gets this factor, so that a row which is off is never active and has no dual.

Range = tuple[float, float]
_POSITIVE, _UNIT = (0.0, math.inf), (-1.0, 1.0)
# By function, this has the range in which its argument must lie, and whether the ends belong to it.
_DOMAINS = {
    "sqrt": (_POSITIVE, True),
    "log": (_POSITIVE, False),
    "log10": (_POSITIVE, False),
    "asin": (_UNIT, True),
    "acos": (_UNIT, True),
    "atanh": (_UNIT, False),
    "acosh": ((1.0, math.inf), True),
}


def with_big_m(
    conditional: list[tuple[Restated, Scope]], certain: Components
) -> tuple[list[Restated], list[Any]]:
    """Return the rows that always hold, and the user's components whose own BigM they rest on."""
    if not conditional:
        return [], []
    relaxer = _Relaxer(implied_bounds(certain))
    rows = [found for row, scope in conditional for found in relaxer.relaxed(row, scope)]
    return rows, list({id(owner): owner for owner in relaxer.given_m}.values())


class _Relaxer:
    def __init__(self, implied: dict[int, Range]) -> None:
        self._implied = implied  # These ranges go by the id of a Var.
        self._leaves = ComponentMap()
        self._visitor = ExpressionBoundsVisitor(self._leaves)
        self._seen: dict[int, Any] = {}
        self.given_m: list[Any] = []

    def relaxed(self, row: Restated, scope: Scope) -> Iterator[Restated]:
        ties: list[Any] = []
        guarded = functools.partial(self._guarded, row.owner, ties)
        body = rebuilt(row.body, self._may_be_undefined, guarded, {})
        yield from self._sides(row, row.owner, row.lower, body, row.upper, scope)
        for tie in ties:  # They belong to the disjunct, since they are no part of the row's dual.
            yield from self._sides(row, scope.disjuncts[-1], 0, tie, 0, scope)

    def _sides(
        self, row: Restated, owner: Any, lower: Any, body: Any, upper: Any, scope: Scope
    ) -> Iterator[Restated]:
        ends = self._range(body)
        for side, sign, limit in (0, -1.0, lower), (1, 1.0, upper):
            if limit is None or sign * (value := number(limit)) >= INFINITE_BOUND:
                continue
            if not math.isfinite(value):
                raise undefined_data(limit, f"constraint '{row.name}'", row.owner)
            if not (big := SPARE * max(0.0, sign * (ends[side] - value))) < math.inf:
                big = sign * self._given(row, side)
                self.given_m.append(row.owner)
            # A side that always holds is only kept for its dual, which an ordered set does not have.
            if not big and is_ordered_set(row.owner):
                continue
            relaxed = SumExpression([body, ProductExpression((-sign * (big or 1.0), scope.off))])
            yield Restated(owner, None if side else limit, relaxed, limit if side else None)

    def _range(self, node: Any) -> Range:
        """Return the range of an expression. It is unbounded if Pyomo's intervals have no rule."""
        for leaf in nodes_below([node], self._seen):
            if kind_of(leaf) is VARIABLE and leaf not in self._leaves:
                self._leaves[leaf] = self._implied.get(id(leaf)) or _own_range(leaf)
        try:
            low, high = map(float, self._visitor.walk_expression(node))
        except (ArithmeticError, KeyError, TypeError, ValueError, PyomoException):
            return -math.inf, math.inf
        return (low, high) if low <= high else (-math.inf, math.inf)

    def _limited_argument(self, node: Any) -> tuple[int, Range] | None:
        """Return the place of an argument that can leave the node's domain, and a range within that."""
        kind = kind_of(node)
        if kind is FUNCTION and node.getname() in _DOMAINS:
            place, (domain, is_closed) = 0, _DOMAINS[node.getname()]
        elif kind is POWER and not (exponent := _exponent(node)).is_integer():
            place, domain, is_closed = 0, _POSITIVE, exponent > 0
        elif kind is DIVISION or (kind is POWER and exponent < 0):
            low, high = self._range(node.args[place := int(kind is DIVISION)])
            return (place, (low, high)) if low <= 0 <= high else None
        else:
            return None
        low, high = self._range(node.args[place])
        if domain[0] < low and (high < domain[1] or domain[1] == math.inf):
            return None
        return None if is_closed and domain[0] <= low and high <= domain[1] else (place, domain)

    def _may_be_undefined(self, node: Any) -> bool:
        return self._limited_argument(node) is not None

    def _guarded(self, owner: Any, ties: list[Any], node: Any) -> Any:
        """Give the node a Var for its argument, which only equals that argument while the row is on.

        While the row is off, the Var can rest at a point of the domain, so M need only hold there.
        """
        found = self._limited_argument(node)
        assert found
        place, (low, high) = found
        argument = node.args[place]
        if not low < high:  # It is a divisor that is always 0, so the row can never be on.
            low, high = _POSITIVE
        var = AddedVar(owner, Reals, (low, high))
        least, most = self._range(argument)
        least, most = max(least, low), min(most, high)
        places = (least + most) / 2, most / 2, least / 2, low + 1, high - 1, 0.5
        rest = next(x for x in places if x and low < x < high)
        var.set_value(start if low < (start := number(argument)) < high and start else rest)
        self._leaves[var] = rest, rest
        ties.append(SumExpression([var, -argument]))
        return node.create_node_with_local_data((*node.args[:place], var, *node.args[place + 1 :]))

    def _given(self, row: Restated, side: int) -> float:
        """Return the M of the nearest suffix BigM, which is negative for a lower limit."""
        owner, suffixes = row.owner, []
        if is_ordered_set(owner):
            raise self._refusal(row)
        for block in _blocks_around(owner):
            if isinstance(suffix := block.component("BigM"), Suffix):
                suffixes.append(suffix)
        keys = [(suffix, key) for suffix in suffixes for key in (owner, owner.parent_component())]
        for suffix, key in keys + [(suffix, None) for suffix in suffixes]:
            given = suffix.get(key)
            pair = (
                given
                if isinstance(given, (tuple, list))
                else (None if given is None else -given, given)
            )
            if len(pair) != 2:
                raise ModelError(f"The BigM of '{row.name}' is neither a number nor a pair.")
            if pair[side] is not None and math.isfinite(big := number(pair[side])):
                return big
        raise self._refusal(row)

    def _refusal(self, row: Restated) -> ModelError:
        leaves = [node for node in nodes_below([row.body]) if kind_of(node) is VARIABLE]
        loose = [var for var in leaves if not all(map(math.isfinite, self._range(var)))]
        remedy = f"Give {listing(loose)} both bounds" if loose else "Narrow the bounds of its Vars"
        if is_ordered_set(row.owner):
            return ModelError(
                f"The special ordered set '{row.name}' needs a finite range for each member. "
                f"Give Var '{loose[0].name}' both bounds."
            )
        return ModelError(
            f"{row.owner.ctype.__name__} '{row.name}' can be switched off, but it has no finite range "
            f"from which to find a big M. {remedy}, or give M in a Suffix named BigM."
        )


def _own_range(var: Any) -> Range:
    if var.fixed:
        if var.value is None:
            raise ModelError(f"Var '{var.name}' is fixed, but has no value.")
        return float(var.value), float(var.value)
    low, high = (None if end is None else number(end) for end in (var.lower, var.upper))
    return (
        -math.inf if low is None or low <= -INFINITE_BOUND else low,
        math.inf if high is None or high >= INFINITE_BOUND else high,
    )


def _exponent(power: Any) -> float:
    """Return the exponent, or NaN if it can vary."""
    return number(power.args[1]) if is_constant(power.args[1]) else math.nan


def _blocks_around(item: Any) -> Iterator[Any]:
    while item is not None and (item := item.parent_block()) is not None:
        yield item
