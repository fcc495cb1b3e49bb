"""Gives equal subexpressions one node, and equal spellings one form.

Constants are folded, sums are flat and ordered, and a multiple of a node is that node. So e*e is e**2,
x*y**-1 is x/y, e**0.5 is sqrt(e), 2**x is an exp, and a choice between the two sides of its own
condition is a max or a min. A factor of 0 removes a term, even an undefined one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..linalg.vectors import Indices, Mask, Vector
from .draft import Draft
from .graph import ONE, SUM, Graph, Scaled, Sums
from .intervals import times
from .kinds import Operation
from .operations import (
    ABS,
    BRANCH,
    EXP,
    INEQUALITIES,
    MAX,
    MIN,
    POWER,
    PRODUCT,
    QUOTIENT,
    ROOT,
    SQUARE,
)

LONGEST_OPENED = 64  # A longer sum stays whole within another, or its copies could fill the memory.
# With a larger coefficient, as in M*(1 - y), its terms would wipe out the others.
HUGE_FACTOR = 1e7

Builder = Callable[..., Scaled]


def canonical(graph: Graph, values: Vector | None = None) -> Graph:
    """Return the graph in its one form. A leaf with a number in `values` is replaced by that."""
    draft = Canonical(len(graph.leaves))
    return draft.part(graph.outputs.within(draft.images(graph, values)))


def by_cases(args: tuple[Scaled, ...], *cases: tuple[Any, Builder]) -> Scaled:
    """Apply to each set of operands the first rule whose mask holds. The last mask must be True."""
    found, is_left = Scaled.numbers(args[0].weights), np.ones(len(args[0].nodes), bool)
    for applies, rule in cases:
        if (count := np.count_nonzero(chosen := is_left & applies)) == len(chosen) > 0:
            return rule(*args)
        if count:
            found.put(chosen, rule(*(arg.take(chosen) for arg in args)))
            is_left &= ~chosen
    return found


def _number(like: Scaled, value: Any) -> Scaled:
    return Scaled.numbers(np.full(len(like.nodes), value))


def _plain(a: Scaled) -> Scaled:
    return Scaled.of(a.nodes)


class Canonical(Draft):
    def __init__(self, leaves: int) -> None:
        super().__init__(leaves)
        self._known: dict[Operation, dict[bytes, int]] = {}

    def added(self, operation: Operation, counts: Indices, edges: Scaled) -> Indices:
        """Add only the nodes that are new. Sums count as equal if they are multiples of each other."""
        ends, known = counts.cumsum(), self._known.setdefault(operation, {})
        weights = (
            edges.weights / edges.weights[ends - 1].repeat(counts)
            if operation is SUM
            else edges.weights
        )
        records = np.array([edges.nodes, weights]).T
        text, first = records.tobytes(), self.size - len(known)
        spans = itertools.pairwise([0, *(ends * 2 * records.itemsize).tolist()])
        nodes = np.array(
            [known.setdefault(text[a:b], first + len(known)) for a, b in spans], np.intp
        )
        if first + len(known) - self.size == len(nodes):
            return super().added(operation, counts, edges)
        is_new = nodes > np.maximum.accumulate(np.concatenate([[self.size - 1], nodes[:-1]]))
        super().added(operation, counts[is_new], edges.take(is_new.repeat(counts)))
        return nodes

    def last_weight(self, sums: Indices) -> Vector:
        return self.operand(sums, self.counts[sums] - 1).weights

    def _sums(self, counts: Indices, terms: Scaled) -> Scaled:
        nodes, last = self.added(SUM, counts, terms), terms.weights[counts.cumsum() - 1]
        return Scaled(nodes, np.where(np.isfinite(last), last / self.last_weight(nodes), 1.0))

    def add_up(self, sums: Sums, count: int) -> Scaled:
        nodes, weights = sums.terms
        if (is_sum := self.is_a(nodes, SUM)).any():
            is_sum &= self.counts[nodes] <= LONGEST_OPENED
            sums = self.opened(
                sums, is_sum & (np.abs(weights * self.last_weight(nodes)) < HUGE_FACTOR)
            )
        return super().add_up(sums.merged(), count)

    def as_given(self, operation: Operation, *operands: Scaled) -> Scaled:
        """Return the nodes of an operation, without looking for a simpler form."""
        return super().apply(operation, *operands)

    def apply(self, operation: Operation, *operands: Scaled) -> Scaled:
        if operation is PRODUCT:
            return self._product(*operands)
        if operation is QUOTIENT:
            return self._quotient(*operands)
        if operation is SQUARE:
            rule = self._whole_power if operands[0].nodes.all() else self._power
            return rule(operands[0], _number(operands[0], 2.0))
        rules: dict[Operation, Builder] = {POWER: self._power, BRANCH: self._branch, ABS: self._abs}
        return by_cases(
            operands,
            (~np.any([operand.nodes for operand in operands], axis=0),
             lambda *args: Scaled.numbers(operation.value(*(arg.weights for arg in args)))),
            (True, rules.get(operation, lambda *args: self.as_given(operation, *args))),
        )  # fmt: skip

    def _abs(self, a: Scaled) -> Scaled:
        is_positive = self.is_a(a.nodes, ABS) | (self.as_power(a.nodes)[1] % 2 == 0)
        found = by_cases(
            (_plain(a),), (is_positive, lambda a: a), (True, lambda a: self.as_given(ABS, a))
        )
        return found.times(np.abs(a.weights))

    def as_power(self, nodes: Indices) -> tuple[Indices, Vector]:
        """Return each node as a base with a whole exponent, which is 1 if it is no such power."""
        if not (is_power := self.is_a(nodes, SQUARE, POWER)).any():
            return nodes.copy(), np.ones(len(nodes))
        k = np.where(self.counts[nodes] == 1, 2.0, self.operand(nodes, 1).value())
        is_power &= k % 1 == 0
        return np.where(is_power, self.operand(nodes, 0).nodes, nodes), np.where(is_power, k, 1.0)

    def _is_reciprocal(self, nodes: Indices) -> Mask:
        return self.is_a(nodes, QUOTIENT) & (self.operand(nodes, 0).nodes == ONE)

    def _product(self, a: Scaled, b: Scaled) -> Scaled:
        factor = times(a.weights, b.weights)
        low, high = (
            np.minimum(a.nodes, b.nodes) * (factor != 0),
            np.maximum(a.nodes, b.nodes) * (factor != 0),
        )
        (base, k), (other_base, other_k) = self.as_power(low), self.as_power(high)
        if ABS in self.operations:  # An even power of e is one of |e| too.
            for own, other, exponent in (base, other_base, k), (other_base, base, other_k):
                is_same = (
                    self.is_a(other, ABS)
                    & (self.operand(other, 0).nodes == own)
                    & (exponent % 2 == 0)
                )
                own[is_same] = other[is_same]
        found = by_cases(
            (Scaled.of(low), Scaled.of(high), Scaled(base, k + other_k)),
            (low == ONE, lambda a, b, _: b),
            (
                base == other_base,
                lambda a, b, both: self._power(_plain(both), _number(a, both.weights)),
            ),
            (
                self._is_reciprocal(high),
                lambda a, b, _: self._quotient(a, self.operand(b.nodes, 1)),
            ),
            (self._is_reciprocal(low), lambda a, b, _: self._quotient(b, self.operand(a.nodes, 1))),
            (True, lambda a, b, _: self.as_given(PRODUCT, a, b)),
        )
        return Scaled(found.nodes, factor)

    def _quotient(self, a: Scaled, b: Scaled) -> Scaled:
        found = by_cases(
            (_plain(a), _plain(b)),
            ((b.nodes == ONE) | (a.weights == 0), lambda a, b: a),
            (
                self._is_reciprocal(a.nodes),
                lambda a, b: self._quotient(
                    _number(a, 1.0), self._product(self.operand(a.nodes, 1), b)
                ),
            ),
            (True, lambda a, b: self.as_given(QUOTIENT, a, b)),
        )
        return Scaled(found.nodes, np.where(a.weights == 0, 0.0, a.weights / b.weights))

    def _power(self, a: Scaled, exponent: Scaled) -> Scaled:
        k = exponent.value()
        return by_cases(
            (a, exponent),
            (
                (k == 0) | ((a.nodes == ONE) & (k == k)),
                lambda a, k: _number(a, a.weights**k.weights),
            ),
            (k == 1, lambda a, k: a),
            (k < 0, lambda a, k: self._quotient(_number(a, 1.0), self._power(a, k.times(-1.0)))),
            (k % 1 == 0, self._whole_power),
            (k == 0.5, lambda a, k: self.as_given(ROOT, a)),
            (a.value() > 0, lambda a, k: self.apply(EXP, k.times(np.log(a.weights)))),
            (True, lambda a, k: self.as_given(POWER, a, k)),
        )

    def _whole_power(self, a: Scaled, exponent: Scaled) -> Scaled:
        base, k = self.as_power(a.nodes)
        k = k * exponent.weights
        found = by_cases(
            (Scaled.of(base), Scaled.numbers(k)),
            (
                self.is_a(base, ABS) & (k % 2 == 0),
                lambda a, k: self._whole_power(self.operand(a.nodes, 0), k),
            ),
            (k == 2, lambda a, k: self.as_given(SQUARE, a)),
            (True, lambda a, k: self.as_given(POWER, a, k)),
        )
        return Scaled(found.nodes, a.weights**exponent.weights)

    def _branch(self, condition: Scaled, then: Scaled, otherwise: Scaled) -> Scaled:
        left, right = (self.operand(condition.nodes, k) for k in (0, 1))
        is_test, given = self.is_a(condition.nodes, *INEQUALITIES), np.array([*then, *otherwise])
        return by_cases(
            (condition, then, otherwise),
            (condition.value() == 0, lambda _, a, b: b),
            (np.abs(condition.value()) > 0, lambda _, a, b: a),
            (is_test & (given == [*left, *right]).all(axis=0), lambda _, *ab: self.apply(MIN, *ab)),
            (is_test & (given == [*right, *left]).all(axis=0), lambda _, *ab: self.apply(MAX, *ab)),
            (True, lambda *args: self.as_given(BRANCH, *args)),
        )
