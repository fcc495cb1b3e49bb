"""Relaxes the rows that only hold under a condition, by the most that they can be missed without it.

That amount is the row's big M, and it comes from the ranges of its terms. A row that has no finite M is
left out until its condition is met, which is weak but true.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....graph.intervals import INF, ROUNDING, common, hull
from ....graph.propagation import Box
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import Indices, Mask, Vector, accumulate, runs
from ....nlp.conditions import ALWAYS
from ....nlp.problem import Problem
from ....nlp.terms import Terms

PROBING_ENTRIES = 6e5  # Conditions are probed until their number times the model's entries reaches this.
PROBE_OVERHEAD = 4000  # A probe costs as much as so many further entries.
PROBE_ROUNDS = 8  # It gets so many rounds of propagation.


class ConditionalRows:
    """There is one row for each finite limit, and always in the same order."""

    def __init__(self, terms: Terms, problem: Problem) -> None:
        self._terms, self._problem, self._conditions = terms, problem, terms.conditions
        self.private = np.full(len(terms.columns), ALWAYS)  # By column, only this condition uses it.
        if not (conditions := terms.conditions):
            return
        count, off = len(terms.constants), conditions.off
        limits = np.array([terms.constants - terms.limits[0][:count], terms.limits[1][:count] - terms.constants])
        sides, rows = self._places = np.nonzero((limits < INF) & (conditions.by_row >= 0))
        self._kinds, self._limits = conditions.by_row[rows], limits[sides, rows]
        self._caps = np.full(len(rows), INF)  # No M need be larger than these.
        own, switches = _copies(terms.rows, rows), _copies(off, self._kinds)
        self._order = np.concatenate([own[0], switches[0]]).argsort(kind="stable")
        self._pattern = [np.concatenate(pair)[self._order] for pair in zip(own[:2], switches[:2], strict=True)]
        self._slopes, self._switches = own[2] * (2 * sides - 1)[own[0]], switches
        self._find_the_private()

    def _find_the_private(self) -> None:
        assert self._conditions and self._problem.conditions and self._problem.integers is not None
        problem, terms, functions = self._problem, self._terms, self._problem.functions
        by_row = np.r_[problem.conditions.by_row, np.full(problem.long_sums, ALWAYS)]
        ties = np.arange(len(terms.guards.owners)) + problem.own_rows
        columns = np.r_[functions.jacobian_columns, terms.guards.columns[terms.guards.owners]]
        kinds = np.r_[by_row[functions.jacobian_rows], self._conditions.by_row[ties]]
        least = np.full(len(self.private), len(self._conditions.off.upper))
        np.minimum.at(least, columns, kinds)
        np.maximum.at(self.private, columns, kinds)
        self.private[(least != self.private) | terms.integers(problem.integers)] = ALWAYS

    def _excess(self, box: Box) -> Vector:
        return self._terms.excess(box)[self._places]

    def rows(self, box: Box) -> Rows:
        """Return the rows for a box, each as body - M off <= limit."""
        if not (conditions := self._conditions):
            return NO_ROWS
        big = np.maximum(np.minimum(self._excess(box), self._caps), 0.0)
        big[conditions.met_in(box)[self._kinds]] = 0.0
        is_stated, (owners, _, slopes) = big < INF, self._switches
        big[~is_stated] = 0.0
        entries = np.concatenate([self._slopes, -big[owners] * slopes])[self._order]
        shifts = big * conditions.off.upper[self._kinds]
        upper = np.where(is_stated, self._limits - shifts + ROUNDING * np.abs(shifts), INF)
        return Rows(*self._pattern, entries, np.full(len(upper), -INF), upper).merged()

    def probed(self, box: Box, tick: Callable[[], None], is_complete: bool) -> Box | None:
        """Return the box that is left once some conditions have been assumed to be met, and not to be.

        A column that only one condition uses may as well keep to the range that it has under that
        condition, if the problem `is_complete`. The other case gives the Ms their caps.
        """
        terms, integers, conditions = self._terms, self._problem.integers, self._conditions
        if not conditions:
            return box
        assert integers is not None
        cases: dict[int, Box | None] = {}
        for k in self._worth_probing(box).tolist():
            tick()
            cases[k] = met = terms.narrowed(conditions.meeting(k, box), integers, rounds=PROBE_ROUNDS)
            if met and is_complete:
                box = Box(*np.where(self.private == k, met, box))
        for k, met in cases.items():
            tick()
            if unmet := terms.narrowed(box, integers, rounds=PROBE_ROUNDS, unmet=k):
                self._caps = np.where(self._kinds == k, self._excess(unmet), self._caps)
            if not (either := hull(met, unmet) if met and unmet else met or unmet):
                return None
            box = Box(*common(box, either))
        return terms.narrowed(box, integers)

    def _worth_probing(self, box: Box) -> Indices:
        """Return the conditions with a row that has no M, and then those with a nonlinear one."""
        assert self._conditions
        count, terms = len(self._conditions.off.upper), self._terms
        lack_one = accumulate(self._kinds, self._excess(box) == INF, count) > 0
        urgency = (2 * lack_one + self.are_nonlinear) * ~self._conditions.met_in(box)
        most = int(PROBING_ENTRIES / (PROBE_OVERHEAD + terms.matrix.nnz))
        return np.argsort(-urgency, kind="stable")[: min(most, np.count_nonzero(urgency))]

    @property
    def are_nonlinear(self) -> Mask:
        """By condition, whether any of its rows is nonlinear."""
        assert self._problem.conditions
        by_row, off = self._problem.conditions.by_row, self._problem.conditions.off
        curved = by_row[self._problem.functions.nonlinear[: len(by_row)]]
        return np.isin(np.arange(len(off.upper)), curved)


def _copies(rows: Rows, chosen: Indices) -> tuple[Indices, Indices, Vector]:
    """Return the entries of these rows, each with the place of its row among them."""
    starts = rows.owners.searchsorted(np.arange(len(rows.lower) + 1))
    owners, places = runs(starts[chosen], np.diff(starts)[chosen])
    return owners, rows.columns[places], rows.slopes[places]
