"""Spatial branch and bound: select, tighten, bound, look for points, branch."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...graph.propagation import ROUNDS, WHOLE, Box
from ...linalg.vectors import Vector, clipped, largest
from ...nlp.feasibility import holds
from ...nlp.status import Status
from .bounds.relaxation import Relaxation, Relaxed
from .branching import Branching
from .frontier import NO_BOUND, NO_POINT, Division, Node
from .ledger import Ledger
from .subproblems import Subproblems

ROOT_CUTS, NODE_CUTS = 25, 3  # The root and any other node get so many rounds of cuts.
NODE_ROUNDS = 2  # Below the root, propagation gets so many rounds.
TIGHTENED_EVERY = 6  # At every so many levels, linear programmes tighten the bounds.
TIGHTENING_WORK = 300.0  # They may take as long as so many small Newton steps at a time.
TIGHTENING_SHARE = 0.25  # Below the root, they get at most this share of the tree's work.
UNBLAMED = 1e-6  # This blame puts the arguments of the terms that are met last in that order.
# A node is bounded again if the arguments to blame have lost this share of their ranges.
SHRUNK = 0.1
LOCAL_SHARE = 0.25  # Local solves from its points get at most this share of the tree's work.
NEARLY_FEASIBLE = 1e-4  # A point that meets the rows to this share is worth a local solve.
PLUNGE_GAP = 0.5  # The search stays with a child whose bound has used up less of the gap than this.
LONGEST_PLUNGE = 100  # After so many children in a row, it returns to the least bound.


class Tree:
    def __init__(self, ledger: Ledger, solves: Subproblems, x: Vector) -> None:
        self._ledger, self._solves, self._n = ledger, solves, len(x)
        z = np.nan_to_num(ledger.terms.extended(x), posinf=0.0, neginf=0.0)
        self._relaxation = Relaxation(ledger, z)
        self._branching = Branching(ledger, self._relaxation.sizes)
        self._is_complete = solves.is_complete and not len(ledger.terms.unknown)
        self._plunge = 0
        self.divides_only_integers = False  # Each choice then only gets a local solve.
        self._work = dict.fromkeys(("all", "tightening", "local"), 0.0)
        self.last: tuple[Box, Vector] = ledger.implied, z  # This is the last box with its point.
        self._lowest_closed = ledger.implied
        ledger.frontier.replace([Node(NO_BOUND, 0.0, 0, ledger.implied, z)])

    def close(self) -> None:
        self._relaxation.close()

    @property
    def stuck(self) -> Box | None:
        """The box of a node that could not be divided, if that keeps the gap open."""
        points, closed = self._ledger.points, self._ledger.frontier.closed
        return (
            self._lowest_closed
            if closed < min(points.cutoff, points.value - points.resolution)
            else None
        )

    def step(self) -> bool:
        """Treat one node, and return whether any is left that could hold a better point."""
        ledger, frontier, before = self._ledger, self._ledger.frontier, self._ledger.work
        ledger.count_node()
        node = frontier.select()
        if node.bound < ledger.points.cutoff:
            node, relaxed = self._bounded(node)
        if node.bound < ledger.points.cutoff:
            self._look_for_points(node)
        if node.bound >= ledger.points.cutoff:
            frontier.close(node.bound)
        elif again := self._tightened(node, relaxed):
            frontier.replace([again], plunges=True)
        else:
            self._branch(node, relaxed)
        self._work["all"] += ledger.work - before
        return frontier.lowest_open < ledger.points.cutoff

    def _bounded(self, node: Node) -> tuple[Node, Relaxed]:
        """Return the node with its own box, bound and point, and the result of its relaxation."""
        ledger, box, is_root = self._ledger, node.box, node.depth == 0
        most = ledger.points.ceiling if is_root else ledger.points.value
        if not (narrowed := ledger.propagated(box, most, ROUNDS if is_root else NODE_ROUNDS)):
            self._branching.learn(node, empty := replace(node, bound=NO_POINT))
            return empty, Relaxed(NO_POINT, None, box, box.lower)
        relaxed = self._relaxation.solve(
            narrowed, node.z, most, ROOT_CUTS if is_root else NODE_CUTS
        )
        z = clipped(node.z, *narrowed) if relaxed.z is None else relaxed.z
        new = replace(
            node, bound=max(node.bound, relaxed.bound), outer=relaxed.box, z=z, division=None
        )
        if new.bound == NO_BOUND and not ledger.is_decided(narrowed):
            new = self._estimated(new)
        self._branching.learn(node, new)
        if is_root:
            ledger.implied = relaxed.box
        return new, relaxed

    def _estimated(self, node: Node) -> Node:
        """Let a local solve of the relaxation guide a node that has no bound. That proves nothing."""
        if not (ledger := self._ledger).may_relax(node.outer):
            return node
        found = self._solves.relaxation(
            ledger.with_integers_of(node.outer, ledger.box), node.z[: self._n]
        )
        if not found.status.solved:
            return replace(
                node, estimate=-math.inf if found.status is Status.UNBOUNDED else math.inf
            )
        z = np.concatenate([found.x, node.z[self._n :]])
        return replace(node, estimate=ledger.points.objective(found), z=z)

    def _look_for_points(self, node: Node) -> None:
        """Solve locally from the node's point, if its integers are a new choice or it is nearly feasible."""
        ledger, solves, x, before = self._ledger, self._solves, node.z[: self._n], self._ledger.work
        self.last, cutoff = (node.outer, node.z), ledger.points.cutoff
        if largest(ledger.fractions(x)) > WHOLE or not self._may_spend("local", LOCAL_SHARE):
            return
        at_x = ledger.problem.functions.at(x)
        is_good = ledger.problem.sense * at_x.values[0] < cutoff
        are_met = holds(ledger.problem, at_x, NEARLY_FEASIBLE)
        if conditions := ledger.problem.conditions:
            are_met[np.flatnonzero(~conditions.rows_in(Box(np.round(x), np.round(x))))] = True
        is_good = is_good and are_met.all()
        if is_good or solves.is_new(x) or node.depth == 0:
            solves.try_choice(x, "tree")
        if is_good and ledger.points.cutoff == cutoff:  # That solve may have left a narrow well.
            own = Box(node.outer.lower[: self._n], node.outer.upper[: self._n])
            found = solves.relaxation(own.fixing(ledger.integers, np.round(x)), x)
            if found.status.solved and ledger.points.objective(found) < cutoff:
                solves.try_choice(found.x, "tree", found)
        self._work["local"] += ledger.work - before

    def _may_spend(self, purpose: str, share: float) -> bool:
        return self._work[purpose] <= share * self._work["all"]

    def _tightened(self, node: Node, relaxed: Relaxed) -> Node | None:
        """Return the node within the bounds that linear programmes give, if those are much tighter."""
        ledger, box, before = self._ledger, node.outer, self._ledger.work
        is_due = node.depth % TIGHTENED_EVERY == 0 and not node.is_tight and not self._solves.convex
        if not (is_due and (node.depth == 0 or self._may_spend("tightening", TIGHTENING_SHARE))):
            return None
        blame = self._branching.blame(
            box, relaxed.misses + UNBLAMED * ledger.terms.functions.nonlinear
        )
        blame *= ~(ledger.terms.integers(ledger.integers) & (box.upper - box.lower <= 1))
        if not blame.any():
            return None
        columns = np.argsort(-blame)[: np.count_nonzero(blame)]
        tighter = self._relaxation.tightened(relaxed, columns, TIGHTENING_WORK / ledger.step_cost)
        self._work["tightening"] += ledger.work - before
        if not tighter:
            return replace(node, bound=NO_POINT)
        left = np.nan_to_num((tighter.upper - tighter.lower) / (box.upper - box.lower), nan=1.0)
        return replace(node, outer=tighter, is_tight=blame @ (1 - left) < SHRUNK * blame.sum())

    def _branch(self, node: Node, relaxed: Relaxed) -> None:
        ledger, frontier, points = self._ledger, self._ledger.frontier, self._ledger.points
        box, has_choices = node.outer, not ledger.is_decided(node.outer)
        if not has_choices and (self._solves.convex or not self._is_complete):
            node = self._with_its_choice_solved(node)
        if not (divisions := self._divisions(node, relaxed)):
            node = node if has_choices else self._with_its_choice_solved(node)
            self._lowest_closed = box if node.bound < frontier.closed else self._lowest_closed
            frontier.close(node.bound)
            return
        column = divisions[0].column
        is_choice = column < self._n and ledger.integers[column]
        # Where nothing is proved, the open choices go before the ranges of continuous variables.
        estimate = node.estimate if has_choices or node.bound > NO_BOUND else math.inf
        child = Node(node.bound, estimate, node.depth + 1, box, node.z, None, has_choices)
        lowest = min(frontier.lowest_open, node.bound)
        is_promising = not node.bound > lowest + PLUNGE_GAP * (points.cutoff - lowest)
        plunges = is_choice and is_promising and estimate < points.cutoff
        # That soon shows if there is no bound.
        plunges |= node.bound == NO_BOUND and not has_choices
        self._plunge = (self._plunge + 1) * plunges % LONGEST_PLUNGE
        frontier.replace([replace(child, division=one) for one in divisions], self._plunge > 0)

    def _with_its_choice_solved(self, node: Node) -> Node:
        x = clipped(node.z, *node.outer)[: self._n]
        return replace(node, bound=max(node.bound, self._solves.bound_of_choice(x, "tree")))

    def _divisions(self, node: Node, relaxed: Relaxed) -> list[Division]:
        """Return the parts of a node, or none if dividing it could not raise its bound."""
        branching, points, box, z = self._branching, self._ledger.points, node.outer, node.z
        if node.bound >= points.cutoff:
            return []
        if parts := branching.by_a_fraction(box, z):
            return parts
        if self.divides_only_integers:
            return branching.by_an_integer(box, z)
        if node.bound >= points.value - points.resolution and self._ledger.is_decided(box):
            return []
        parts = branching.by_a_miss(box, z, relaxed.misses) if node.bound > NO_BOUND else []
        parts = parts or branching.by_an_integer(box, z)
        return parts or (branching.by_width(box, z) if self._is_complete else [])
