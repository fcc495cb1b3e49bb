"""Outer approximation of the root (Duran and Grossmann, 1986; Fletcher and Leyffer, 1994).

The master is the linear relaxation with whole integers, so its optimum is a lower bound. Its integers are
tried on the model itself. A convex term that its point misses gets a tangent, and the argument of any
other term gets a further breakpoint. HiGHS then does the branching, far faster than the tree could.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ....graph.intervals import common
from ....graph.propagation import Box
from ....linalg.vectors import Vector, clipped
from ....nlp.result import Result
from ....nlp.verdict.convex import bound_of
from ..frontier import NO_BOUND, NO_POINT, Proved
from ..ledger import Ledger
from ..rows.conditional import ConditionalRows
from ..rows.cuts import Cuts, named_terms, sizes_at
from ..rows.estimators import Estimators
from ..rows.multiplied import multiplied_rows
from ..rows.partitions import Partitions
from ..subproblems import Subproblems
from .master import Answer, Master, Run

LINEAR_ROUNDS = 10  # So many masters with relaxed integers may come first, since they cost little.
LINEAR_RISE = 1e-4  # They go on while their bound rises by this share.
FIRST_GAP = 0.1  # The first masters are only solved to this relative gap.
GAP_FALL = 0.1  # Later ones are solved to this share of the gap that is left.
LAST_GAP = 0.5  # The last are solved to this share of `rel_gap`.
GAINING = 0.25  # The masters lead the proof while each closes this share of the gap.
MOST_IDLE = 5  # So many masters in a row may give nothing but new cuts.
MOST_TRIED = 3  # So many of the points that a master has found in one turn are tried on the model.
LOWEST_ROOM = 1e-4  # The master may fall below the relaxation by this share of its terms.
TURN_CHECKS = 200  # A master pauses once HiGHS has checked its limits so often.
PROPOSING_NODES = 500  # A master that cannot prove anything may have so many nodes.


@dataclass
class _Round:
    """The run of one master, and what it has led to so far."""

    run: Run
    floor: Proved  # This was the bound of the masters before it.
    ceiling: float  # The best point at its start has put this limit on its objective.
    points: int = 0  # So many of its points and of its nodes have been seen.
    nodes: int = 1
    is_new: bool = False  # Some point has been a new choice.
    is_cut: bool = False  # Some point has been cut off.


class OuterApproximation:
    def __init__(self, ledger: Ledger, solves: Subproblems, x: Vector) -> None:
        self._ledger, self._solves, self._x = ledger, solves, x
        self._is_linear = not ledger.problem.functions.nonlinear.any()
        self._last_gap = LAST_GAP * ledger.options.rel_gap
        self._gap, self._idle = self._last_gap if self._is_linear else FIRST_GAP, 0
        self._round: _Round | None = None
        self._has_excluded = False  # The master lacks some choices, which hold no better point.
        self._excluded = NO_POINT  # This is their least bound.
        self._known: Result | None = None  # The master has the tangents of this best point.
        self._proposed_for = math.nan  # A master with all rows has tried to beat this objective.
        self._lowest = -math.inf  # Rounding in the tangents cannot take the master below this.
        self.is_gaining = True  # The master is likely to do more for the bound than the tree.
        self.has_converged = False  # What is left of the gap is too small to close.

    @functools.cached_property
    def _master(self) -> Master | None:
        """The master with its first tangents, unless the rows leave no point."""
        ledger, convex = self._ledger, self._solves.convex
        terms, bends, conditional, box = (
            ledger.terms,
            ledger.bends,
            ledger.conditional,
            ledger.implied,
        )
        if convex and not self._is_linear:
            terms, bends = named_terms(convex, factored=False)
            conditional, found = (
                ConditionalRows(terms, convex),
                terms.narrowed(ledger.box, ledger.integers),
            )
            if not (
                found := found and conditional.probed(found, ledger.context.budget.check_time, True)
            ):
                return None
            box = found
        z = np.nan_to_num(terms.extended(self._x), posinf=0.0, neginf=0.0)
        self._terms, self._box = terms, box
        self._cuts = Cuts(
            terms,
            np.where(bends, bends, terms.bends(box)),
            ledger.integers,
            box,
            relaxed := conditional.rows(box),
        )
        master = Master(ledger, terms, box, sizes_at(ledger.sizes, ledger.integers, terms, z, box))
        for rows in [relaxed, self._cuts.tangents(z), *self._cuts.spread(z, master.sizes)]:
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
        bound = -math.inf
        for _ in range(LINEAR_ROUNDS * (not self._is_linear)):
            before, (points, bound, *_) = bound, master.propose(box, 0.0, 0, is_relaxed=True)
            cuts = sum(master.add(self._cuts.tangents(z, master.sizes)) for z in points)
            if not cuts or 0 < bound - before < LINEAR_RISE * abs(bound):
                break
        return master

    def step(self) -> bool:
        """Let a master work for a while and learn from it. Return whether more can be expected."""
        ledger, frontier, points = self._ledger, self._ledger.frontier, self._ledger.points
        if not (master := self._master):
            frontier.floor = NO_POINT
        if not master or ledger.is_closed:
            return False
        ledger.count_node()
        own = self._round = self._round or self._begun(master)
        answer = own.run.advance(math.inf if self._is_linear else TURN_CHECKS)
        self._take_the_bound(own, answer)
        self._learn_from(master, own, answer.points[: len(answer.points) - own.points])
        own.points = len(answer.points)
        if self.drop_a_refuted_bound():
            return own.is_new
        self.is_gaining = bool(self._solves.convex) or frontier.floor >= frontier.lowest_open
        if not (
            answer.is_complete
            or points.value - answer.bound <= self._gap * abs(answer.bound) < math.inf
        ):
            return True
        self.close()
        return self._is_worth_another(master, own, answer)

    def drop_a_refuted_bound(self) -> bool:
        """Begin the proof again if a point beats its bound, and return whether that was so."""
        frontier = self._ledger.frontier
        if is_refuted := frontier.floor > self._ledger.points.ceiling:
            self.close()
            frontier.floor, self._lowest, self.has_converged = NO_BOUND, -math.inf, False
        return is_refuted

    def close(self) -> None:
        """End the run of the present master, and keep its bound."""
        own, self._round = self._round, None
        if own:
            self._take_the_bound(own, own.run.close())

    def _take_the_bound(self, own: _Round, answer: Answer) -> None:
        ledger, bound = self._ledger, answer.bound
        if bound > own.ceiling:  # The best point refutes that, unless its choice has been excluded.
            bound = Proved(ledger.points.value) if self._has_excluded else NO_BOUND
        ledger.frontier.floor = max(ledger.frontier.floor, min(bound, self._excluded))
        ledger.nodes, own.nodes = (
            ledger.nodes + max(0, answer.nodes - own.nodes),
            max(own.nodes, answer.nodes),
        )

    def _within(self) -> Box:
        return self._box if self._solves.convex else Box(*common(self._box, self._ledger.implied))

    def _begun(self, master: Master) -> _Round:
        ledger, points, start = self._ledger, self._ledger.points, None
        if best := points.best:
            left = ledger.gap / (abs(points.value) or 1.0)
            self._gap = max(min(self._gap, GAP_FALL * left), self._last_gap)
            start = self._terms.extended(best.x)
            if best is not self._known:
                master.add(self._cuts.tangents(start))
                self._known = best
            # From this limit follow bounds that the model lacks, which shrink a huge M or price.
            master.confine_objective(self._lowest, points.ceiling)
        master.extension = self._partitions.extension(self._within()) if self._partitions else None
        return _Round(
            master.prove(self._within(), self._gap, start), ledger.frontier.floor, points.ceiling
        )

    def _learn_from(self, master: Master, own: _Round, found: list[Vector]) -> None:
        """Cut off some points of a master, and try their integers."""
        solves, n = self._solves, len(self._x)
        own.is_cut |= sum(master.add(self._cuts.tangents(z, master.sizes)) for z in found) > 0
        for z in found[: 1 if self._is_linear else MOST_TRIED]:
            if solves.is_new(z[:n]) and (result := solves.try_choice(z[:n], "master")):
                master.add(self._cuts.tangents(self._terms.extended(result.x)))
                own.is_new, self._known = (
                    True,
                    result if result is self._ledger.points.best else self._known,
                )

    def _is_worth_another(self, master: Master, own: _Round, answer: Answer) -> bool:
        """Prepare the next master once one has ended, and return whether it can be expected to do better."""
        frontier, points = self._ledger.frontier, self._ledger.points
        if self._ledger.is_closed:
            return False
        if answer.is_loosened and self._proposed_for != points.value:
            # The points of such a master are poor. With all rows it proves nothing, but proposes well.
            self._proposed_for = points.value
            self._learn_from(
                master, own, master.propose(self._within(), self._gap, PROPOSING_NODES).points
            )
        if self._partitions and answer.points:
            own.is_cut |= self._partitions.refine(answer.points[0], self._within(), master.sizes)
            known = max(own.floor, frontier.lowest_open)
            self.is_gaining = frontier.floor >= known + GAINING * (points.value - known)
        has_risen = frontier.floor > own.floor + GAP_FALL * self._last_gap * abs(frontier.floor)
        self._idle = 0 if own.is_new or has_risen else self._idle + 1
        if self._idle <= own.is_cut * MOST_IDLE:
            return True
        was_rough, self._gap = self._gap > self._last_gap, self._last_gap
        if was_rough:
            return True
        self.has_converged = (
            frontier.floor + 2 * answer.rounding >= points.cutoff - points.resolution
        )
        return bool(answer.points) and self._exclude(master, answer.points[0])

    def _exclude(self, master: Master, z: Vector) -> bool:
        """Take a choice out of the master once its own solve has closed it, as where a huge M has cheated."""
        x = clipped(z[: len(self._x)], *self._ledger.box)
        bound = self._solves.bound_of_choice(x, "master")
        if bound < self._ledger.points.cutoff or not master.exclude(x):
            return False
        self._has_excluded, self._excluded, self._idle = True, min(self._excluded, bound), 0
        return True
