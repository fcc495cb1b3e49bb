"""The one queue of open nodes, which owns the bound of the search."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field
from typing import NamedTuple, NewType

from ...graph.propagation import Box
from ...linalg.vectors import Vector

# No point in the region that it belongs to has a lower objective. A plain float is only an estimate.
Proved = NewType("Proved", float)
NO_BOUND, NO_POINT = Proved(-math.inf), Proved(math.inf)

MOST_BYTES = 2e8  # Once the nodes fill so much, the search goes depth first, which adds hardly any.
NODE_BYTES = 500  # A node takes so much apart from its arrays.


class Division(NamedTuple):
    """The range to which a node confines one column of its parent's box."""

    column: int
    lower: float
    upper: float


@dataclass(order=True)
class Node:
    """Nodes sort by their bound, then by their estimate, and then with the shallowest first."""

    bound: Proved
    estimate: float
    depth: int
    outer: Box = field(compare=False)  # It shares this box and the point `z` with its sibling.
    z: Vector = field(compare=False)
    division: Division | None = field(compare=False, default=None)
    has_choices: bool = field(compare=False, default=True)  # Some integer may still be open in it.
    is_tight: bool = field(compare=False, default=False)  # Linear programmes can shrink it no more.

    @property
    def box(self) -> Box:
        box = Box(self.outer.lower.copy(), self.outer.upper.copy())
        if self.division:
            column, box.lower[column], box.upper[column] = self.division
        return box


class Frontier:
    """Every point lies in an open node or in a closed one, or it is worse than a known point."""

    def __init__(self) -> None:
        self._heap: list[Node] = []
        # These nodes go first, the last of them next. Each comes with the least bound up to its place.
        self._stack: list[tuple[Node, Proved]] = []
        self._in_hand: Proved = NO_BOUND  # This is the bound of the node that is being treated.
        self.closed: Proved = NO_POINT  # This is the least bound of the closed nodes.
        self.floor: Proved = NO_BOUND  # It has been proved for the whole model at once.
        self.with_choices = 0  # So many open nodes have choices.

    @property
    def lowest_open(self) -> Proved:
        first = self._heap[0].bound if self._heap else NO_POINT
        return min(first, self._stack[-1][1] if self._stack else NO_POINT)

    @property
    def bound(self) -> Proved:
        return max(self.floor, min(self.lowest_open, self._in_hand, self.closed))

    def select(self) -> Node:
        """Take out the next node. It counts as open until `replace` is called."""
        node = self._stack.pop()[0] if self._stack else heapq.heappop(self._heap)
        self._in_hand = node.bound
        self.with_choices -= node.has_choices
        return node

    def replace(self, children: list[Node], plunges: bool = False) -> None:
        """Put these nodes in the place of the last one. If the search `plunges`, the first is next."""
        for k, node in reversed(list(enumerate(children))):
            is_full = len(self._heap) * (NODE_BYTES + 3 * node.z.nbytes) > MOST_BYTES
            if is_full or (plunges and k == 0):
                below = self._stack[-1][1] if self._stack else NO_POINT
                self._stack.append((node, min(node.bound, below)))
            else:
                heapq.heappush(self._heap, node)
            self.with_choices += node.has_choices
        self._in_hand = NO_POINT

    def close(self, bound: Proved) -> None:
        """Close the last node, because it holds nothing worth finding or cannot be divided."""
        self.closed, self._in_hand = min(self.closed, bound), NO_POINT
