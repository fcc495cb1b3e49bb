"""Expressions as one graph of arrays.

A node is a leaf, a sum, or an operation of the table. Each edge has a weight, so a multiple of a node
needs no node of its own, and a number is a multiple of the node `ONE`. A node comes after its operands.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..linalg.vectors import Indices, Mask, Vector, accumulate, distinct, is_finite, runs
from .intervals import times
from .kinds import Operation
from .operations import PRODUCT

ONE = 0
LARGEST_GROUP = 2**14  # The arrays of more nodes would not stay in the processor's cache.
LEAF, SUM = Operation("leaf", np.positive, 0), Operation("+", np.add, 0)


class Scaled(NamedTuple):
    """Some expressions, each of which is a weight times a node."""

    nodes: Indices
    weights: Vector

    @classmethod
    def of(cls, nodes: Indices) -> Scaled:
        return cls(nodes.copy(), np.ones(len(nodes)))

    @classmethod
    def numbers(cls, values: Vector) -> Scaled:
        return cls(np.zeros(len(values), np.intp), np.array(values, float))

    @classmethod
    def joined(cls, parts: Iterable[Scaled]) -> Scaled:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, places: Any) -> Scaled:
        return Scaled(self.nodes[places], self.weights[places])

    def put(self, places: Any, others: Scaled) -> None:
        self.nodes[places], self.weights[places] = others

    def times(self, factors: Any) -> Scaled:
        """Return these multiples. One with a factor of 0 is the number 0, even if it is undefined."""
        if is_finite(weights := self.weights * factors) and weights.all():
            return Scaled(self.nodes, weights)
        weights = times(self.weights, factors)
        return Scaled(self.nodes * (weights != 0), weights)

    def within(self, images: Scaled) -> Scaled:
        """Return these expressions in a copy of their graph, given what each node has become."""
        return images.take(self.nodes).times(self.weights)

    def value(self) -> Vector:
        """Return the value of each that is a number, and NaN for the others."""
        return np.where(self.nodes == ONE, self.weights, np.nan)


class Sums(NamedTuple):
    """Some sums, term by term. `owners` says to which sum each term belongs, and never falls."""

    owners: Indices
    terms: Scaled

    def take(self, places: Any) -> Sums:
        return Sums(self.owners[places], self.terms.take(places))

    def merged(self) -> Sums:
        """Return the sums with like terms added up, in the order of their nodes, and none that is 0."""
        width = 1 + self.terms.nodes.max(initial=0)
        keys, places = distinct(self.owners * width + self.terms.nodes)
        weights = accumulate(places, self.terms.weights, len(keys))
        owners, nodes = np.divmod(keys[weights != 0], width)
        return Sums(owners, Scaled(nodes, weights[weights != 0]))


class Group(NamedTuple):
    """Nodes of one layer and one operation, which a pass can treat at once."""

    operation: Operation
    nodes: Indices
    edges: Sums

    def split(self, by_edge: Any) -> Any:
        """Return a table by operand and node. A group of sums has no such table."""
        return by_edge.reshape(len(self.nodes), -1).T

    def by_operand(self) -> list[Scaled]:
        return list(map(Scaled, *map(self.split, self.edges.terms)))


class Graph:
    """The nodes, and the `outputs` among them. A pass only visits what lies below the outputs."""

    operations: list[Operation]
    codes: Indices  # This array and the next three go by node. A code is a place in `operations`.
    layers: Indices
    starts: Indices  # These are places in `edges`.
    counts: Indices
    edges: Scaled
    size: int
    leaves: Indices  # These are the variables and the data. `ONE` is not among them.
    outputs: Scaled

    def part(self, outputs: Scaled) -> Graph:
        """Return the graph of other outputs. It shares the arrays, so each node keeps its number."""
        other = Graph()
        vars(other).update({name: getattr(self, name) for name in _SHARED}, outputs=outputs)
        return other

    def is_a(self, nodes: Any, *operations: Operation) -> Mask:
        return np.array([*map(operations.__contains__, self.operations)])[self.codes[nodes]]

    def operand(self, nodes: Indices, place: Any) -> Scaled:
        """Return an operand of each node. For a node that has none there, the result is arbitrary."""
        return self.edges.take(np.minimum(self.starts[nodes] + place, len(self.edges.nodes) - 1))

    def operands(self, nodes: Indices) -> Sums:
        owners, places = runs(self.starts[nodes], self.counts[nodes])
        return Sums(owners, self.edges.take(places))

    def opened(self, sums: Sums, is_opened: Mask) -> Sums:
        """Return the sums with some terms, which are sums themselves, multiplied out."""
        nodes, weights = sums.terms
        terms, places = runs(
            self.starts[nodes] * is_opened, self.counts[nodes] * is_opened + ~is_opened
        )
        inner, found = is_opened[terms], sums.take(terms)
        found.terms.put(inner, self.edges.take(places[inner]).times(weights[terms][inner]))
        return found

    def linear_forms(self, roots: Scaled, is_kept: Mask | None = None) -> Sums:
        """Return each root as a sum of nodes that are no sums, or that are kept whole."""
        sums = Sums(np.arange(len(roots.nodes)), roots).merged()
        while True:
            nodes = sums.terms.nodes
            is_sum = self.is_a(nodes, SUM) & (True if is_kept is None else ~is_kept[nodes])
            if not is_sum.any():
                return sums
            sums = self.opened(sums, is_sum).merged()

    def reached(self, nodes: Indices, *closed: Operation) -> Mask:
        """Return by node whether it is one of these or lies below one, but not through `closed`."""
        found, last = np.zeros(self.size, bool), np.empty(self.size, np.intp)
        while len(nodes := nodes[~found[nodes]]):
            found[nodes], last[nodes] = True, (places := np.arange(len(nodes)))
            nodes = nodes[last[nodes] == places]  # Each node is followed once.
            nodes = nodes[~self.is_a(nodes, *closed)] if closed else nodes
            nodes = self.edges.nodes[runs(self.starts[nodes], self.counts[nodes])[1]]
        return found

    def below_each(self, nodes: Indices, *closed: Operation) -> tuple[Indices, Indices]:
        """Return the pairs of a place in `nodes` and a node at or below it, but not through `closed`."""
        found = new = np.arange(len(nodes)) * self.size + nodes
        while len(new := new[~self.is_a(new % self.size, *closed)]):
            owners, below = self.operands(new % self.size)
            new = np.setdiff1d((new - new % self.size)[owners] + below.nodes, found)
            found = np.concatenate([found, new])
        return np.divmod(np.sort(found), self.size)

    def grouped(self, nodes: Indices) -> Iterator[tuple[Indices, Group]]:
        """Yield the groups of these nodes from the leaves up, each with its places among them."""
        (places,) = self.counts[nodes].nonzero()
        codes, counts, layers = (a[nodes[places]] for a in (self.codes, self.counts, self.layers))
        arities = np.where(codes == self.operations.index(SUM), 0, counts)
        keys = (layers * len(self.operations) + codes) * (1 + arities.max(initial=0)) + arities
        order = keys.argsort(kind="stable")
        places, keys = places[order], keys[order]
        owners, edges = self.operands(nodes := nodes[places])
        is_first = np.ones(len(keys) + 1, bool)
        is_first[1:-1], is_first[::LARGEST_GROUP] = keys[1:] != keys[:-1], True
        (firsts,) = is_first.nonzero()
        spans = itertools.pairwise(
            zip(firsts.tolist(), owners.searchsorted(firsts).tolist(), strict=True)
        )
        for (a, first), (b, last) in spans:
            own = Sums(owners[first:last] - a, edges.take(slice(first, last)))
            yield places[a:b], Group(self.operations[self.codes[nodes[a]]], nodes[a:b], own)

    @functools.cached_property
    def groups(self) -> list[Group]:
        return [
            group for _, group in self.grouped(np.flatnonzero(self.reached(self.outputs.nodes)))
        ]

    def users(self) -> Indices:
        """Return by node the first output that it lies below."""
        found = np.full(self.size, len(self.outputs.nodes))
        np.minimum.at(found, self.outputs.nodes, np.arange(len(self.outputs.nodes)))
        for _, nodes, (owners, terms) in reversed(self.groups):
            np.minimum.at(found, terms.nodes, found[nodes][owners])
        return found

    def evaluated(self, leaves: Vector) -> Vector:
        """Return the outputs for these values of the first leaves."""
        values = np.ones(self.size)
        values[self.leaves[: len(leaves)]] = leaves
        for group in self.groups:
            operation, nodes, (owners, terms) = group
            args = times(terms.weights, values[terms.nodes])
            if operation is SUM:
                values[nodes] = accumulate(owners, args, len(nodes))
            else:
                values[nodes] = (times if operation is PRODUCT else operation.value)(
                    *group.split(args)
                )
        return times(self.outputs.weights, values[self.outputs.nodes])


_SHARED = "operations", "codes", "layers", "starts", "counts", "edges", "size", "leaves"
