"""Searches a problem for its best point, and proves a bound on it.

    Try the user's own values, and solve the relaxation.
    Until the gap has closed, or nothing is left to try, or nothing has been gained for long:
        Give a turn to whichever part has had the least work for its gains.

The parts are the tree, the outer approximation of its root, and the heuristics. They share one `Ledger`.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ...linalg.vectors import Vector, clipped
from ...nlp.context import Confirm, Context, Effort
from ...nlp.problem import Problem
from ...nlp.result import Obstacle, Result, Searched
from ...nlp.status import Status, Stop
from ...nlp.verdict.convex import convex_relaxation
from ..prepared import Prepared
from .bounds.outer import OuterApproximation
from .frontier import NO_BOUND, NO_POINT
from .ledger import Ledger
from .points.heuristics import ByMasters, ByRelaxations, Regions
from .points.rays import endless
from .points.subproblems import Subproblems
from .tree import Tree

# A search may end once it has done the work of so many Newton steps without a gain, times the option
# `starts`. That takes about two seconds on a small model.
PATIENCE = 3000
INTEGER_PATIENCE = 150  # Each integer adds so much to that.
GAP_GAIN = 0.05  # It is a gain if the gap loses this share.
CHOOSE_ALL = 1
LEAST_WEIGHT, MOST_WEIGHT = 2.0, 30.0  # A part that proves gets so many times the work of a heuristic.
BEHIND = 0.3  # One whose bound is behind that of the other gets this share of that.
TREE_WEIGHT = 4.0  # The tree gets so many times the work of a heuristic.
OUTER_WEIGHT = 10.0  # So does the outer approximation of a convex model.
HEAD_START = 50.0  # A part that proves has this much work, for each unit of weight, before any other.

Part = Callable[[], bool]  # It takes one turn, and returns False if it has nothing more to offer.


class Search:
    """A problem `is_complete` if its rows say all that a point must meet, which complementarity does not."""

    def __init__(
        self, problem: Problem, context: Context, solver: Prepared, confirm: Confirm, is_complete: bool
    ) -> None:
        self._ledger, self._is_complete = Ledger(problem, context), is_complete
        may_be_convex = is_complete and problem.never_relaxed is None
        convex = convex_relaxation(problem) if may_be_convex else None
        self._solves = Subproblems(self._ledger, solver, confirm, convex)
        self._root: Result | None = None
        self._tree: Tree | None = None
        self._last_gain, self._last_gap = 0.0, math.inf  # These are the work and the gap at that time.

    def run(self, first: Result | None) -> Searched:
        """Search. A continuous model comes with the result of its `first`, ordinary solve."""
        ledger, solves, points, stop = self._ledger, self._solves, self._ledger.points, None
        try:
            if (x := self._begin(first)) is not None:
                self._tree = Tree(ledger, solves, x, self._is_complete)
                with contextlib.closing(self._tree):
                    stop = self._take_turns(self._tree, x)
            solves.finish_the_best()
        except (Stop, KeyboardInterrupt) as ending:
            stop = Stop.status_of(ending)
            solves.keep_the_last_proposal()
        if solves.error and not (solves.has_values or stop):
            raise solves.error
        ledger.show("end")
        proof = ledger.bound, ledger.is_closed, solves.convex is not None, self._obstacle()
        return Searched(points.found, stop, self._root, *proof, ledger.nodes, points.history)

    def _begin(self, first: Result | None) -> Vector | None:
        """Return the point at which the root is first relaxed, unless the search is over already."""
        ledger, solves, problem = self._ledger, self._solves, self._ledger.problem
        x = clipped(problem.start, problem.lower, problem.upper)
        if implied := ledger.propagated(ledger.box):
            ledger.box, ledger.implied = ledger.with_integers_of(implied, ledger.box), implied
        if first:
            solves.begin_with(first, ledger.context.observer.history)
        elif implied:
            solves.try_choice(x, "your values", effort=Effort.ONE_START)
        self._root = root = None if ledger.is_closed else solves.root
        if not implied or (root and root.conflict.proof):
            ledger.frontier.floor = NO_POINT
        if ledger.is_closed:
            return None
        return root.x if root and root.status is not Status.UNBOUNDED else x

    def _take_turns(self, tree: Tree, x: Vector) -> Status | None:
        """Share the work out by weights. Each better point adds 1 to the weight of its finder."""
        ledger, solves, regions = self._ledger, self._solves, Regions(self._ledger)
        dives = ByRelaxations(ledger, solves, regions, lambda: tree.last)
        outer, masters = OuterApproximation(ledger, solves, x), ByMasters(ledger, solves, regions, x)
        heuristics: list[Part] = [dives.start_again, dives.from_a_node]
        provers: list[Part] = [tree.step]
        if solves.convex:
            provers, heuristics = [outer.step, tree.step], [dives.dive, dives.step_aside]
        elif ledger.integers.any():
            provers.append(outer.step)
            heuristics += [dives.dive, masters.choose_some, masters.hold_factors, dives.step_aside]
            heuristics += [masters.choose_all] * CHOOSE_ALL
        work = dict.fromkeys(provers, 0.0) | dict.fromkeys(heuristics, HEAD_START)
        finds = dict.fromkeys(work, 0)
        while not ledger.is_closed and not outer.has_converged:
            if tree.step not in work and (dives.start_again not in work or not self._is_stuck()):
                break
            if self._has_lost_patience():
                is_local = not ledger.frontier.with_choices or (self._root and self._root.status is Status.INFEASIBLE)
                return None if ledger.points.best or is_local else Status.STALLED
            weights = dict(zip((tree.step, outer.step), self._weights(), strict=True))
            part = min(work, key=lambda part: work[part] / (weights.get(part, 1.0) + finds[part]))
            before, cutoff = ledger.work, ledger.points.cutoff
            ledger.context.budget.check_time()
            goes_on = part()
            work[part] += 1 + ledger.work - before
            finds[part] += self._has_gained(cutoff)
            if not goes_on:
                del work[part]
        return None

    def _weights(self) -> tuple[float, float]:
        """Return those of the tree and of the outer approximation, beside 1 for a heuristic.

        A heuristic can gain no more than the gap, so the narrower that is, the more goes into the proof.
        """
        ledger, value = self._ledger, self._ledger.points.value
        if self._solves.convex:
            return 1.0, OUTER_WEIGHT
        gap = (value - ledger.bound) / abs(value) if 0 < abs(value) < math.inf else math.inf
        weight = max(min(1 / gap, MOST_WEIGHT), LEAST_WEIGHT if ledger.integers.any() else TREE_WEIGHT)
        behind = max(1.0, BEHIND * weight)
        return (behind, weight) if ledger.frontier.floor >= ledger.bound > NO_BOUND else (weight, behind)

    def _has_gained(self, cutoff: float) -> bool:
        """Return whether the last turn has found a better point. A narrower gap renews patience too."""
        ledger, points = self._ledger, self._ledger.points
        if points.best and (far := ledger.far) is not None:
            ledger.far = None
            if runaway := endless(ledger, self._solves, far):
                points.keep(runaway, [])
        gap = points.value - ledger.bound
        if points.value < cutoff or gap < (1 - GAP_GAIN) * self._last_gap:
            self._last_gain, self._last_gap = ledger.work, gap
        return points.value < cutoff

    def _is_stuck(self) -> bool:
        """Return whether a node that cannot be divided keeps the gap open."""
        points = self._ledger.points
        return self._ledger.frontier.closed < min(points.cutoff, points.value - points.resolution)

    def _has_lost_patience(self) -> bool:
        ledger, options = self._ledger, self._ledger.options
        patience = PATIENCE + INTEGER_PATIENCE * np.count_nonzero(ledger.integers)
        if ledger.work - self._last_gain < options.starts * patience:
            return False
        if options.prove and not self._is_stuck():
            return False
        # Finitely many choices are all tried before a model is given up, or a convex one called solved.
        widths = (ledger.implied.upper - ledger.implied.lower)[: len(ledger.integers)]
        are_finite = np.isfinite(widths[ledger.integers]).all() and ledger.frontier.with_choices
        return not (are_finite and (self._solves.convex or not ledger.points.best))

    def _obstacle(self) -> Obstacle:
        """Return what may stand in the way of a proof."""
        ledger, terms, n = self._ledger, self._ledger.terms, len(self._ledger.integers)
        widths = ledger.implied.upper - ledger.implied.lower
        loose = np.flatnonzero((terms.below(terms.arguments & np.isinf(widths)) & np.isinf(widths))[:n])
        stuck = self._tree.stuck if self._tree and self._is_stuck() else None
        if not stuck:
            return Obstacle(loose, loose[:0], np.zeros(n))
        is_narrow = terms.below(terms.arguments) & (stuck.upper - stuck.lower < 1e-6 * np.minimum(widths, 1e6))
        return Obstacle(loose, np.flatnonzero(is_narrow[:n] & ~ledger.integers), stuck.lower[:n])
