"""Relaxes the rows that only hold under a condition, by the most that they can be missed without it.

That amount is the row's big M, and it comes from the ranges of its terms. A row that has no finite M is
left out until its condition is met, which is weak but true.
"""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ....graph.intervals import INF, ROUNDING, common, hull
from ....graph.propagation import Box
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import Indices, Mask, Vector, accumulate, runs
from ....nlp.problem import Problem
from ....nlp.search.conditions import ALWAYS
from ....nlp.search.terms import Terms

# Conditions are probed until their number times the model's entries reaches this.
PROBING_ENTRIES = 6e5
PROBE_OVERHEAD = 4000  # A probe costs as much as so many further entries.
FEWEST_PROBES = 10  # So many are always allowed.
PROBE_ROUNDS = 8  # It gets so many rounds of propagation.


class ConditionalRows:
    """There is one row for each finite limit, and always in the same order."""

    def __init__(self, terms: Terms, problem: Problem) -> None:
        self._terms, self._problem, self._conditions = terms, problem, terms.conditions
        # By column, only this condition uses it.
        self.private = np.full(len(terms.columns), ALWAYS)
        if not (conditions := terms.conditions):
            return
        count, off = len(terms.constants), conditions.off
        limits = np.array(
            [terms.constants - terms.limits[0][:count], terms.limits[1][:count] - terms.constants]
        )
        sides, rows = self._places = np.nonzero((limits < INF) & (conditions.by_row >= 0))
        self._kinds, self._limits = conditions.by_row[rows], limits[sides, rows]
        self._caps = np.full(len(rows), INF)  # No M need be larger than these.
        own, switches = _copies(terms.rows, rows), _copies(off, self._kinds)
        self._order = np.concatenate([own[0], switches[0]]).argsort(kind="stable")
        self._pattern = [
            np.concatenate(pair)[self._order] for pair in zip(own[:2], switches[:2], strict=True)
        ]
        self._slopes, self._switches = own[2] * (2 * sides - 1)[own[0]], switches
        self._find_the_private()

    def _find_the_private(self) -> None:
        problem, terms, functions = self._problem, self._terms, self._problem.functions
        assert self._conditions and problem.conditions and problem.integers is not None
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
        return Rows(
            self._pattern[0], self._pattern[1], entries, np.full(len(upper), -INF), upper
        ).merged()

    def probed(self, box: Box, tick: Callable[[], None], is_complete: bool) -> Box | None:
        """Return the box that is left once some conditions have been assumed to be met, and not to be.

        A column that only one condition uses may as well keep to the range that it has under that
        condition, if the problem `is_complete`. The other case gives the Ms their caps.
        """
        terms, integers, conditions = self._terms, self._problem.integers, self._conditions
        if not conditions:
            return box
        assert integers is not None
        count, (waiting, ignored, pieces), cases = len(conditions.off.upper), self._batches(box), []
        narrowed = functools.partial(
            terms.narrowed, integers=integers, rounds=PROBE_ROUNDS, ignored=ignored
        )
        for batch in itertools.islice(waiting, self._most_probes):  # The list grows as it is read.
            tick()
            chosen = np.isin(np.arange(count), batch)
            if met := narrowed(conditions.meeting(chosen, box)):
                box = Box(*np.where(np.isin(self.private, batch) & is_complete, met, box))
            if met or len(batch) == 1:
                cases.append((chosen, met))
            else:  # Some of them cannot be met.
                waiting += np.array_split(batch, 2)
        box = self._within_hulls(box, cases, pieces)
        for chosen, met in cases:
            tick()
            if unmet := narrowed(box, unmet=chosen):
                self._caps = np.where(chosen[self._kinds], self._excess(unmet), self._caps)
            elif np.count_nonzero(chosen) > 1:
                continue
            if not (either := hull(met, unmet) if met and unmet else met or unmet):
                return None
            box = Box(*common(box, either))
        return terms.narrowed(box, integers)

    def _within_hulls(self, box: Box, cases: list[tuple[Mask, Box | None]], pieces: Indices) -> Box:
        """Return the box in which each disjunction keeps to the ranges that its disjuncts allow together."""
        assert self._conditions
        off, choices = self._conditions.off, self._terms.rows.only(self._are_choices)
        is_plain = (np.bincount(off.owners)[off.owners] == 1) & (off.slopes < 0)
        by_column = np.full(len(box.lower), -1)  # This case has assumed that the binary is 1.
        for k, (chosen, _) in enumerate(cases):
            by_column[off.columns[is_plain & chosen[off.owners]]] = k
        alike = collections.defaultdict(list)
        for columns in np.split(choices.columns, np.flatnonzero(np.diff(choices.owners)) + 1):
            if (columns := columns[box.upper[columns] > 0]).size and by_column[columns].min() >= 0:
                alike[frozenset(by_column[columns].tolist())].append(pieces[columns[0]])
        for members, own in alike.items():
            if boxes := [met for k in members if (met := cases[k][1])]:
                either = np.min(boxes, axis=0)[0], np.max(boxes, axis=0)[1]
                box = Box(*np.where(np.isin(pieces, own), common(box, either), box))
        return box

    @functools.cached_property
    def _are_choices(self) -> Mask:
        """By row, whether it says that at least one of some binaries of the conditions is 1."""
        assert self._conditions
        own, switches = self._terms.rows, self._conditions.off.columns
        return (own.by_row((own.slopes != 1) | ~np.isin(own.columns, switches)) == 0) & (
            own.lower == 1
        )

    @property
    def _most_probes(self) -> int:
        return max(FEWEST_PROBES, int(PROBING_ENTRIES / (PROBE_OVERHEAD + self._terms.matrix.nnz)))

    def _batches(self, box: Box) -> tuple[list[Indices], Indices | None, Indices]:
        """Return the sets of conditions to probe together, the rows to ignore, and each column's piece.

        Only those with a nonlinear row, or with one that has no M, are probed. If there are many, the
        rows that join the disjunctions are ignored, and one condition of each piece is taken at a time.
        """
        assert self._conditions and self._problem.integers is not None
        terms, conditions, own = self._terms, self._conditions, self._terms.rows
        lack_one = accumulate(self._kinds, self._excess(box) == INF, len(conditions.off.upper)) > 0
        wanted = np.flatnonzero((lack_one | self.are_nonlinear) & ~conditions.met_in(box))
        wanted = wanted[np.argsort(~lack_one[wanted], kind="stable")]
        if len(wanted) <= self._most_probes:
            return list(wanted[:, None]), None, np.zeros(len(box.lower), np.intp)
        is_kept = self._are_choices | (conditions.by_row != ALWAYS)
        is_kept[self._problem.own_rows :] = True
        rows, n, functions = (
            Rows.joined([own.only(is_kept), self.rows(box)]),
            len(box.lower),
            terms.functions,
        )
        tails = np.r_[n + rows.owners, terms.names[functions.jacobian_rows], conditions.off.columns]
        first = conditions.off.columns[conditions.off.owners.searchsorted(np.arange(len(lack_one)))]
        heads = np.r_[rows.columns, functions.jacobian_columns, first[conditions.off.owners]]
        links = sp.coo_array((np.ones(len(tails)), (tails, heads)), (n + len(rows.lower),) * 2)
        by_column = connected_components(links, directed=False)[1][:n]
        pieces = by_column[first[wanted]]
        order = pieces.argsort(kind="stable")
        turns = np.arange(len(order)) - pieces[order].searchsorted(pieces[order])
        batches = [
            wanted[order[turns == k]] for k in range(min(turns.max() + 1, self._most_probes))
        ]
        return batches, np.flatnonzero(~is_kept), by_column

    @property
    def are_nonlinear(self) -> Mask:
        """By condition, whether any of its rows is nonlinear."""
        if not self._problem.conditions:
            return np.zeros(0, bool)
        by_row, off = self._problem.conditions.by_row, self._problem.conditions.off
        curved = by_row[self._problem.functions.nonlinear[: len(by_row)]]
        return np.isin(np.arange(len(off.upper)), curved)


def _copies(rows: Rows, chosen: Indices) -> tuple[Indices, Indices, Vector]:
    """Return the entries of these rows, each with the place of its row among them."""
    starts = rows.owners.searchsorted(np.arange(len(rows.lower) + 1))
    owners, places = runs(starts[chosen], np.diff(starts)[chosen])
    return owners, rows.columns[places], rows.slopes[places]
