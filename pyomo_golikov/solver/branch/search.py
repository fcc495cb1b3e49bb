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
from .subproblems import Subproblems
from .tree import Tree
from .turns import Part, Turns

MOSTLY_LINEAR = 0.25  # At most this share of such a model's variables lie in nonlinear terms.
IN_REACH = 0.5  # With a narrower relative gap than this, a proof may be in reach.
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
            if not (points.best or ledger.problem.conditions):
                root = solves.root  # It may name a conflict.
        except (Stop, KeyboardInterrupt) as ending:
            stop = Stop.status_of(ending)
            solves.keep_the_last_proposal()
        if solves.error and not (solves.has_values or stop or self._has_a_conflict_of_rows()):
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
        needs_a_root = ledger.may_relax(ledger.box) and not (
            solves.convex and _is_mostly_linear(problem)
        )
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
        masters, neighbours = (
            ByMasters(ledger, solves, regions, x),
            Neighbours(ledger, solves, dives),
        )
        first: list[Part] = [tree.step]
        later: list[Part] = [dives.start_again, dives.from_a_node]
        if solves.convex:
            first = [outer.step] + [dives.dive] * solves.has_a_root
            later = [tree.step, dives.step_aside, masters.choose_some]
        elif ledger.integers.any():
            first = [dives.dive, tree.step, outer.step]
            later += [masters.choose_some, masters.hold_factors, dives.step_aside]
        favoured: list[Part] = (
            [neighbours.step, dives.start_again] if ledger.problem.conditions else []
        )
        turns = Turns(ledger, favoured[: 1 if solves.convex else 2], first, later)
        while not (ledger.is_closed or outer.has_converged):
            if not (turns.has(tree.step) or (tree.stuck and turns.has(dives.start_again))):
                break
            # Trying each choice once is not enough if one has several optima, or a proof is in reach.
            goes_deeper = dives.optima or ledger.gap < IN_REACH * abs(ledger.points.value)
            choices = math.inf if goes_deeper else neighbours.choices
            has_neighbours = (
                ledger.points.best
                and turns.has(neighbours.step)
                and not neighbours.has_looked_around
            )
            if (
                turns.are_in_vain(choices)
                and not has_neighbours
                and (tree.stuck or not ledger.options.prove)
            ):
                if not self._must_try_every_choice():
                    return None if self._has_a_finding() else Status.STALLED
                tree.divides_only_integers = True
            turns.take([outer.step, tree.step] if outer.is_gaining else [tree.step, outer.step])
            outer.drop_a_refuted_bound()
            if ledger.points.best and (far := ledger.far) is not None:
                ledger.far, runaway = None, endless(ledger, solves, far)
                ledger.points.keep(runaway or ledger.points.best, [])
        return None

    def _must_try_every_choice(self) -> bool:
        """Return whether finitely many are left, in a model that is convex or has no point yet."""
        ledger = self._ledger
        widths = (ledger.implied.upper - ledger.implied.lower)[: len(ledger.integers)]
        are_finite = np.isfinite(widths[ledger.integers]).all() and ledger.frontier.with_choices
        return bool(are_finite and (self._solves.convex or not ledger.points.best))

    def _has_a_finding(self) -> bool:
        """Return whether there is a point, or reason to call the model locally infeasible."""
        if self._ledger.points.best or not self._ledger.frontier.with_choices:
            return True
        return (root := self._solves.root) is not None and root.status is Status.INFEASIBLE

    def _has_a_conflict_of_rows(self) -> bool:
        """Return whether the limits have ruled every point out, and not the domains of the terms alone."""
        ledger, rows = self._ledger, np.arange(self._ledger.problem.own_rows)
        return ledger.is_closed and bool(
            ledger.terms.narrowed(ledger.box, ledger.integers, ignored=rows)
        )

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


def _is_mostly_linear(problem: Problem) -> bool:
    """Return whether it has few nonlinear terms, each in one variable. Those need no root for tangents."""
    rows, columns = problem.functions.hessian_rows, problem.functions.hessian_columns
    return bool((rows == columns).all()) and len(rows) <= MOSTLY_LINEAR * len(problem.start)
