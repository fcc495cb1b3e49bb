"""Turns a row that only holds under a condition into rows that always hold, by a big M.

The row g <= 0 becomes g <= M off, where `off` is 0 under the condition and at least 1 elsewhere. That
removes no feasible point if g has a value, and one of at most M, wherever the other rows let its Vars go.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.base import Suffix
from pyomo.core.base.set import Reals
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression

from ...expressions.derivatives.program import Program
from ...expressions.graphs.unfolding import graph_of
from ...expressions.terms.nodes import FUNCTION, VARIABLE, kind_of
from ...expressions.walk.walk import Walk
from ...graph.canonical import canonical
from ...graph.intervals import POSITIVE, Range
from ...graph.operations import OPERATIONS
from ...graph.propagation import Box, Propagator
from ...nlp.errors import ModelError
from ...nlp.words import listing
from ..helpers import AddedVar, Restated
from ..reading.components import Components, is_ordered_set
from ..reading.data import INFINITE_BOUND, number, undefined_data
from ..reading.trees import nodes_below
from ..reading.variables import read_variables
from .conditions import Scope
from .integers import implied_bounds
from .rebuilding import rebuilt

SPARE = 1.01  # M gets this factor, so that a row which is off is never active and has no dual.


def with_big_m(
    conditional: list[tuple[Restated, Scope]], certain: Components
) -> tuple[list[Restated], list[Any]]:
    """Return the rows that always hold, and the user's components whose own BigM they rest on."""
    if not conditional:
        return [], []
    with np.errstate(all="ignore"):
        relaxer = _Relaxer(implied_bounds(certain))
        rows = list(relaxer.relaxed(conditional))
    return rows, list({id(owner): owner for owner in relaxer.given_m}.values())


class _Relaxer:
    def __init__(self, implied: dict[int, Range]) -> None:
        self._implied = implied  # These ranges go by the id of a Var.
        self._guards: dict[int, tuple[int, Range, Range]] = {}  # They go by the id of a node.
        self.given_m: list[Any] = []

    def relaxed(self, conditional: list[tuple[Restated, Scope]]) -> Iterator[Restated]:
        self._find_guards(nodes_below([row.body for row, _ in conditional]))
        rows = []
        for row, scope in conditional:
            ties: list[Any] = []
            guarded = functools.partial(self._guarded, row.owner, ties)
            body = rebuilt(row.body, lambda node: id(node) in self._guards, guarded, {})
            rows.append((row, Restated(row.owner, row.lower, body, row.upper), scope))
            # The ties belong to the disjunct, since they are no part of the row's dual.
            rows += [(row, Restated(scope.disjuncts[-1], 0, tie, 0), scope) for tie in ties]
        for parts, ends in zip(rows, self._ranges([own.body for _, own, _ in rows]), strict=True):
            yield from self._sides(*parts, ends)

    def _sides(self, row: Restated, own: Restated, scope: Scope, ends: Range) -> Iterator[Restated]:
        """Relax each side of `own`, which stands for all or a part of the user's `row`."""
        owner, lower, body, upper = own.owner, own.lower, own.body, own.upper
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

    def _ranges(self, nodes: Sequence[Any]) -> list[Range]:
        if not nodes:
            return []
        walk = Walk([[(1.0, node)] for node in nodes], lambda _: "a disjunct")
        given, data = read_variables(walk.variables), [number(item) for item in walk.data]
        ends = np.array([given.values, given.values])
        ends[:, ~given.fixed] = given.lower, given.upper
        known = [
            self._implied.get(id(var), own) for var, own in zip(walk.variables, ends.T, strict=True)
        ]
        low, high = np.array([*known, *zip(data, data, strict=True)]).reshape(-1, 2).T
        graph = canonical(
            graph_of(Program(walk.tape), np.arange(len(nodes))), np.where(low == high, low, np.nan)
        )
        found = Propagator(graph, graph.leaves, doubt=0.0).of_outputs(Box(low, high))
        return list(zip(*(side.tolist() for side in found), strict=True))

    def _find_guards(self, nodes: list[Any]) -> None:
        """Note each operand that can leave its domain: its place, a range within that, and its own range."""
        names = [node.getname() if kind_of(node) is FUNCTION else kind_of(node) for node in nodes]
        found = [
            (node, OPERATIONS[name])
            for node, name in zip(nodes, names, strict=True)
            if name in OPERATIONS and name != "*"
        ]
        ranges = iter(self._ranges([arg for node, _ in found for arg in node.args]))
        for node, operation in found:
            args = [next(ranges) for _ in node.args]
            ends, has_ends, has_pole, place = operation.domain(*args)
            (least, most), (low, high) = map(float, ends), args[place]
            is_on_an_end = (
                not has_ends and math.isfinite(least) and (low == least or high == most < math.inf)
            )
            if low < least or high > most or is_on_an_end:
                self._guards[id(node)] = place, (least, most), args[place]
            elif has_pole and low <= 0 <= high:
                self._guards[id(node)] = place, args[place], args[place]

    def _guarded(self, owner: Any, ties: list[Any], node: Any, written: Any) -> Any:
        """Give the node a Var for its argument, which only equals that argument while the row is on.

        While the row is off, the Var can rest at a point of the domain, so M need only hold there.
        """
        place, (low, high), (least, most) = self._guards[id(written)]
        argument = node.args[place]
        if not low < high:  # It is a divisor that is always 0, so the row can never be on.
            low, high = POSITIVE
        var = AddedVar(owner, Reals, (low, high))
        least, most = max(least, low), min(most, high)
        places = (least + most) / 2, most / 2, least / 2, low + 1, high - 1, 0.5
        rest = next(x for x in places if x and low < x < high)
        var.set_value(start if low < (start := number(argument)) < high and start else rest)
        self._implied[id(var)] = rest, rest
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
        loose = [
            var
            for var, ends in zip(leaves, self._ranges(leaves), strict=True)
            if np.isinf(ends).any()
        ]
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


def _blocks_around(item: Any) -> Iterator[Any]:
    while item is not None and (item := item.parent_block()) is not None:
        yield item
