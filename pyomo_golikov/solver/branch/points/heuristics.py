"""Ways to find good points sooner than the tree does. None of them proves anything.

Each public method takes one turn, and returns False if it has nothing more to offer.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ....graph.propagation import Box
from ....linalg.rows import Rows
from ....linalg.vectors import Mask, Vector, clipped
from ....nlp.result import Result
from ....nlp.starts import spread_starts
from ....nlp.status import Status
from ..ledger import Ledger
from ..subproblems import SOLVE_WORK, Subproblems
from .approximation import Approximation

DIVE_SHARE = 0.25  # Each round of a dive fixes this share of the fractional integers.
NEARLY_WHOLE = 1e-4  # A dive leaves an integer alone while it is this near to whole.
JITTER = 0.5  # Later dives add up to this much to the fractions that put the integers in order.
# So many further starts are always tried, since the right integers may have several local optima.
OWN_STARTS = 5
SAME_OPTIMUM = 1e-4  # Two objectives that differ by less than this share count as one optimum.
RETRIED = 5  # So many of the best choices get the user's values as a further start.
DRAWS = 20  # So many steps aside are drawn, to find one that the linear rows allow.
DRAW_WORK = 0.2  # Each draw costs this share of a Newton step.
MASTER_NODES = 100  # A master may have so many nodes.
MASTER_GAP = 0.01  # It is solved to this relative gap.
MOST_TRIED = 2  # So many of its points are tried on the model.
FIRST_SHARE = 0.3  # A region first has this share of the integers.
GROWTH = 1.3  # That share grows by this factor after an easy search in vain, and else shrinks.
EASY_WORK = 300  # A search is easy if it takes less work than so many Newton steps.
RADII = 0.0, 0.03, 0.1, 0.3  # A held factor may move by one of these shares of its range.
WIDEST = 10.0  # That range counts as no more than so many times the factor's size.
MOST_SEEDS = 3  # A region grows from at most so many integers.


class Regions:
    """Draws sets of integers that lie near each other in the rows."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, terms, functions = ledger, ledger.terms, ledger.terms.functions
        own, n = (
            terms.rows.only((terms.rows.lower > -np.inf) | (terms.rows.upper < np.inf)),
            len(terms.columns),
        )
        rows = Rows.joined([own, ledger.conditional.rows(ledger.implied)])
        # The graph joins each row to its columns, and each name to its arguments.
        tails = np.concatenate([n + rows.owners, terms.names[functions.jacobian_rows]])
        heads = np.concatenate([rows.columns, functions.jacobian_columns])
        lengths = np.sqrt(np.bincount(tails)[tails])  # A long row says little about who is near.
        self._graph = sp.csr_matrix((lengths, (tails, heads)), (n + len(rows.lower),) * 2)

    def around_the_best(self, share: float) -> Box:
        """Return the box in which all integers but about this share are as in the best point."""
        ledger, random, graph = self._ledger, self._ledger.random, self._graph.copy()
        if not ledger.points.best or ledger.is_decided(ledger.box):
            return ledger.box
        columns = np.flatnonzero(ledger.open_in(ledger.box))
        graph.data *= 1 + 2 * random.random(graph.nnz)
        seeds = random.choice(columns, random.integers(MOST_SEEDS) + 1)
        distances = dijkstra(graph, directed=False, indices=seeds, min_only=True)[columns]
        order = np.lexsort((random.random(len(columns)), distances))
        held = ledger.integers.copy()
        held[columns[order[: max(2, math.ceil(share * len(columns)))]]] = False
        return ledger.box.fixing(held, ledger.points.best.x)


class ByRelaxations:
    """The heuristics that need no master."""

    def __init__(
        self,
        ledger: Ledger,
        solves: Subproblems,
        regions: Regions,
        last_node: Callable[[], tuple[Box, Vector]],
    ) -> None:
        self._ledger, self._solves, self._regions, self._noise = ledger, solves, regions, 0.0
        self._last_node, self._starts_left = last_node, ledger.options.starts - 1 + OWN_STARTS
        self.optima: list[float] = []  # Further starts have led to these objectives.

    @functools.cached_property
    def _starts(self) -> Iterator[Vector]:
        ledger, best = self._ledger, self._ledger.points.best
        root = self._solves.root if self._solves.has_a_root else best
        found = root.x if root and root.status.solved else None
        return spread_starts(ledger.problem, sys.maxsize, ledger.options.seed, found)

    def start_again(self) -> bool:
        """Dive from a further start, and try the best integers from there too.

        This goes on for as long as the best integers turn out to have further local optima. The best
        few choices of disjuncts are first tried from the user's own values.
        """
        ledger = self._ledger
        for other in ledger.points.found[: RETRIED * bool(ledger.problem.conditions)]:
            if self._solves.try_choice(
                np.where(ledger.integers, other.x, ledger.problem.start), "your values"
            ):
                return True
        x = next(self._starts)
        if not (ledger.problem.conditions and ledger.points.best):  # Its choices are tried in turn.
            self.dive_from(ledger.box, x, "another start")
        self._starts_left -= 1
        if (best := ledger.points.best) and ledger.integers.any():
            found = self._solves.try_choice(np.where(ledger.integers, best.x, x), "another start")
            if found and found.status.solved:
                value, known = (
                    ledger.points.objective(found),
                    [*self.optima, ledger.points.objective(best)],
                )
                if not np.isclose(value, known, SAME_OPTIMUM, ledger.points.resolution).any():
                    self.optima.append(value)
                    self._starts_left = max(self._starts_left, OWN_STARTS)
        return self._starts_left > 0

    def from_a_node(self) -> bool:
        """Dive from the point of the tree's last node, among the choices that are left in it."""
        ledger, (box, z) = self._ledger, self._last_node()
        self.dive_from(ledger.with_integers_of(box, ledger.box), z[: len(ledger.integers)], "dive")
        return True

    def dive_from(self, box: Box, x: Vector, source: str) -> None:
        """Make the open integers of a box whole, beginning from x, and try that choice."""
        ledger, end = self._ledger, None
        ledger.count_node()
        while not ledger.may_relax(box):  # Such integers are rounded without any relaxation.
            if not (
                narrower := self._rounded(
                    box, x, JITTER, ledger.open_in(box) & ledger.never_relaxed
                )
            ):
                return
            box, x = narrower, clipped(x, *narrower)
        if not ledger.is_decided(box):
            near = self._solves.relaxation(box, x)
            if near.status.solved and ledger.points.objective(near) >= ledger.points.cutoff:
                return
            end = self._dived(box, near, 0.0)
        self._solves.try_choice(end.x if end else x, source, end)

    def dive(self) -> bool:
        """Fix some integers, solve the relaxation again, and repeat. Later dives begin near the best."""
        ledger, box, noise = self._ledger, self._ledger.box, self._noise
        near = self._solves.root if ledger.may_relax(box) else None
        if not near or near.status is Status.UNBOUNDED:
            return False
        self._noise = JITTER
        if noise and ledger.points.best:
            ledger.count_node()
            box = self._regions.around_the_best(FIRST_SHARE)
            near = self._solves.relaxation(box, ledger.points.best.x)
        if (end := self._dived(box, near, noise)) and self._solves.is_new(end.x):
            self._solves.try_choice(end.x, "dive", end)
        return True

    def _dived(self, box: Box, near: Result, noise: float) -> Result | None:
        """Return the last relaxation of a dive, with whole integers, unless the dive is in vain."""
        ledger = self._ledger
        while (among := ledger.open_in(box) & (ledger.fractions(near.x) > NEARLY_WHOLE)).any():
            if not (narrower := self._rounded(box, near.x, noise, among)):
                return None
            if ledger.is_decided(box := narrower):
                break
            ledger.count_node()
            near = self._solves.relaxation(box, near)
            if not near.status.solved or ledger.points.objective(near) >= ledger.points.cutoff:
                return None
        return replace(near, x=clipped(near.x, *box))

    def _rounded(self, box: Box, x: Vector, noise: float, among: Mask) -> Box | None:
        """Round up those of some integers that are nearest to that, or down where the rows forbid it.

        In a row that chooses one of many, rounding up decides far more than rounding down.
        """
        ledger, columns = self._ledger, np.flatnonzero(among)
        is_whole = ledger.fractions(x) <= NEARLY_WHOLE
        above = np.where(is_whole, np.round(x), np.ceil(x))
        below = np.where(above > box.lower, above - 1, above + 1)
        order = np.argsort((np.ceil(x) - x)[columns] + noise * ledger.random.random(len(columns)))
        groups = [columns[order[: math.ceil(DIVE_SHARE * len(columns))]]]
        while groups:  # A group that the rows refuse is tried again in halves.
            at = np.isin(np.arange(len(x)), group := groups.pop())
            values = [above] if len(group) > 1 else [above, below]
            tries = [box.fixing(at, clipped(value, *box)) for value in values]
            if narrower := next(filter(None, map(ledger.narrowed, tries)), None):
                box = narrower
            elif len(group) > 1:
                groups += np.array_split(group, 2)[::-1]
            else:
                return None
        return box

    def step_aside(self) -> bool:
        """Move one or two integers of the best point by 1, other than those that choose a disjunct."""
        ledger, random = self._ledger, self._ledger.random
        columns = np.flatnonzero(ledger.open_in(ledger.box) & ~ledger.switches)
        for _ in range(DRAWS if len(columns) else 0):
            x = (ledger.points.best.x if ledger.points.best else ledger.problem.start).copy()
            chosen = random.choice(columns, random.integers(1, 3))
            ledger.work += DRAW_WORK
            x[chosen] += random.choice([-1, 1], len(chosen))
            if self._solves.is_new(x := clipped(x, *ledger.box)) and self._solves.try_choice(
                x, "step"
            ):
                break
        return len(columns) > 0


class ByMasters:
    """The heuristics in which a linear master proposes the integers."""

    def __init__(self, ledger: Ledger, solves: Subproblems, regions: Regions, x: Vector) -> None:
        self._ledger, self._solves, self._regions, self._x = ledger, solves, regions, x
        self._shares = {False: FIRST_SHARE, True: 1.0}  # They go by whether factors are held.

    @functools.cached_property
    def _linear(self) -> Approximation:
        return Approximation(self._ledger, self._x)

    def choose_some(self) -> bool:
        """Let the master choose the integers of a region, with the others as in the best point."""
        if self._ledger.points.best:
            self._search(self._regions.around_the_best(self._shares[False]), is_held=False)
        self._ledger.work += SOLVE_WORK
        return True

    def hold_factors(self) -> bool:
        """Search a region with one factor of each product held, so that the master is nearly exact.

        This is Berthold and Gleixner's Undercover (2014), with a little room for the held factors.
        """
        ledger, random = self._ledger, self._ledger.random
        if not (self._cover(ledger.box).any() or len(ledger.terms.unknown)):
            return False
        box = self._regions.around_the_best(self._shares[True])
        x = (
            ledger.points.best.x
            if ledger.points.best
            else np.where(ledger.integers, np.round(self._x), self._x)
        )
        radius, sizes = random.choice(RADII), self._linear.sizes[: len(x)]
        reach = radius * np.minimum(box.upper - box.lower, WIDEST * sizes)
        steps = np.floor(reach + bool(radius) * random.random(len(x)))
        reach = np.where(self._cover(box), np.where(ledger.integers, steps, reach), np.inf)
        self._search(Box(np.maximum(x - reach, box.lower), np.minimum(x + reach, box.upper)), True)
        return True

    def _search(self, box: Box, is_held: bool) -> None:
        ledger, best, before = self._ledger, self._ledger.points.best, self._ledger.work
        ledger.count_node()
        ledger.work += SOLVE_WORK
        is_too_small = True
        if master := self._linear.within(box, best.x if best else self._x):
            if best:
                master.confine_objective(-math.inf, ledger.points.cutoff)
                master.exclude(best.x)
            answer = master.propose(
                box, MASTER_GAP, MASTER_NODES, is_lean=bool(self._solves.convex)
            )
            is_too_small = answer.bound == math.inf and ledger.work - before < EASY_WORK
            for x in (z[: len(self._x)] for z in answer.points[:MOST_TRIED]):
                if self._solves.is_new(x):
                    self._solves.try_choice(x, "held factors" if is_held else "region")
        if ledger.points.best is best:
            share = self._shares[is_held] * (GROWTH if is_too_small else 1 / GROWTH)
            self._shares[is_held] = min(1.0, max(share, 1 / np.count_nonzero(ledger.integers)))

    def _cover(self, box: Box) -> Mask:
        """Return a random set that holds one of each two variables that meet in a term.

        A product with a binary is exact in the master, so it needs nothing held.
        """
        ledger, functions = self._ledger, self._ledger.problem.functions
        is_inexact = box.upper - box.lower > ledger.integers
        pairs = np.array([functions.hessian_rows, functions.hessian_columns])
        left, right = pairs[:, is_inexact[pairs].all(axis=0)]
        # The variables in many terms, such as the compositions, are often of one kind.
        kinds = np.log1p(np.bincount(np.concatenate([left, right]), minlength=len(is_inexact)))
        ranks = ledger.random.choice([-1, 1]) * kinds + ledger.random.random(len(kinds)) / 10
        return np.isin(np.arange(len(ranks)), np.where(ranks[left] > ranks[right], left, right))
