"""Nonlinear branch and bound, for models that are not known to be convex.

A node's relaxation is only solved locally, so its value is no bound. A node that it would prune is
therefore not dropped but shelved, and is looked at again once no other node is open.
"""

from __future__ import annotations

import heapq
import math

import numpy as np

from ...graph.propagation import WHOLE, Box
from ...linalg.vectors import Vector, clipped
from ...nlp.context import Effort
from ...nlp.result import Result
from ...nlp.status import Status
from .ledger import Ledger
from .nodes import Node, branches

MOST_SHELVED = 2000  # Once a point is known, only so many shelved nodes are kept.
WIDE = 1e9  # A wider range of an integer counts as this wide.
FEW_CHOICES = 16  # A shelved node with at most so many choices has them tried one by one.
LEAST_COST = 1e-6  # This keeps the product of two pseudo-costs from being 0.


class PseudoCosts:
    """By direction and variable, the mean rise of the objective for a move of 1 (Bénichou, 1971)."""

    def __init__(self, count: int) -> None:
        self._sums, self._counts = np.zeros((2, 2, count))

    def learn(self, column: int, move: float, rise: float) -> None:
        if abs(move) > WHOLE and math.isfinite(rise):
            self._sums[int(move > 0), column] += max(rise, 0.0) / abs(move)
            self._counts[int(move > 0), column] += 1

    def scores(self, x: Vector) -> Vector:
        """Return by variable the product of the rises that are expected in its two branches."""
        mean = self._sums.sum() / max(1.0, self._counts.sum()) or 1.0
        costs = np.where(self._counts, self._sums / self._counts, mean) / mean
        moves = np.array([x - np.floor(x), np.ceil(x) - x])
        return np.asarray(np.maximum(costs * moves, LEAST_COST * moves).prod(axis=0))


class Tree:
    def __init__(self, ledger: Ledger, x: Vector, relaxation: Result | None) -> None:
        """Plant the root at x, with the relaxation from there unless it cannot be relaxed."""
        self._ledger = ledger
        self._open: list[Node] = []
        self._shelf: list[Node] = []
        self._next: Node | None = None  # The search plunges into this child.
        self._costs = PseudoCosts(len(ledger.integers))
        self.is_refuted = True  # So far every node that was closed is proved to be infeasible.
        root = Node.of(ledger.box, ledger.box, -math.inf, 0, x)
        if relaxation:
            self._settle(root, ledger.box, relaxation)
        else:
            self._open.append(root)

    @property
    def is_open(self) -> bool:
        """Whether any node is left that the local results have not pruned."""
        return bool(self._next or self._open)

    @property
    def is_exhausted(self) -> bool:
        return not (self.is_open or self._shelf)

    def step(self) -> bool:
        """Visit one node: a child of the last if there is one, and else that with the least bound."""
        ledger = self._ledger
        if self.is_exhausted:
            return False
        ledger.count_node()
        if not self.is_open:
            self._look_again(heapq.heappop(self._shelf))
            return True
        node, self._next = self._next or heapq.heappop(self._open), None
        if node.bound >= ledger.cutoff:
            self._shelve(node)
        elif (box := self._undecided(node, Effort.ONE_RUN)) and not self._is_unrelaxable(node, box):
            found = ledger.relaxation(box, node.near)
            if found.status.solved and node.branched is not None:
                move = (found.x - node.x)[node.branched]
                self._costs.learn(node.branched, move, ledger.objective(found) - node.bound)
            self._settle(node, box, found)
        return True

    def _undecided(self, node: Node, effort: Effort) -> Box | None:
        """Return the node's narrowed box if a choice is left in it. Otherwise try that choice."""
        ledger = self._ledger
        box = ledger.narrowed(node.box(ledger.box))
        if not (box and ledger.is_decided(box)):
            return box
        x, near = clipped(node.x, *box), node.near if isinstance(node.near, Result) else None
        if ledger.is_settled(x):
            return None
        found = ledger.try_choice(x, "tree", near, effort)
        if found and not ledger.is_settled(x):
            if effort is Effort.ALL:
                self.is_refuted = False
            else:  # One run from one start is too little to give a choice up.
                self._shelve(node)
        return None

    def _is_unrelaxable(self, node: Node, box: Box) -> bool:
        """Branch without a relaxation if an integer is open that must never be fractional."""
        held = self._ledger.problem.never_relaxed
        if held is None or not len(columns := np.flatnonzero(held & (box.lower < box.upper))):
            return False
        first, *others = self._children(node, box, int(columns[0]), node.bound, node.near)
        self._next = first
        for other in others:
            self._shelve(other)
        return True

    def _settle(self, node: Node, box: Box, found: Result) -> None:
        """Branch on a node whose relaxation has given this result, or shelve it."""
        ledger, is_solved = self._ledger, found.status.solved
        if found.conflict.proof:
            return
        if found.status is Status.UNBOUNDED:
            ledger.far = found.x
            self._shelve(Node.of(ledger.box, box, -math.inf, node.height, node.x))
            return
        value = ledger.objective(found) if is_solved else math.inf
        is_fractional = ledger.fractions(found.x) > WHOLE
        if is_solved and value < ledger.cutoff and not is_fractional.any():
            ledger.try_choice(found.x, "tree", found)
            is_fractional = ledger.open_in(box)  # A big M may have cheated.
        if value >= ledger.cutoff or not is_fractional.any():
            self._shelve(Node.of(ledger.box, box, value, node.height, found.x))
            return
        column = int(np.argmax(np.where(is_fractional, self._costs.scores(found.x), -1.0)))
        self._next, *others = self._children(node, box, column, value, found)
        for other in others:
            heapq.heappush(self._open, other)

    def _children(
        self, node: Node, box: Box, column: int, bound: float, near: Result | Vector
    ) -> list[Node]:
        x = near.x if isinstance(near, Result) else near
        parts = branches(box, column, x[column])
        return [
            Node.of(self._ledger.box, part, bound, node.height - 1, near, column) for part in parts
        ]

    def _shelve(self, node: Node) -> None:
        node.near = node.x
        heapq.heappush(self._shelf, node)
        if len(self._shelf) > 2 * MOST_SHELVED and self._ledger.best:
            self._shelf = heapq.nsmallest(MOST_SHELVED, self._shelf)

    def _look_again(self, node: Node) -> None:
        """Divide a shelved node. Its parts are relaxed from another point, unless they are small."""
        ledger = self._ledger
        if not (box := self._undecided(node, Effort.ALL)) or self._is_unrelaxable(node, box):
            return
        widths = np.where(ledger.integers, box.upper - box.lower, 0.0)
        widest = np.minimum(widths, WIDE) * (1 + ledger.random.random(len(widths)))
        lower, upper = box.near(node.x)
        x = np.where(ledger.integers, ledger.random.uniform(lower, upper), node.x)
        is_small = np.prod(widths + 1) <= FEW_CHOICES
        bound, queue = (node.bound, self._shelf) if is_small else (-math.inf, self._open)
        for child in self._children(node, box, int(np.argmax(widest)), bound, x):
            heapq.heappush(queue, child)
