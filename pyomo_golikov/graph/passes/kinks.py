"""Finds the kinks of a graph, and states each one smoothly, with helpers u, w >= 0.

abs(e) is u + w, where e = u - w. That is exact if the model would have it small. Then max has an
epigraph too, and min if the model would have it large. Everywhere else u w must be 0 as well. A
Euclidean norm becomes sqrt(norm² + ε²), or its epigraph. The root of a difference becomes a helper,
whose power is that difference.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...linalg.vectors import Indices, Mask, Vector, accumulate
from .. import intervals as iv
from ..canonical import Canonical
from ..graph import ONE, SUM, Graph, Group, Scaled
from ..intervals import INF
from ..kinds import Extreme
from ..operations import ABS, POWER, PRODUCT, QUOTIENT, ROOT, SQUARE


class Kinks:
    """What each node of a canonical graph is, for the `data` of its leaves. All arrays go by node."""

    def __init__(self, graph: Graph, data: Vector, is_down: Mask, is_up: Mask) -> None:
        """Scan the graph. The masks say which way the model would have each output go."""
        self.graph, self._folded = graph, (folded := Canonical(len(graph.leaves)))
        self._images = images = folded.images(graph, data)
        self.is_down, self.is_up, self.is_used = np.zeros((3, graph.size), bool)
        self._press(graph.outputs, is_down, is_up, is_down | is_up)
        for group in reversed(graph.groups):
            self._pass_on(group)
        nodes = np.flatnonzero(self.is_used & graph.is_a(np.arange(graph.size), ROOT, POWER))
        self.exponents = np.zeros(graph.size)
        self.exponents[nodes] = np.where(
            graph.is_a(nodes, ROOT), 0.5, graph.operand(nodes, 1).within(images).value()
        )
        nodes = nodes[(self.exponents[nodes] > 0) & (self.exponents[nodes] < 1)]
        radicands = graph.operand(nodes, 0).within(images)
        is_norm = (self.exponents[nodes] == 0.5) & (self._padding(radicands) == 0)
        roots, sums = self._differences(radicands.nodes[~is_norm])
        self.norms, self.roots = nodes[is_norm], np.unique(nodes[~is_norm][roots])
        # These are the terms of the differences under those roots, and the difference of each.
        self.differences, terms = folded.operands(np.unique(sums))
        self.their_terms = folded.part(terms)

    def _press(self, expressions: Scaled, is_down: Mask, is_up: Mask, is_used: Mask) -> None:
        nodes, is_turned = expressions.nodes, expressions.weights < 0
        is_live = self._images.nodes[nodes] != ONE
        self.is_down[nodes[is_live & np.where(is_turned, is_up, is_down)]] = True
        self.is_up[nodes[is_live & np.where(is_turned, is_down, is_up)]] = True
        self.is_used[nodes[is_live & is_used]] = True

    def _pass_on(self, group: Group) -> None:
        operation, nodes, (owners, terms) = group
        down, up, used = (mask[nodes][owners] for mask in (self.is_down, self.is_up, self.is_used))
        if operation is SUM:
            return self._press(terms, down, up, used)
        # A lifted kink can pass any limit that it had, so only its sign and the constants are known.
        values, is_abs = terms.within(self._images).value(), self.graph.is_a(terms.nodes, ABS)
        signs = iv.where(is_abs, iv.between(0 * terms.weights, INF * terms.weights), iv.EVERYTHING)
        low, high = map(group.split, iv.where(np.isnan(values), signs, (values, values)))
        trends, is_hidden = np.empty((2, len(nodes), len(low)))
        trends.T[:] = np.broadcast_arrays(*operation.trends(*zip(low, high, strict=True)), nodes)[
            :-1
        ]
        if operation is ABS:
            trends[:] = 0.0
        is_hidden.T[:] = self._hides_a_kink(group)
        shows = ~(is_abs & (is_hidden.ravel() > 0))
        may_rise, may_fall = shows & (trends.ravel() >= 0), shows & (trends.ravel() <= 0)
        if operation is ABS:  # Its operand matters even where its own kink does not show.
            down = up = used
        return self._press(
            terms, (down & may_rise) | (up & may_fall), (up & may_rise) | (down & may_fall), used
        )

    def _hides_a_kink(self, group: Group) -> Any:
        """Return by operand and node whether an abs there has no kink, as in e |e| and |e|³."""
        if group.operation is not PRODUCT and group.operation is not POWER:
            return False
        folded, args = self._folded, [arg.within(self._images) for arg in group.by_operand()]
        if group.operation is POWER:
            return args[1].value() > 1
        found = []
        for (own, _), (other, _) in args, args[::-1]:
            e, is_product = folded.operand(own, 0).nodes, folded.is_a(other, PRODUCT)
            holds_it = (folded.operand(other, 0).nodes == e) | (folded.operand(other, 1).nodes == e)
            found.append((folded.as_power(other)[0] == e) | (is_product & holds_it))
        return found

    def _padding(self, expressions: Scaled) -> Vector:
        """Return the constant of each sum of squares with positive weights, and NaN for anything else."""
        count, (owners, (nodes, weights)) = (
            len(expressions.nodes),
            self._folded.linear_forms(expressions),
        )
        is_square = (self._folded.as_power(nodes)[1] % 2 == 0) & (weights > 0)
        constants = accumulate(
            owners, np.where(is_square, 0.0, Scaled(nodes, weights).value()), count
        )
        return np.where(accumulate(owners, is_square, count) > 0, constants, np.nan)

    def _differences(self, radicands: Indices) -> tuple[Indices, Indices]:
        """Return the sums that are factors of these nodes, each with the place of its node.

        Other factors reach 0 on a bound, which is never crossed. A sum that is e² + ε², or that has
        the root of that as a term, as a smooth maximum has, is kept from 0 on purpose.
        """
        folded, places, nodes = self._folded, np.arange(len(radicands)), radicands
        while (is_open := folded.is_a(nodes, PRODUCT, QUOTIENT)).any():
            is_product = folded.is_a(nodes, PRODUCT)
            firsts = np.where(is_open, folded.operand(nodes, 0).nodes, nodes)
            pairs = (
                np.r_[places, places[is_product]],
                np.r_[firsts, folded.operand(nodes[is_product], 1).nodes],
            )
            places, nodes = np.unique(pairs, axis=1)
        places, sums = places[is_sum := folded.is_a(nodes, SUM)], nodes[is_sum]
        owners, terms = folded.operands(sums)
        is_root = folded.is_a(terms.nodes, ROOT)
        is_root[is_root] = self._padding(folded.operand(terms.nodes[is_root], 0)) > 0
        is_smoothed = accumulate(owners, is_root, len(sums)) > 0
        for sign in 1.0, -1.0:  # The node of a sum may be its negative.
            is_smoothed |= self._padding(Scaled.of(sums).times(sign)) > 0
        return places[~is_smoothed], sums[~is_smoothed]


class Lifting:
    """A copy of a graph with its kinks restated. Helpers and their rows are numbered from 0.

    Each has as its owner the output that it serves. The leaves are those of the graph, then the
    smoothing ε, then the helpers, and last the prices of the pairs.
    """

    def __init__(self, kinks: Kinks, with_roots: bool) -> None:
        self._kinks, graph = kinks, kinks.graph
        self._draft, self._users = Canonical(len(graph.leaves) + 1), graph.users()
        self._bodies: list[Scaled] = []
        self.helpers: list[tuple[int, float]] = []  # Each has its owner and its lower bound.
        # Each has its owner and its lower limit. The upper is 0.
        self.rows: list[tuple[int, float]] = []
        # A row starts a helper with this slope.
        self.definitions: list[tuple[int, int, float]] = []
        self.pairs: list[tuple[int, int]] = []  # One helper of each must be 0.
        self.radii: list[tuple[int, int]] = []  # Each helper comes with the place of its norm.
        self.roots: list[tuple[int, int, int]] = []  # Each row comes with its helper and its node.
        self.count = 0  # So many kinks have been restated.
        self._lifted_roots = kinks.roots if with_roots else kinks.roots[:0]
        self.outputs = graph.outputs.within(self._draft.images(graph, rewrite=self._rewrite))
        self.norms = graph.part(Scaled.of(kinks.norms))

    def graph(self, own_rows: int, sense: float) -> Graph:
        """Return the first outputs and the helpers' rows. The objective pays for the pairs' products."""
        draft, outputs = self._draft, self.outputs.take(np.arange(own_rows))
        if self.pairs:
            products = draft.apply(PRODUCT, *map(self._of_helpers, np.array(self.pairs).T))
            paid = draft.apply(PRODUCT, draft.new_leaves(len(self.pairs)), products).times(sense)
            outputs.put([0], draft.total(Scaled.joined([outputs.take([0]), paid])))
        return draft.part(Scaled.joined([outputs, *self._bodies]))

    def _of_helpers(self, numbers: Indices) -> Scaled:
        return Scaled.of(self._draft.leaves[len(self._kinks.graph.leaves) + 1 + numbers])

    def _new_helpers(self, owners: Indices, lower: float) -> Indices:
        self._draft.new_leaves(len(owners))
        self.helpers += [(owner, lower) for owner in owners.tolist()]
        return np.arange(len(self.helpers) - len(owners), len(self.helpers))

    def _new_rows(self, owners: Indices, lower: float, *parts: Scaled) -> range:
        self._bodies.append(self._draft.plus(*parts))
        self.rows += [(owner, lower) for owner in owners.tolist()]
        return range(len(self.rows) - len(owners), len(self.rows))

    def split(self, owners: Indices, parts: list[Scaled], signs: Sequence[float]) -> list[Indices]:
        """Return helpers that are not negative, and that with these signs add up to the `parts`."""
        helpers = {sign: self._new_helpers(owners, 0.0) for sign in signs}
        rest = (self._of_helpers(numbers).times(-sign) for sign, numbers in helpers.items())
        rows = self._new_rows(owners, 0.0, *parts, *rest)
        for sign, numbers in helpers.items():
            self.definitions += [
                (row, k, -sign) for row, k in zip(rows, numbers.tolist(), strict=True)
            ]
        return list(helpers.values())

    def pair(self, first: Indices, second: Indices) -> None:
        self.pairs += zip(first.tolist(), second.tolist(), strict=True)

    def _rewrite(self, group: Group) -> Scaled:
        kinks, operation, nodes, found = (
            self._kinks,
            group.operation,
            group.nodes,
            self._draft.copy_of(group),
        )
        down, up = kinks.is_down[nodes], kinks.is_up[nodes]
        rules: list[tuple[Mask, Any]] = []
        if operation is ABS:
            rules = [(down | up, self._abs)]
        elif isinstance(operation, Extreme):
            is_free = down & ~up if operation.side > 0 else up & ~down
            rules = [(is_free, self._epigraph), ((down | up) & ~is_free, self._extreme)]
        elif operation is ROOT or operation is POWER:
            is_norm = np.isin(nodes, kinks.norms)
            rules = [(is_norm & up, self._padded), (is_norm & ~up, self._cone)]
            rules.append((np.isin(nodes, self._lifted_roots), self._root))
        for chosen, rule in rules:
            if chosen.any():
                found.put(
                    chosen, rule(nodes[chosen], *(arg.take(chosen) for arg in group.by_operand()))
                )
                self.count += int(chosen.sum())
        return found

    def _side(self, nodes: Indices) -> float:
        operation = self._kinks.graph.operations[self._kinks.graph.codes[nodes[0]]]
        assert isinstance(operation, Extreme)
        return float(operation.side)

    def _abs(self, nodes: Indices, e: Scaled) -> Scaled:
        u, w = self.split(self._users[nodes], [e], (1.0, -1.0))
        self.pair(u[is_up := self._kinks.is_up[nodes]], w[is_up])
        return self._draft.plus(self._of_helpers(u), self._of_helpers(w))

    def _epigraph(self, nodes: Indices, *args: Scaled) -> Scaled:
        side, numbers = self._side(nodes), self._new_helpers(self._users[nodes], -INF)
        for arg in args:
            rows = self._new_rows(
                self._users[nodes], -INF, arg.times(side), self._of_helpers(numbers).times(-1.0)
            )
            self.definitions += [
                (row, k, -1.0) for row, k in zip(rows, numbers.tolist(), strict=True)
            ]
        return self._of_helpers(numbers).times(side)

    def _extreme(self, nodes: Indices, found: Scaled, *args: Scaled) -> Scaled:
        side = self._side(nodes)
        for arg in args:
            u, w = self.split(
                self._users[nodes], [arg.times(side), found.times(-side)], (1.0, -1.0)
            )
            self.pair(u, w)
            found = self._draft.plus(arg, self._of_helpers(w).times(side))
        return found

    def _with_smoothing(self, squares: Scaled) -> Scaled:
        smoothing = self._of_helpers(np.full(len(squares.nodes), -1))
        return self._draft.plus(squares, self._draft.apply(SQUARE, smoothing))

    def _padded(self, nodes: Indices, squares: Scaled, *_: Scaled) -> Scaled:
        return self._draft.apply(ROOT, self._with_smoothing(squares))

    def _cone(self, nodes: Indices, squares: Scaled, *_: Scaled) -> Scaled:
        """Return the epigraph of a norm, in a convex form whose steps do not jump across the apex."""
        t = self._of_helpers(numbers := self._new_helpers(self._users[nodes], 0.0))
        ratio = self._draft.apply(QUOTIENT, self._with_smoothing(squares), t)
        self._new_rows(self._users[nodes], -INF, ratio, t.times(-1.0))
        self.radii += zip(
            numbers.tolist(), self._kinks.norms.searchsorted(nodes).tolist(), strict=True
        )
        return t

    def _root(self, nodes: Indices, radicand: Scaled, *_: Scaled) -> Scaled:
        """Return a helper w with w^(1/exponent) = radicand, whose slopes are finite at 0."""
        w = self._of_helpers(numbers := self._new_helpers(self._users[nodes], 0.0))
        power = self._draft.apply(POWER, w, Scaled.numbers(1 / self._kinks.exponents[nodes]))
        rows = self._new_rows(self._users[nodes], 0.0, radicand, power.times(-1.0))
        self.roots += zip(rows, numbers.tolist(), nodes.tolist(), strict=True)
        return w
