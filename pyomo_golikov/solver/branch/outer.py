"""Outer approximation for convex models (Duran and Grossmann, 1986; Fletcher and Leyffer, 1994).

The master has the tangents of the convex terms in their place, so its optimum is a lower bound. Its
integers are tried on the model itself, and both points give new tangents, until the gap has closed.
"""

from __future__ import annotations

import heapq
import math

import numpy as np

from ...graph.propagation import WHOLE, Box
from ...linalg.vectors import Vector, clipped, largest
from ...nlp.context import Effort
from ...nlp.problem import Problem
from ...nlp.result import Result
from ...nlp.verdict.convex import bound_of
from .cuts import Cuts, named_terms, sizes_at
from .ledger import Ledger
from .master import Answer, Master
from .nodes import Node, branches

LINEAR_ROUNDS = 10  # So many masters with relaxed integers come first, since they cost little.
FIRST_GAP = 0.1  # The first masters are only solved to this relative gap.
GAP_FALL = 0.1  # Later ones are solved to this share of the gap that is left.
LAST_GAP = 0.5  # The last are solved to this share of `rel_gap`.
MOST_IDLE = 5  # So many masters in a row may give nothing but new cuts.
MOST_TRIED = 3  # So many points of each master are tried on the model.
# Tangents and solutions give the objective to this share of its terms that are not whole.
RESOLUTION = 1e-6
HEADROOM = 100.0  # A master may exceed the best point by so many times that.
MASTER_SHARE = 0.6  # A master gets this share of the time that is left.


class OuterApproximation:
    """There is only one open node, unless the master's tolerances have called for branching."""

    def __init__(self, ledger: Ledger, convex: Problem, root: Result) -> None:
        """Set up the master. `convex` is the ledger's problem or a relaxation, and `root` is its result."""
        self._ledger, self._convex, self._root = ledger, convex, root
        self._gap, self._idle = FIRST_GAP, 0
        self._closed = math.inf  # This is the least bound of the nodes without a choice.
        self._known: Result | None = None  # The master has the tangents of this best point.
        self._proposed_for: Result | None = None  # A master with all rows has tried to beat this.
        self._refuted_by: Result | None = None
        bound = bound_of(convex, root, ledger.options) if root.status.solved else -math.inf
        ledger.bound = self._floor = bound
        self._open = [Node.of(ledger.box, ledger.box, bound, 0, root)]
        self._terms, bends = terms, _ = named_terms(convex, factored=False)
        if not (box := terms.narrowed(ledger.box, ledger.integers)):
            ledger.bound, self._open = math.inf, []
            return
        z = terms.extended(root.x)
        self._cuts = Cuts(terms, bends, ledger.integers, box)
        self._master = Master(
            ledger, terms, box, sizes_at(ledger.sizes, ledger.integers, terms, z, box)
        )
        for rows in [self._cuts.tangents(z), *self._cuts.spread(z, self._master.sizes)]:
            self._master.add(rows)
        # Without this limit, rounding in the tangents could let the master fall for ever.
        self._master.confine_objective(bound, math.inf)
        for _ in range(LINEAR_ROUNDS):
            if not sum(map(self._cut_off, self._master.solve(ledger.box, is_relaxed=True).points)):
                break

    def is_over(self) -> bool:
        """Return whether no node is left that could hold a better point."""
        ledger = self._ledger
        # The proof begins again, with the better scales that this point gives.
        if self._is_refuted():
            self._open = [Node.of(ledger.box, ledger.box, -math.inf, 0, self._root)]
            ledger.bound, self._floor, self._closed = -math.inf, -math.inf, math.inf
            self._refuted_by = ledger.best
        return not self._open or self._open[0].bound >= ledger.cutoff

    def _is_refuted(self) -> bool:
        """Return whether the best point clearly beats the bound of the masters."""
        ledger = self._ledger
        if not (ledger.best and ledger.best is not self._refuted_by and self._open):
            return False
        node = self._open[0]
        is_inside = (ledger.best.x == clipped(ledger.best.x, *node.box(ledger.box))).all()
        return bool(is_inside and node.bound > self._ceiling())

    def _ceiling(self) -> float:
        """Return a value that the master's objective cannot exceed at the best point."""
        ledger = self._ledger
        if not ledger.best:
            return math.inf
        value = ledger.objective(ledger.best)
        return value + max(value - ledger.cutoff, HEADROOM * self._resolution())

    def step(self) -> bool:
        """Solve the master of the node with the least bound, and learn from it."""
        ledger, node = self._ledger, self._open[0]
        ledger.count_node()
        answer = self._solved_master(box := node.box(ledger.box))
        before, bound = node.bound, max(node.bound, answer.bound)
        heapq.heappop(self._open)
        self._update_bound(bound)
        z = answer.points[0] if answer.points else self._terms.extended(self._root.x)
        if self._is_worth_another_master(answer, before) or bound >= ledger.cutoff:
            parts, height = [box], node.height
        elif ledger.best and bound + 2 * answer.rounding >= ledger.cutoff - self._resolution():
            # What is left of the gap is too small to close. It stays open, and is reported.
            parts, height, self._closed = [], node.height, min(self._closed, bound)
        else:
            # A huge M has let the master cheat, or a term has no tangent where one is needed.
            # Branching removes both causes.
            parts, height = self._divided(box, z), node.height - 1
            if ledger.is_decided(box):
                self._closed = min(self._closed, max(bound, self._bound_of_leaf(box)))
        for part in parts:
            heapq.heappush(
                self._open, Node.of(ledger.box, part, bound, height, z[: len(box.lower)])
            )
        self._update_bound()
        return True

    def _resolution(self) -> float:
        """Return how well the tangents and the solutions can tell objectives near the best apart."""
        ledger = self._ledger
        assert ledger.best
        terms = np.abs(self._master.costs * np.nan_to_num(self._terms.extended(ledger.best.x)))
        terms[: len(ledger.integers)] *= ~ledger.integers
        return RESOLUTION * max(float(terms.sum()), ledger.least_step)

    def _update_bound(self, in_hand: float = math.inf) -> None:
        first = self._open[0].bound if self._open else math.inf
        self._ledger.bound = min(first, self._closed, in_hand)

    def _is_worth_another_master(self, answer: Answer, bound_before: float) -> bool:
        """Learn from the answer, and return whether the next master can be expected to do better."""
        ledger, last_gap = self._ledger, LAST_GAP * self._ledger.options.rel_gap
        is_new, is_cut = self._learn_from(answer)
        has_risen = answer.bound > bound_before + GAP_FALL * last_gap * abs(answer.bound)
        self._idle = 0 if is_new or has_risen or not answer.is_complete else self._idle + 1
        if (
            answer.points
            and largest(ledger.fractions(answer.points[0][: len(ledger.integers)])) > WHOLE
        ):
            return False
        if self._idle <= is_cut * MOST_IDLE:
            return True
        was_rough, self._gap = self._gap > last_gap, last_gap
        return was_rough

    def _solved_master(self, box: Box) -> Answer:
        ledger, best, start, ceiling = self._ledger, self._ledger.best, None, self._ceiling()
        if best:
            left = (ledger.objective(best) - ledger.bound) / (abs(ledger.objective(best)) or 1.0)
            self._gap = max(min(self._gap, GAP_FALL * left), LAST_GAP * ledger.options.rel_gap)
            start = self._terms.extended(best.x)
            if best is not self._known:
                self._master.add(self._cuts.tangents(start))
                self._known = best
            # From this limit follow bounds that the model lacks, which shrink a huge M or price.
            self._master.confine_objective(self._floor, ceiling)
        nodes = ledger.options.max_nodes - ledger.nodes + 1
        answer = self._master.solve(
            box, self._gap, is_proof=True, nodes=nodes, share=MASTER_SHARE, start=start
        )
        ledger.nodes += max(0, answer.nodes - 1)
        if answer.is_loosened and self._proposed_for is not (best or self._root):
            # The points of such a master are poor. With all rows it proves nothing, but proposes well.
            self._proposed_for = best or self._root
            self._learn_from(
                self._master.solve(box, self._gap, nodes=nodes, share=MASTER_SHARE / 2)
            )
        if best and (best.x == clipped(best.x, *box)).all() and answer.bound > ceiling:
            return answer._replace(bound=-math.inf)  # A known point refutes that bound.
        return answer

    def _learn_from(self, answer: Answer) -> tuple[bool, bool]:
        """Cut off the master's points and try their integers.

        Return whether any of those choices was new, and whether any cut was.
        """
        ledger, n = self._ledger, len(self._ledger.integers)
        is_new, is_cut = False, sum(map(self._cut_off, answer.points)) > 0
        for z in answer.points[:MOST_TRIED]:
            if ledger.is_new(z[:n]) and (found := ledger.try_choice(z[:n], "master")):
                self._master.add(self._cuts.tangents(self._terms.extended(found.x)))
                self._known, is_new = found if found is ledger.best else self._known, True
        return is_new, is_cut

    def _cut_off(self, z: Vector) -> int:
        return self._master.add(self._cuts.tangents(z, self._master.sizes))

    def _divided(self, box: Box, z: Vector) -> list[Box]:
        """Branch on the integer whose rounding moves the rows most, or that has hidden a row."""
        ledger, is_open = self._ledger, self._ledger.open_in(box)
        if not is_open.any():
            return []
        scores = ledger.fractions(z[: len(is_open)]) + self._master.blame(z, is_open)
        column = int(np.argmax(np.where(is_open, scores, -1.0)))
        parts = map(ledger.narrowed, branches(box, column, z[column]))
        return [part for part in parts if part]

    def _bound_of_leaf(self, box: Box) -> float:
        """Return what the solve with these integers proves."""
        ledger = self._ledger
        x = np.where(ledger.integers, box.lower, self._root.x)
        if not ledger.is_settled(x):
            ledger.try_choice(x, "branching", effort=Effort.ALL)
        # Its only point has been tried, and is kept if it is good.
        if (box.lower == box.upper).all():
            return math.inf
        found = ledger.relaxation(box, x, self._convex, exact=True)
        if found.status.solved:
            return bound_of(self._convex.with_bounds(*box), found, ledger.options)
        return math.inf if found.conflict.proof else -math.inf
