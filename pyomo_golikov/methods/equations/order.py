"""Solves the equalities all at once if the start is good, and otherwise in block triangular order."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ...linalg.vectors import Indices, Mask, Vector
from ...nlp.incidence import Matching
from ...nlp.problem import Problem
from .blocks import BlockEnd, Blocks, Progress
from .least_squares import by_least_squares
from .newton import by_newton, by_whole_steps
from .point import EquationPoint
from .pseudo_time import by_pseudo_time
from .starts import PUSH, by_tearing, like_peers, pushed

# Newton's method is near a fold if it needs a shorter step, and may come out at a far root.
SHORTEST = 1 / 32
# An error in an early stage spoils the steps of later ones for a while. So stages that go together
# may risk a step that does not contract for each doubling of their number, within these limits.
FEW_STAGES = 4  # The doublings are counted from so many stages.
MOST_RISKS = 4  # No more steps than this are risked.
LOST = 1e-6, 1e-12  # a value is lost if it falls to this share of its start, and below this


def _torn_least_squares(blocks: Blocks, now: EquationPoint) -> BlockEnd:
    return by_least_squares(blocks, by_tearing(blocks, now))


REMEDIES = by_newton, by_pseudo_time, _torn_least_squares  # from a start like the solved peers


class Equations:
    """The equalities, each with a variable to solve it for. Any further variables are held.

    Where there is a choice, those with the highest `costs` are the ones to be held.
    """

    def __init__(
        self, problem: Problem, report: Callable[[Progress], None], costs: Vector | None = None
    ) -> None:
        self.matching = matching = Matching(problem)
        if len(matching.spare_columns) and not len(matching.spare_rows):
            matching.leave_over(costs)
        rows = np.flatnonzero(matching.column_of >= 0)
        self.whole = Blocks(problem, rows, matching.column_of[rows], np.zeros_like(rows), report)
        self._solved = np.zeros(len(problem.start), bool)
        self.has_remedied = False
        self._persistent = True  # whether a hard block gets the remedies

    @functools.cached_property
    def _order(self) -> tuple[Indices, Indices]:
        """By matched row, its block and its stage."""
        labels, stages = self.matching.block_order()
        return labels[self.whole.rows], stages[self.whole.rows]

    def solve(self, start: EquationPoint, persistent: bool = True) -> EquationPoint:
        """Return the root, or a point at which as many blocks hold as could be solved."""
        self._solved[:], self._persistent = False, persistent
        return by_whole_steps(self.whole, start) or self._from_stage(0, start, tried=True)

    def without_trivial_roots(self, start: EquationPoint, root: EquationPoint) -> EquationPoint:
        """Solve again from each stage in which values were lost, if it has a root that keeps some.

        A phase without flow is in equilibrium at any composition, and a reactor without a culture
        is at a steady state. Such a root is rarely the one that was meant.
        """
        whole, first = self.whole, 0
        while (lost := self._lost(whole, start, root)).any():
            labels, stages = self._order
            lost &= (np.bincount(labels)[labels] > 1) & (stages >= first)
            if not lost.any():
                break
            stage = stages[lost].min()
            blocks = self._part(np.isin(labels, labels[lost & (stages == stage)]), True)
            found, better = self._less_trivial(blocks, start, root)
            first = stage + 1
            if better.any():
                x = blocks.merged(root, found, better).x[whole.columns]
                now = whole.at(root, np.where(stages > stage, start.x[whole.columns], x))
                self._solved[whole.columns], self._persistent = stages <= stage, True
                now = self._from_stage(first, now)
                root = now if self._solved[whole.columns].all() else root
        return root

    def _less_trivial(self, blocks: Blocks, start: EquationPoint, root: EquationPoint) -> BlockEnd:
        """Look for a root that keeps more values. Traces are seeded, and other values are moved least."""
        lost, now = self._lost(blocks, start, root), blocks.at(root, start.x[blocks.columns])
        x, seeds = now.x[blocks.columns], PUSH * blocks.units
        if (np.abs(x) < seeds)[lost].all():
            seeded = blocks.at(now, np.where(lost, np.copysign(seeds, x), x))
            found, solved = by_newton(blocks, pushed(blocks, seeded))
        else:
            found, solved = by_least_squares(blocks, now)
        still = self._lost(blocks, start, found)
        kept = lost & (found.x[blocks.columns] / start.x[blocks.columns] > LOST[0])
        return BlockEnd(found, solved & blocks.any(kept & ~still) & ~blocks.any(still & ~lost))

    @staticmethod
    def _lost(blocks: Blocks, start: EquationPoint, now: EquationPoint) -> Mask:
        before, after = (np.abs(point.x[blocks.columns]) for point in (start, now))
        least = LOST[1] * blocks.small_units
        return (before > least) & (after < np.minimum(least, LOST[0] * before))

    def _from_stage(self, first: int, now: EquationPoint, tried: bool = False) -> EquationPoint:
        return self._in_halves(now, range(first, self._order[1].max() + 1), tried)

    def _in_halves(self, now: EquationPoint, span: range, tried: bool = False) -> EquationPoint:
        """Solve the stages together for as long as that works, since each step evaluates the whole model."""
        own = (self._order[1] >= span.start) & (self._order[1] < span.stop)
        if len(span) <= 1:
            return self._stage(self._part(own, True), now) if span else now
        risks = min(max(int(math.log2(len(span) / FEW_STAGES)), 0), MOST_RISKS)
        together = self._part(own, False)
        if (risks or not tried) and (root := by_whole_steps(together, now, risks)):
            self._solved[together.columns] = True
            return root
        half = len(span) // 2
        return self._in_halves(self._in_halves(now, span[:half]), span[half:])

    def _part(self, own: Mask, apart: bool) -> Blocks:
        whole, labels = self.whole, apart * self._order[0][own]
        return Blocks(whole.problem, whole.rows[own], whole.columns[own], labels, whole.report)

    def _stage(self, blocks: Blocks, start: EquationPoint) -> EquationPoint:
        """Solve one stage. Each block keeps its first root, or else the end of Newton's method."""
        now, solved = by_newton(blocks, start, SHORTEST * self._persistent)
        self._solved[blocks.columns] = solved[blocks.labels]
        nonlinear = blocks.problem.functions.nonlinear[blocks.rows]
        hard = ~solved & blocks.any(nonlinear)
        for remedy in REMEDIES if self._persistent else ():
            if not hard.any():
                break
            blocks = blocks.only(hard)
            first = like_peers(blocks, blocks.at(now, start.x[blocks.columns]), self._solved)
            hard = np.ones(blocks.count, bool)
            if remedy is by_newton and (first.x == start.x)[blocks.columns].all():
                continue
            found, solved = remedy(blocks, first)
            self._solved[blocks.columns] = solved[blocks.labels]
            self.has_remedied |= bool(solved.any())
            now, hard = blocks.merged(now, found, solved), ~solved
        self._persistent &= not hard.any()  # later blocks would have wrong inputs
        return now
