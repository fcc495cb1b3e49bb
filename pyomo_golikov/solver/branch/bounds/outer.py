"""Outer approximation of the root (Duran and Grossmann, 1986; Fletcher and Leyffer, 1994).

The master is the linear relaxation with whole integers, so its optimum is a lower bound. Its integers are
tried on the model itself. A convex term that its point misses gets a tangent, and the argument of any
other term gets a further breakpoint. HiGHS then does the branching, far faster than the tree could.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ....graph.intervals import common
from ....graph.propagation import Box
from ....linalg.vectors import Vector, clipped
from ....nlp.result import Result
from ....nlp.verdict.convex import bound_of
from ..frontier import NO_BOUND, NO_POINT, Proved
from ..ledger import Ledger
from ..points.subproblems import Subproblems
from .conditional import ConditionalRows
from .cuts import Cuts, named_terms, sizes_at
from .estimators import Estimators
from .master import Answer, Master
from .multiplied import multiplied_rows
from .partitions import Partitions

LINEAR_ROUNDS = 10  # So many masters with relaxed integers come first, since they cost little.
FIRST_GAP = 0.1  # The first masters are only solved to this relative gap.
GAP_FALL = 0.1  # Later ones are solved to this share of the gap that is left.
LAST_GAP = 0.5  # The last are solved to this share of `rel_gap`.
LINEAR_GAP = 0.99  # A linear model is its own master, which is solved to this share.
GAINING = 0.25  # The masters lead the proof while each closes this share of the gap.
MOST_IDLE = 5  # So many masters in a row may give nothing but new cuts.
MOST_TRIED = 3  # So many points of each master are tried on the model.
LOWEST_ROOM = 1e-4  # The master may fall below the relaxation by this share of its terms.
FIRST_NODES = 500  # The first master of a nonconvex model may have so many nodes.
MORE_NODES = 4  # That limit grows by this factor whenever it cuts a master short.


class OuterApproximation:
    def __init__(self, ledger: Ledger, solves: Subproblems, x: Vector) -> None:
        self._ledger, self._solves, self._x = ledger, solves, x
        self._is_linear = not ledger.problem.functions.nonlinear.any()
        self._gap, self._idle = ledger.options.rel_gap * LINEAR_GAP if self._is_linear else FIRST_GAP, 0
        self._nodes = math.inf if solves.convex else FIRST_NODES
        self._has_excluded = False  # The master lacks some choices, which hold no better point.
        self._excluded = NO_POINT  # This is their least bound.
        self._known: Result | None = None  # The master has the tangents of this best point.
        self._proposed_for: Result | bool | None = (
            False  # A master with all rows has tried to beat this.
        )
        self._lowest = (
            -math.inf
        )  # This limit keeps rounding in the tangents from lowering the master.
        self.is_gaining = True  # The next master is likely to do more for the bound than the tree.
        self.has_converged = False  # What is left of the gap is too small to close.

    @functools.cached_property
    def _master(self) -> Master | None:
        """The master with its first tangents, unless the rows leave no point."""
        ledger, convex = self._ledger, self._solves.convex
        terms, bends, conditional, box = ledger.terms, ledger.bends, ledger.conditional, ledger.implied
        if convex and not self._is_linear:
            terms, bends = named_terms(convex, factored=False)
            conditional, found = ConditionalRows(terms, convex), terms.narrowed(ledger.box, ledger.integers)
            if not (found := found and conditional.probed(found, ledger.context.budget.check_time, True)):
                return None
            box = found
        z = np.nan_to_num(terms.extended(self._x), posinf=0.0, neginf=0.0)
        self._terms, self._box = terms, box
        self._cuts = Cuts(terms, np.where(bends, bends, terms.bends(box)), ledger.integers, box)
        master = Master(ledger, terms, box, sizes_at(ledger.sizes, ledger.integers, terms, z, box))
        for rows in [conditional.rows(box), self._cuts.tangents(z), *self._cuts.spread(z, master.sizes)]:
            master.add(rows)
        self._partitions = None if convex else Partitions(terms, ledger.integers)
        if not convex:
            master.add(multiplied_rows(terms, box))
            master.add(Estimators(terms).rows(box, z, master.sizes))
        elif self._solves.has_a_root and (root := self._solves.root) and root.status.solved:
            ledger.frontier.floor = Proved(bound_of(convex, root, ledger.options))
            # As a row, the least error in that bound could be rounded up to a whole step.
            room = LOWEST_ROOM * float(np.abs(terms.objective(1.0)[0]) @ master.sizes)
            self._lowest = ledger.frontier.floor - room
            master.confine_objective(self._lowest, math.inf)
        for _ in range(LINEAR_ROUNDS * (not self._is_linear)):
            points = master.solve(ledger.box, is_relaxed=True).points
            if not sum(master.add(self._cuts.tangents(z, master.sizes)) for z in points):
                break
        return master

    def step(self) -> bool:
        """Solve a master and learn from it. Return whether the next can be expected to do better."""
        ledger, frontier, points = self._ledger, self._ledger.frontier, self._ledger.points
        if not (master := self._master):
            frontier.floor = NO_POINT
        if not master or ledger.is_closed:
            return False
        ledger.count_node()
        answer, before = self._solved(master), frontier.floor
        frontier.floor = max(before, min(answer.bound, self._excluded))
        is_new, is_cut = self._learn_from(master, answer)
        if frontier.floor > points.ceiling:
            # A known point refutes the bound. The proof begins again, with the scales that it gives.
            frontier.floor, self._lowest = NO_BOUND, -math.inf
            return is_new
        known = max(before, frontier.lowest_open)
        wanted = known + GAINING * (points.value - known) if answer.is_complete else known
        self.is_gaining = bool(self._solves.convex) or frontier.floor >= wanted
        last_gap = LAST_GAP * ledger.options.rel_gap
        has_risen = answer.bound > before + GAP_FALL * last_gap * abs(answer.bound)
        self._idle = 0 if is_new or has_risen or not answer.is_complete else self._idle + 1
        if self._idle <= is_cut * MOST_IDLE:
            return True
        was_rough, self._gap = self._gap > last_gap, last_gap
        if was_rough:
            return True
        self.has_converged = (
            frontier.floor + 2 * answer.rounding >= points.cutoff - points.resolution
        )
        return bool(answer.points) and self._exclude(master, answer.points[0])

    def _within(self) -> Box:
        return self._box if self._solves.convex else Box(*common(self._box, self._ledger.implied))

    def _solved(self, master: Master) -> Answer:
        ledger, points, best, start = (
            self._ledger,
            self._ledger.points,
            self._ledger.points.best,
            None,
        )
        if best:
            left = (points.value - ledger.bound) / (abs(points.value) or 1.0)
            self._gap = max(min(self._gap, GAP_FALL * left), LAST_GAP * ledger.options.rel_gap)
            start = self._terms.extended(best.x)
            if best is not self._known:
                master.add(self._cuts.tangents(start))
                self._known = best
            # From this limit follow bounds that the model lacks, which shrink a huge M or price.
            master.confine_objective(self._lowest, points.ceiling)
        ceiling = points.ceiling
        box, nodes = self._within(), min(self._nodes, ledger.options.max_nodes - ledger.nodes + 1)
        master.extension = self._partitions and self._partitions.extension(box)
        answer = master.solve(box, self._gap, is_proof=True, nodes=nodes, start=start)
        ledger.nodes += max(0, answer.nodes - 1)
        self._nodes *= 1 if answer.is_complete else MORE_NODES
        if answer.is_loosened and self._proposed_for is not best:
            # The points of such a master are poor. With all rows it proves nothing, but proposes well.
            self._proposed_for = best
            self._learn_from(master, master.solve(box, self._gap, nodes=nodes))
        if answer.bound <= ceiling:
            return answer
        # The best point refutes such a bound, unless its choice has been excluded.
        return answer._replace(bound=Proved(points.value) if self._has_excluded else NO_BOUND)

    def _learn_from(self, master: Master, answer: Answer) -> tuple[bool, bool]:
        """Cut off the master's points and try their integers.

        Return whether any of those choices was new, and whether any cut was.
        """
        solves, n, is_new = self._solves, len(self._x), False
        is_cut = sum(master.add(self._cuts.tangents(z, master.sizes)) for z in answer.points) > 0
        for z in answer.points[: 1 if self._is_linear else MOST_TRIED]:
            if solves.is_new(z[:n]) and (found := solves.try_choice(z[:n], "master")):
                master.add(self._cuts.tangents(self._terms.extended(found.x)))
                self._known, is_new = (
                    found if found is self._ledger.points.best else self._known,
                    True,
                )
        if self._partitions and answer.points:
            is_cut |= self._partitions.refine(answer.points[0], self._within(), master.sizes)
        return is_new, is_cut

    def _exclude(self, master: Master, z: Vector) -> bool:
        """Take a choice out of the master once its own solve has closed it, as where a huge M has cheated."""
        x = clipped(z[: len(self._x)], *self._ledger.box)
        bound = self._solves.bound_of_choice(x, "master")
        if bound < self._ledger.points.cutoff or not master.exclude(x):
            return False
        self._has_excluded, self._excluded, self._idle = True, min(self._excluded, bound), 0
        return True
