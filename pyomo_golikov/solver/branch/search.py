"""Solves a problem with integers: by outer approximation if it is convex, and else by a tree.

    Try the user's own values.
    Solve the relaxation.
    Until the gap has closed, or the tree is exhausted, or nothing has been gained for long:
        Give a turn to whichever part has had the least work for its gains.

The parts are the outer approximation or the tree, and the heuristics. They share one `Ledger`.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ...linalg.vectors import Vector, clipped
from ...nlp.context import Confirm, Context, Effort
from ...nlp.problem import Problem
from ...nlp.result import Result, Searched
from ...nlp.status import Status, Stop
from ...nlp.verdict.convex import convex_relaxation
from ..prepared import Prepared
from .cuts import named_terms
from .heuristics import ByMasters, ByRelaxations, Regions
from .ledger import Ledger
from .outer import OuterApproximation
from .rays import endless
from .relaxation import LinearRelaxation
from .tree import Tree

# Once only shelved nodes are left, the search goes on for the work of so many Newton steps without
# a gain, times the option `starts`. That takes about two seconds on a small model.
PATIENCE = 3000
EXHAUSTED_SHARE = 0.1  # It has this share of that patience if the master knows no better choice.
OUTER_WEIGHT = 10.0  # The outer approximation gets so many times the work of a heuristic beside it.

Part = Callable[[], bool]  # It takes one turn, and returns False if it has nothing more to offer.


class Search:
    def __init__(
        self,
        problem: Problem,
        context: Context,
        solver: Prepared,
        confirm: Confirm,
        may_be_convex: bool,
    ) -> None:
        self._terms, self._bends = named_terms(problem, factored=True)
        self._ledger = Ledger(problem, context, solver, confirm, self._terms)
        self._may_be_convex = may_be_convex and problem.never_relaxed is None
        self._convex: Problem | None = None
        self._root: Result | None = None
        self._last_gain = 0.0  # This is the work that had been done by then.

    def run(self) -> Searched:
        ledger, stop = self._ledger, None
        try:
            self._search()
            ledger.finish_the_best()
        except (Stop, KeyboardInterrupt) as ending:
            stop = Stop.status_of(ending)
            ledger.keep_the_last_proposal()
        if ledger.error and not (ledger.has_values or stop):
            raise ledger.error
        bound = min(ledger.bound, ledger.objective(ledger.best)) if ledger.best else ledger.bound
        ledger.bound = bound
        ledger.show("end")
        proof = bound, ledger.is_closed, self._convex is not None
        return Searched(ledger.found, stop, self._root, *proof, ledger.nodes, ledger.history)

    def _search(self) -> None:
        ledger, problem = self._ledger, self._ledger.problem
        x = clipped(problem.start, problem.lower, problem.upper)
        self._convex = convex_relaxation(problem) if self._may_be_convex else None
        if box := ledger.narrowed(ledger.box):
            ledger.box = box
            ledger.try_choice(x, "your values", effort=Effort.ONE_START)
        if problem.never_relaxed is None and not ledger.is_closed:
            self._root = ledger.root(self._convex or problem)
        if not box or (self._root and self._root.conflict.proof):
            ledger.bound = math.inf
        elif self._convex and self._root and self._root.status is not Status.UNBOUNDED:
            outer = OuterApproximation(ledger, self._convex, self._root)
            dives = ByRelaxations(ledger, Regions(ledger, self._terms), self._root)
            self._take_turns(
                {dives.dive: 1.0, dives.step_aside: 1.0, outer.step: OUTER_WEIGHT},
                outer.is_over,
            )
        elif not ledger.is_closed:
            self._branch_and_bound(x)

    def _branch_and_bound(self, x: Vector) -> None:
        ledger, tree = self._ledger, Tree(self._ledger, x, self._root)
        root = self._root if self._root and self._root.status is not Status.UNBOUNDED else None
        x, regions = root.x if root else x, Regions(ledger, self._terms)
        linear = LinearRelaxation(ledger, self._terms, self._bends, x)
        masters, others = (
            ByMasters(ledger, regions, linear, x),
            ByRelaxations(ledger, regions, root),
        )

        def is_over() -> bool:
            if ledger.best and (far := ledger.far) is not None:
                ledger.far, runaway = None, endless(ledger, far)
                ledger.found = [runaway] if runaway else ledger.found
            is_refuted = tree.is_exhausted and tree.is_refuted
            if not ledger.best and (is_refuted or (masters.is_exhausted and linear.is_refuted)):
                ledger.bound = math.inf
            if others.starts_left or tree.is_exhausted or not ledger.best:
                return tree.is_exhausted and not others.starts_left
            idle = (ledger.work - self._last_gain) / (ledger.options.starts * PATIENCE)
            return idle > EXHAUSTED_SHARE if masters.is_exhausted else idle > 1 and not tree.is_open

        parts = [masters.choose_all, others.dive, tree.step, others.start_again]
        parts += [masters.choose_some, masters.hold_factors, others.step_aside]
        self._take_turns(dict.fromkeys(parts, 1.0), is_over)

    def _take_turns(self, weights: dict[Part, float], is_over: Callable[[], bool]) -> None:
        """Share the work out by the weights. Each gain that a part makes adds 1 to its weight."""
        ledger, work = self._ledger, dict.fromkeys(weights, 0.0)
        while not (is_over() or ledger.is_closed):
            part = min(work, key=lambda part: work[part] / weights[part])
            before, cutoff = ledger.work, ledger.cutoff
            ledger.context.budget.check_time()
            goes_on = part()
            work[part] += 1 + ledger.work - before
            if ledger.best and ledger.objective(ledger.best) < cutoff:
                weights[part], self._last_gain = weights[part] + 1, ledger.work
            if not goes_on:
                del work[part]
