"""Builds a graph, many nodes at a time, and copies one graph into another."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..linalg.vectors import Indices, Vector
from .graph import LEAF, ONE, SUM, Graph, Group, Scaled, Sums
from .kinds import Operation

ROOM = 64  # A new draft has room for so many nodes and edges.

# It is given a group with the copies of its operands, and returns what stands for the group's nodes.
Rewrite = Callable[[Group], Scaled]


class Draft(Graph):
    """A graph that grows. It keeps each node as it is given, and `part` yields the finished graph."""

    def __init__(self, leaves: int) -> None:
        self.operations, self.size, self._edge_count = [LEAF, SUM], 1, 0
        self.codes, self.layers, self.starts, self.counts = np.zeros((4, ROOM), np.intp)
        self.edges, self.leaves = Scaled.numbers(np.zeros(ROOM)), np.zeros(0, np.intp)
        self.new_leaves(leaves)

    def new_leaves(self, count: int) -> Scaled:
        nodes = np.arange(self._reserved(count), self.size)
        self.leaves = np.concatenate([self.leaves, nodes])
        return Scaled.of(nodes)

    def _reserved(self, count: int) -> int:
        """Make room for more nodes, and return the number of the first."""
        first, self.size = self.size, self.size + count
        if self.size > len(self.codes):
            table = np.zeros((4, 2 * self.size), np.intp)
            table[:, : len(self.codes)] = self.codes, self.layers, self.starts, self.counts
            self.codes, self.layers, self.starts, self.counts = table
        return first

    def added(self, operation: Operation, counts: Indices, edges: Scaled) -> Indices:
        """Add nodes that have so many of these edges each, and return them."""
        if operation not in self.operations:
            self.operations.append(operation)
        own = slice(self._reserved(len(counts)), self.size)
        first, self._edge_count = self._edge_count, self._edge_count + len(edges.nodes)
        if self._edge_count > len(self.edges.nodes):
            self.edges = Scaled.joined([self.edges, Scaled.numbers(np.zeros(self._edge_count))])
        self.edges.put(slice(first, self._edge_count), edges)
        starts = counts.cumsum() - counts
        self.codes[own], self.counts[own] = self.operations.index(operation), counts
        self.layers[own] = 1 + np.maximum.reduceat(self.layers[edges.nodes], starts)
        self.starts[own] = first + starts
        return np.arange(own.start, own.stop)

    def apply(self, operation: Operation, *operands: Scaled) -> Scaled:
        counts = np.full(len(operands[0].nodes), len(operands))
        return Scaled(self.added(operation, counts, _interleaved(operands)), np.ones(len(counts)))

    def add_up(self, sums: Sums, count: int) -> Scaled:
        """Return so many sums. One with a single term or none needs no node."""
        counts, found = np.bincount(sums.owners, minlength=count), Scaled.numbers(np.zeros(count))
        found.put(sums.owners, sums.terms)
        if (is_long := counts > 1).any():
            found.put(is_long, self._sums(counts[is_long], sums.terms.take(is_long[sums.owners])))
        return found

    def _sums(self, counts: Indices, terms: Scaled) -> Scaled:
        return Scaled(self.added(SUM, counts, terms), np.ones(len(counts)))

    def plus(self, *parts: Scaled) -> Scaled:
        count = len(parts[0].nodes)
        return self.add_up(Sums(np.arange(count).repeat(len(parts)), _interleaved(parts)), count)

    def total(self, terms: Scaled) -> Scaled:
        return self.add_up(Sums(np.zeros(len(terms.nodes), np.intp), terms), 1)

    def minus(self, left: Scaled, right: Scaled) -> Scaled:
        return self.plus(left, right.times(-1.0))

    def copy_of(self, group: Group) -> Scaled:
        if group.operation is SUM:
            return self.add_up(group.edges, len(group.nodes))
        return self.apply(group.operation, *group.by_operand())

    def images(
        self, graph: Graph, values: Vector | None = None, rewrite: Rewrite | None = None
    ) -> Scaled:
        """Copy a graph with the same first leaves, and return by its node what that has become.

        A leaf becomes the number that it has in `values`, unless that is NaN.
        """
        images = Scaled(np.full(graph.size, ONE), np.ones(graph.size))
        images.nodes[graph.leaves] = self.leaves[: len(graph.leaves)]
        if values is not None:
            (known,) = (~np.isnan(values)).nonzero()
            images.put(graph.leaves[known], Scaled.numbers(values[known]))
        for operation, nodes, (owners, terms) in graph.groups:
            group = Group(operation, nodes, Sums(owners, terms.within(images)))
            images.put(nodes, (rewrite or self.copy_of)(group))
        return images

    def substituted(self, roots: Scaled, leaves: Indices, by: Scaled) -> Scaled:
        """Return each root with one leaf of its own replaced by an expression."""
        size, (owners, nodes) = self.size, self.below_each(roots.nodes)
        keys, images, is_hit = owners * size + nodes, Scaled.of(nodes), nodes == leaves[owners]
        images.put(is_hit, by.take(owners[is_hit]))
        for places, (operation, own, (users, terms)) in self.grouped(nodes):
            found = images.take(keys.searchsorted(owners[places][users] * size + terms.nodes))
            images.put(
                places, self.copy_of(Group(operation, own, Sums(users, found.times(terms.weights))))
            )
        return images.take(keys.searchsorted(np.arange(len(leaves)) * size + roots.nodes)).times(
            roots.weights
        )


def _interleaved(parts: tuple[Scaled, ...]) -> Scaled:
    return Scaled(*(np.array(arrays).T.ravel() for arrays in zip(*parts, strict=True)))


def linear_graph(
    rows: Indices, columns: Indices, slopes: Vector, constants: Vector, size: int
) -> Graph:
    """Return the graph of linear rows in `size` variables, which are given entry by entry."""
    draft, count, kept = Draft(size), len(constants), slopes != 0
    owners = np.concatenate([rows[kept], np.arange(count)])
    terms = Scaled.joined(
        [Scaled(draft.leaves[columns[kept]], slopes[kept]), Scaled.numbers(constants)]
    )
    return draft.part(draft.add_up(Sums(owners, terms).take(owners.argsort(kind="stable")), count))
