"""Searches a problem for its best point, and proves a bound on it.

    Try the user's own values, and solve the relaxation.
    Until the gap has closed, or nothing is left to try, or nothing has been gained for long:
        Give a turn to whichever part has had the least work for its gains.

The parts are the tree, the outer approximation of its root, and the heuristics. They share one `Ledger`.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ...linalg.vectors import Vector, clipped
from ...nlp.context import Confirm, Context, Effort
from ...nlp.problem import Problem
from ...nlp.result import Obstacle, Result, Searched
from ...nlp.status import Status, Stop
from ..prepared import Prepared
from .bounds.outer import OuterApproximation
from .frontier import NO_POINT
from .ledger import Ledger
from .points.heuristics import ByMasters, ByRelaxations, Regions
from .points.neighbours import Neighbours
from .points.rays import endless
from .points.subproblems import Subproblems
from .tree import Tree
from .turns import Part, Turns

NEIGHBOUR_WEIGHT = 6  # Trying the choices of the disjuncts in turn gets this much further weight.
NARROW = 1e-5  # A range below this share of its size has been divided down to a point.


class Search:
    def __init__(
        self,
        problem: Problem,
        context: Context,
        solver: Prepared,
        confirm: Confirm,
        is_complete: bool,
    ) -> None:
        self._ledger = Ledger(problem, context)
        self._solves = Subproblems(self._ledger, solver, confirm, is_complete)
        self._tree: Tree | None = None

    def run(self, first: Result | None) -> Searched:
        """Search. A continuous model comes with the result of its `first`, ordinary solve."""
        ledger, solves, points, stop = self._ledger, self._solves, self._ledger.points, None
        root = None
        try:
            if (x := self._begin(first)) is not None:
                self._tree = Tree(ledger, solves, x)
                outer = OuterApproximation(ledger, solves, x)
                with contextlib.closing(self._tree), contextlib.closing(outer):
                    stop = self._take_turns(self._tree, outer, x)
            solves.finish_the_best()
            root = (
                None if points.best or ledger.problem.conditions else solves.root
            )  # It may name a conflict.
        except (Stop, KeyboardInterrupt) as ending:
            stop = Stop.status_of(ending)
            solves.keep_the_last_proposal()
        if solves.error and not (solves.has_values or stop):
            raise solves.error
        ledger.show("end")
        proof = ledger.bound, ledger.is_closed, solves.convex is not None, self._obstacle()
        return Searched(points.found, stop, root, *proof, ledger.nodes, points.history)

    def _begin(self, first: Result | None) -> Vector | None:
        """Return the point at which the root is first relaxed, unless the search is over already."""
        ledger, solves, problem = self._ledger, self._solves, self._ledger.problem
        x = clipped(problem.start, problem.lower, problem.upper)
        implied, tick = ledger.propagated(ledger.box), ledger.context.budget.check_time
        if implied := implied and ledger.conditional.probed(implied, tick, solves.is_complete):
            ledger.box, ledger.implied = ledger.with_integers_of(implied, ledger.box), implied
        if first:
            solves.begin_with(first, ledger.context.observer.history)
        elif implied:
            solves.try_choice(x, "your values", effort=Effort.ONE_START)
        # The tangents of a convex term in one variable need no solution to tell where they belong.
        is_separable = (problem.functions.hessian_rows == problem.functions.hessian_columns).all()
        needs_a_root = ledger.may_relax(ledger.box) and not (solves.convex and is_separable)
        root = solves.root if needs_a_root and implied and not ledger.is_closed else None
        if not implied or (root and root.conflict.proof):
            ledger.frontier.floor = NO_POINT
        if ledger.is_closed:
            return None
        best = ledger.points.best
        return root.x if root and root.status is not Status.UNBOUNDED else best.x if best else x

    def _take_turns(self, tree: Tree, outer: OuterApproximation, x: Vector) -> Status | None:
        """Search until the end. Return a status if it is given up without a point or a finding."""
        ledger, solves, regions = self._ledger, self._solves, Regions(self._ledger)
        dives = ByRelaxations(ledger, solves, regions, lambda: tree.last)
        masters = ByMasters(ledger, solves, regions, x)
        first: list[Part] = [tree.step]
        later: list[Part] = [dives.start_again, dives.from_a_node]
        if solves.convex:
            first, later = [outer.step], [tree.step, dives.step_aside, masters.choose_some]
            first += [dives.dive] * solves.has_a_root
        elif ledger.integers.any():
            first = [dives.dive, tree.step, outer.step]
            later += [masters.choose_some, masters.hold_factors, dives.step_aside]
        neighbours = Neighbours(ledger, solves, dives) if ledger.problem.conditions else None
        if neighbours:
            first.insert(0, neighbours.step)
        turns = Turns(ledger, first, later, solves.convex is not None)
        if neighbours:
            turns.favour(neighbours.step, NEIGHBOUR_WEIGHT)
        while not (ledger.is_closed or outer.has_converged):
            if not (turns.has(tree.step) or (tree.stuck and turns.has(dives.start_again))):
                break
            tried = neighbours.tried if neighbours and not turns.has(neighbours.step) else math.inf
            if turns.are_in_vain(tried) and self._may_give_up(tree):
                has_conflict = (
                    not ledger.points.best
                    and solves.root
                    and solves.root.status is Status.INFEASIBLE
                )
                has_a_finding = (
                    ledger.points.best or has_conflict or not ledger.frontier.with_choices
                )
                return None if has_a_finding else Status.STALLED
            turns.take([outer.step, tree.step] if outer.is_gaining else [tree.step, outer.step])
            if ledger.points.best and (far := ledger.far) is not None:
                ledger.far, runaway = None, endless(ledger, solves, far)
                ledger.points.keep(runaway or ledger.points.best, [])
        return None

    def _may_give_up(self, tree: Tree) -> bool:
        """Return whether the search may end with the gap still open."""
        ledger = self._ledger
        if ledger.options.prove and not tree.stuck:
            return False
        # Finitely many choices are all tried before a model is given up, or a convex one called solved.
        widths = (ledger.implied.upper - ledger.implied.lower)[: len(ledger.integers)]
        are_finite = np.isfinite(widths[ledger.integers]).all() and ledger.frontier.with_choices
        return not (are_finite and (self._solves.convex or not ledger.points.best))

    def _obstacle(self) -> Obstacle:
        """Return what may stand in the way of a proof."""
        ledger, terms, n = self._ledger, self._ledger.terms, len(self._ledger.integers)
        is_loose = np.isinf(ledger.implied.upper - ledger.implied.lower)
        loose = np.flatnonzero((terms.below(terms.arguments & is_loose) & is_loose)[:n])
        if not (stuck := self._tree and self._tree.stuck):
            return Obstacle(loose, loose[:0], np.zeros(n))
        is_divided = (stuck.upper - stuck.lower)[:n] < NARROW * np.maximum(
            ledger.sizes, np.abs(stuck.lower[:n])
        )
        is_divided &= terms.below(terms.arguments)[:n] & (ledger.box.lower < ledger.box.upper)
        return Obstacle(loose, np.flatnonzero(is_divided), stuck.lower[:n])
