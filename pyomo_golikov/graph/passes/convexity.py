"""Finds the nodes that are convex, or concave, within a box. One that is not found may still be so.

These are the rules of composition (Boyd and Vandenberghe, "Convex Optimization", 2004, section 3.2).
Norms, log-sum-exp, x²/y and geometric means all follow from two more numbers, p and q, which a
function f of one sign may have: |f|^(1/p) is convex, and |f|^(1/q) is concave. An infinite p says that
log |f| is convex. A p of 0 and an infinite q say nothing.

Each fact holds on the function's domain, which is convex if the function is convex or concave.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...linalg.vectors import NOISE, Indices, Mask, Vector, accumulate
from .. import intervals as iv
from ..graph import ONE, SUM, Graph, Group, Scaled, Sums
from ..intervals import INF, Range
from ..kinds import Operation, UnaryFunction, fixed
from ..operations import POWER, PRODUCT, QUOTIENT, ROOT
from ..propagation import Box, Propagator
from .quadratics import are_semidefinite, factors


class Facts(NamedTuple):
    """Each field is an array. The degree is that of a polynomial, and infinite for anything else."""

    low: Any
    high: Any
    degree: Any
    convex: Any
    concave: Any
    p: Any
    q: Any

    @property
    def sign(self) -> Vector:
        return iv.sign(self[:2])

    def bends(self, side: Any) -> Mask:
        """Return where `side` times the function is convex. A side of 0 asks for an affine one."""
        return (
            (self.degree <= 1)
            | ((side > 0) & (self.convex > 0))
            | ((side < 0) & (self.concave > 0))
        )


class Convexity:
    """The facts of every node. The nodes in `affine` count as variables, whatever they are."""

    def __init__(self, graph: Graph, ranges: Range, affine: Mask) -> None:
        self._graph, self._ranges, self._affine = graph, ranges, affine
        self._table: Any = np.zeros((len(Facts._fields), graph.size))
        self._table[:2] = ranges
        self._within_quotients: Convexity | None = None
        leaves = np.concatenate([[ONE], graph.leaves])
        self._store(leaves, 1.0 * affine[leaves], True, True, 0.0, INF)
        for group in graph.groups:
            (self._add_sums if group.operation is SUM else self._add_operations)(group)

    @classmethod
    def within(cls, graph: Graph, leaves: Indices, box: Box, moves: Mask) -> Convexity:
        """Return the facts for a box on these leaves, of which those that do not move are constants."""
        affine = np.zeros(graph.size, bool)
        affine[leaves] = moves
        return cls(graph, Propagator(graph, leaves, doubt=0.0).of_nodes(box), affine)

    def of(self, expressions: Scaled) -> Facts:
        table, is_turned = self._table[:, expressions.nodes], expressions.weights < 0
        if (expressions.weights == 1).all():
            return Facts(*table)
        table[:2] = iv.times(table[:2], expressions.weights)
        return Facts(*np.where(is_turned, table[[1, 0, 2, 4, 3, 5, 6]], table))

    def _store(
        self, nodes: Indices, degree: Any, convex: Any, concave: Any, p: Any, q: Any
    ) -> None:
        """Keep these facts, with what follows from them."""
        if (is_variable := self._affine[nodes]).any():
            degree, p, q = np.where(
                is_variable, [[1.0], [0.0], [INF]], np.broadcast_arrays(degree, p, q, nodes)[:3]
            )
        sign, is_affine = iv.sign(self._table[:2, nodes]), degree <= 1
        convex, concave = convex | is_affine, concave | is_affine
        p = np.where(
            sign, np.maximum(np.where(degree, p, INF), np.where(sign > 0, convex, concave)), 0.0
        )
        q = np.where(np.where(sign > 0, concave, convex), np.minimum(q, np.sign(degree)), q)
        q = np.where(sign, q, INF)
        convex |= np.where(sign > 0, p >= 1, q <= 1)
        concave |= np.where(sign > 0, q <= 1, p >= 1)
        self._table[2:, nodes] = degree, convex, concave, p, q

    def _add_sums(self, group: Group) -> None:
        """Find the facts of sums. Minkowski's inequality gives p and q, if all terms have one sign."""
        (owners, terms), nodes = group.edges, group.nodes
        a = self.of(terms)
        may_bend = np.maximum([a.convex, a.concave], a.degree <= 2)
        table = np.array([a.low, -a.high, -a.degree, a.p, -a.q, a.convex, a.concave, *may_bend])
        least = np.minimum.reduceat(table, owners.searchsorted(np.arange(len(nodes))), axis=1)
        (low, high, degree, p, q), bends = least[:5], least[5:7] > 0
        for k, side in enumerate((1.0, -1.0)):
            if len(own := ((least[7 + k] > 0) & ~bends.any(axis=0)).nonzero()[0]):
                bends[k, own] = self._by_forms(Scaled.of(nodes[own]).times(side))
        is_signed = (low >= 0) | (high >= 0)
        p, q = np.where(is_signed & (p >= 1), p, 0.0), np.where(is_signed & (q >= -1), -q, INF)
        self._store(nodes, -degree, bends[0], bends[1], p, q)

    def _by_forms(self, roots: Scaled) -> Mask:
        """Return which sums are a semidefinite quadratic form, plus convex terms."""
        sums, count = self._graph.linear_forms(roots), len(roots.nodes)
        facts = self.of(sums.terms)
        is_quadratic = self._is_quadratic(sums.terms.nodes) & (facts.degree == 2)
        found = accumulate(sums.owners, ~(is_quadratic | facts.bends(1)), count) == 0
        # A form that is semidefinite has a square in it, or else a sum as a factor.
        left, right = factors(self._graph, sums.terms.nodes)
        has_square = (left.nodes == right.nodes) & (sums.terms.weights > 0)
        has_square |= self._graph.counts[left.nodes] + self._graph.counts[right.nodes] > 0
        found &= accumulate(sums.owners, is_quadratic & has_square, count) > 0
        if found.any():
            found &= are_semidefinite(
                self._graph, sums.take(is_quadratic & found[sums.owners]), count, False
            )
        return found

    def _is_quadratic(self, nodes: Indices) -> Mask:
        left, right = factors(self._graph, nodes)
        return (self._table[2, left.nodes] <= 1) & (self._table[2, right.nodes] <= 1)

    def _find_norms(self, radicands: Scaled) -> None:
        """Mark each quadratic that is nowhere negative, since its root is a norm, as a volatility is."""
        facts = self.of(radicands)
        radicands = radicands.take((facts.degree == 2) & (facts.convex > 0) & (facts.p < 2))
        if count := len(radicands.nodes):
            sums = self._graph.linear_forms(radicands)
            is_plain = accumulate(sums.owners, ~self._is_quadratic(sums.terms.nodes), count) == 0
            nodes, weights = radicands.take(
                is_plain & are_semidefinite(self._graph, sums, count, True)
            )
            self._table[:2, nodes] = iv.inside(
                self._table[:2, nodes], iv.between(0 * weights, INF * weights)
            )
            self._table[5, nodes] = 2.0

    def _add_operations(self, group: Group) -> None:
        operation, operands = group.operation, group.by_operand()
        if operation is ROOT or operation is POWER:
            self._find_norms(operands[0])
        args = [self.of(operand) for operand in operands]
        if operation is PRODUCT or operation is QUOTIENT:
            rule = self._product if operation is PRODUCT else self._quotient
            degree, side, p, q = rule(operands[0], operands[1], args[0], args[1])
            convex, concave = side > 0, side < 0
            for own, factor in (args, args[::-1])[: 1 + (operation is PRODUCT)]:
                if (is_scaled := (factor.degree == 0) & (factor.sign != 0)).any():
                    convex |= is_scaled & own.bends(factor.sign)
                    concave |= is_scaled & own.bends(-factor.sign)
                    p, q = np.where(is_scaled, [own.p, own.q], np.broadcast_arrays(p, q))
        else:
            degree, convex, concave, p, q = _composed(operation, args)
        is_constant = np.all([arg.degree == 0 for arg in args], axis=0)
        self._store(group.nodes, np.where(is_constant, 0.0, degree), convex, concave, p, q)

    def _product(self, u: Scaled, v: Scaled, a: Facts, b: Facts) -> tuple[Any, ...]:
        """Return the degree, the side to which it is known to bend, p and q. Hölder's inequality gives q."""
        sides = np.zeros(len(u.nodes))
        for t, f, of_t, of_f in (u, v, a, b), (v, u, b, a):
            if len(k := np.flatnonzero((of_t.degree == 1) & (of_f.degree == INF))):
                found = self._entropy(t.take(k), f.take(k))
                sides[k] = (
                    found
                    if found.all()
                    else np.where(found, found, self._perspective(t.take(k), f.take(k)))
                )
        return (
            a.degree + b.degree,
            sides,
            np.where(np.minimum(a.p, b.p) == INF, INF, 0.0),
            a.q + b.q,
        )

    def _entropy(self, u: Scaled, f: Scaled) -> Vector:
        """Return the side to which u f bends, if f is a constant plus a multiple of log(u/v)."""
        graph = self._graph
        is_shifted = (
            graph.is_a(f.nodes, SUM)
            & (graph.counts[f.nodes] == 2)
            & (graph.operand(f.nodes, 0).nodes == ONE)
        )
        f.put(is_shifted, graph.operand(f.nodes, 1).times(f.weights).take(is_shifted))
        logarithms = [
            own for own in graph.operations if isinstance(own, UnaryFunction) and own.is_logarithm
        ]
        inner = graph.operand(f.nodes, 0)
        above, below = (graph.operand(inner.nodes, k) for k in (0, 1))
        v = self.of(below)
        is_ratio = graph.is_a(inner.nodes, QUOTIENT) & (above.nodes == u.nodes) & (v.q <= 1)
        signs = np.where(is_ratio, v.sign * above.weights, inner.nodes == u.nodes) * inner.weights
        return np.sign(signs * u.weights * f.weights) * graph.is_a(f.nodes, *logarithms)

    def _perspective(self, t: Scaled, f: Scaled) -> Vector:
        """Return the side to which t f bends, if f only holds quotients by t (section 3.2.6)."""
        graph, of_t = self._graph, self.of(t)
        if QUOTIENT not in graph.operations or not self._affine[graph.leaves].any():
            return np.zeros(len(t.nodes))
        if self._within_quotients is None:
            self._divisors, quotients = _divisors(graph, self._affine)
            self._within_quotients = Convexity(graph, self._ranges, quotients)
        inner = self._within_quotients.of(f)
        is_one = (self._divisors[f.nodes] == t.nodes) & ((of_t.low > 0) | (of_t.high < 0))
        return is_one * of_t.sign * np.where(inner.convex, 1.0, -inner.concave)

    def _quotient(self, u: Scaled, v: Scaled, a: Facts, b: Facts) -> tuple[Any, ...]:
        """Return what `_product` does. A saturating rate (kv + c)/v is k + c/v, and bends as that does."""
        sides = np.zeros(len(u.nodes))
        if count := len(own := np.flatnonzero((a.degree == 1) & (b.degree == 1) & (b.sign != 0))):
            above, below = (self._graph.linear_forms(side.take(own)) for side in (u, v))
            last = [
                form.terms.weights[form.owners.searchsorted(np.arange(count), "right") - 1]
                for form in (above, below)
            ]
            terms = Scaled.joined(
                [above.terms, below.terms.times(-(last[0] / last[1])[below.owners])]
            )
            owners = np.concatenate([above.owners, below.owners])
            sizes = Sums(owners, Scaled(terms.nodes, np.abs(terms.weights))).merged()
            rest = Sums(owners, terms).merged()
            keys = [sums.owners * self._graph.size + sums.terms.nodes for sums in (sizes, rest)]
            is_left = (
                np.abs(rest.terms.weights)
                > NOISE * sizes.terms.weights[keys[0].searchsorted(keys[1])]
            )
            is_constant = rest.terms.nodes == ONE
            constants = accumulate(rest.owners, rest.terms.weights * is_constant, count)
            is_rate = accumulate(rest.owners, is_left & ~is_constant, count) == 0
            sides[own] = is_rate * np.sign(constants) * b.sign[own]
        return np.where(b.degree, INF, a.degree), sides, np.where(a.p > b.q, a.p - b.q, 0.0), INF


def _composed(operation: Operation, args: list[Facts]) -> tuple[Any, ...]:
    """Return the degree, the convexity, the concavity, p and q, from the operation's entry in the table."""
    a, ranges = args[0], [arg[:2] for arg in args]
    trends, (low, high) = operation.trends(*ranges), operation.domain(*ranges).ends
    # Only a concave function is sure to pass a lower limit on a convex set.
    up = down = ((a.low >= low) | a.bends(-1)) & ((a.high <= high) | a.bends(1))
    for arg, trend in zip(args, trends, strict=True):
        up, down = up & arg.bends(trend), down & arg.bends(-trend)
    curvature = operation.curvature(*ranges)
    convex, concave = up & (curvature > 0), down & (curvature < 0)
    if operation is POWER:
        is_polynomial = ((k := fixed(ranges[1])) % 1 == 0) & (k > 0)
        degree = np.where(is_polynomial, k * a.degree, INF)
        return degree, convex, concave, *_power(a, k, low, k % 2 == 0)
    if not isinstance(operation, UnaryFunction):
        return INF, convex, concave, 0.0, INF
    if operation.exponent:
        degree = np.where(operation.exponent == 2, 2 * a.degree, INF)
        return degree, convex, concave, *_power(a, operation.exponent, low, True)
    if operation.is_logarithm:
        convex, concave = (a.low >= 0) & (a.p == INF), concave | ((a.low >= 0) & (a.q < INF))
    return INF, convex, concave, np.where(up & operation.is_log_convex, INF, 0.0), INF


def _power(a: Facts, k: Any, lowest: Any, is_even: Any) -> tuple[Vector, Vector]:
    """Return p and q of a power whose base must be at least `lowest`."""
    is_cut, is_affine = a.low < lowest, a.degree <= 1
    p = np.where(is_cut | ((a.sign == 0) & is_even), is_affine, a.p)
    q = np.where(is_cut, np.where(a.bends(-1), 1.0, INF), a.q)
    return np.where(k > 0, p * k, np.where((k < 0) & (q < INF), INF, 0.0)), np.where(
        k > 0, q * k, INF
    )


def _divisors(graph: Graph, variables: Mask) -> tuple[Indices, Mask]:
    """Return by node the one divisor through whose quotients it varies, and the mask of those quotients.

    Only quotients of two affine functions count. A constant gets 0, and a mixture gets -1.
    """
    found, is_affine, quotients = (
        -1 * variables,
        graph.layers[: graph.size] == 0,
        np.zeros(graph.size, bool),
    )
    for operation, nodes, (owners, terms) in graph.groups:
        starts, below = owners.searchsorted(np.arange(len(nodes))), found[terms.nodes]
        are_affine = np.logical_and.reduceat(is_affine[terms.nodes], starts)
        is_affine[nodes] = are_affine & (operation is SUM)
        least, most = (
            np.minimum.reduceat(np.where(below, below, graph.size), starts),
            np.maximum.reduceat(below, starts),
        )
        found[nodes] = np.where(least == graph.size, 0, np.where(least == most, least, -1))
        if operation is QUOTIENT:
            quotients[nodes] = own = are_affine & (below[1::2] != 0)
            found[nodes[own]] = terms.nodes[1::2][own]
    return found, quotients
