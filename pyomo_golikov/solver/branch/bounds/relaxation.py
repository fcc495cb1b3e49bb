"""The linear relaxation of a node: the model's rows in their names, the estimators, and a pool of cuts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....graph.intervals import INF, ROUNDING
from ....graph.propagation import WHOLE, Box
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import TINY, Indices, Vector, accumulate
from ....nlp.result import Result
from ..frontier import NO_POINT, Proved
from ..ledger import Ledger
from ..rows.cuts import Cuts, sizes_at
from ..rows.estimators import Estimators
from ..rows.multiplied import multiplied_rows
from .programme import Certificate, Programme

POSE_WORK = 1.5  # Stating the rows of a box costs about as much as this many Newton steps.
MET = 1e-9  # A name meets its term if it misses by less than this share of its size.
UNPRICED = 0.1  # A miss has this weight even if no dual presses on it.
# The pool may hold so many cuts, and as many more for each convex term as follows.
FEWEST_CUTS = 50
CUTS_PER_TERM = 4
NEAR_BOUND = 1e-3  # A column that comes within this share of its range to a bound cannot move that.


class Relaxed(NamedTuple):
    """What the relaxation of a box has given. `z` is None if HiGHS has found no optimum."""

    bound: Proved
    z: Vector | None
    box: Box  # The reduced costs have narrowed it.
    misses: Vector  # By name, this is its share of the blame for z not being a point of the model.


class Relaxation:
    """It serves any box within the ledger's `implied` one."""

    def __init__(self, ledger: Ledger, z: Vector) -> None:
        self._ledger, self._terms, box = ledger, ledger.terms, ledger.implied
        terms, sense = ledger.terms, ledger.problem.sense
        self._costs, self._constant = terms.objective(sense)
        own = terms.rows
        own = own._replace(slopes=own.slopes * np.where(own.owners, 1.0, sense))
        self._own = Rows.joined([own, multiplied_rows(terms, box)])
        self.sizes = sizes_at(ledger.sizes, ledger.integers, terms, z, box)
        self._bends = np.where(ledger.bends, ledger.bends, terms.bends(box))
        self._tangents = Cuts(
            terms, self._bends, ledger.integers, box, ledger.conditional.rows(box)
        )
        self._estimators, self._programme = Estimators(terms), Programme(ledger, self.sizes)
        self._rows, self._pool, self._kept = NO_ROWS, NO_ROWS, np.zeros(0, bool)
        self._is_idle = np.zeros(0, bool)  # By cut, it had no dual in the last solve.
        self._known: Result | None = None  # The pool has been given the tangents of this point.
        self._room = INF  # The costs can be so high at a point that is worth finding.
        self._is_curved, self._integers = terms.functions.nonlinear, terms.integers(ledger.integers)

    def close(self) -> None:
        self._programme.close()

    def solve(self, box: Box, z: Vector, most: float, rounds: int) -> Relaxed:
        """Bound a box, with so many rounds of cuts at most. The first tangents are taken around z.

        The box is narrowed to the points whose objective may be at `most` this.
        """
        programme, points = self._programme, self._ledger.points
        self._room = most - self._constant + ROUNDING * abs(self._constant)
        if (best := points.best) and best is not self._known and self._bends.any():
            self._known = best
            self._add(self._tangents.tangents(self._terms.extended(best.x)))
        programme.move_to(box, z)
        estimators = self._estimators.rows(box, z, programme.units)
        own = Rows.joined([self._own, self._ledger.conditional.rows(box)])
        for is_last in [False] * rounds + [True]:
            self._pose(Rows.joined([own, estimators, self._pool]))
            found = programme.minimise(self._costs, box)
            bound = Proved(found.bound + self._constant - ROUNDING * abs(self._constant))
            self._is_idle = found.y[len(found.y) - len(self._pool.lower) :] == 0
            if found.z is None or bound >= points.cutoff:
                return Relaxed(bound, found.z, box, np.zeros(len(self._bends)))
            misses, is_convex = self._misses(found, len(own.lower))
            if (
                is_last
                or not is_convex
                or not self._add(self._tangents.tangents(found.z, programme.units))
            ):
                break
        return Relaxed(bound, found.z, found.confined(box, self._room, self._integers), misses)

    def _pose(self, rows: Rows) -> None:
        self._ledger.work += POSE_WORK
        self._programme.pose(rows, self._kept)
        self._rows, self._kept = rows, np.ones(len(rows.lower), bool)

    def _add(self, cuts: Rows) -> bool:
        """Add cuts to the pool, in the place of the older idle ones if it is full."""
        count = len(self._is_idle)
        if (
            count
            == len(self._pool.lower)
            > FEWEST_CUTS + CUTS_PER_TERM * np.count_nonzero(self._bends)
        ):
            kept = ~self._is_idle | (np.arange(count) >= count // 2)
            self._pool, self._kept[len(self._kept) - count :] = self._pool.only(kept), kept
        self._pool, self._is_idle = Rows.joined([self._pool, cuts]), np.zeros(0, bool)
        return len(cuts.lower) > 0

    def _misses(self, found: Certificate, first: int) -> tuple[Vector, bool]:
        """Return the blame by name, and whether tangents can remove the most of it.

        From the row `first` on, each row begins with the name that it confines.
        """
        assert found.z is not None
        names, z = self._terms.names, found.z
        signed, sizes = self._terms.functions.at(z).values - z[names], self.sizes[names]
        misses = np.fmin(np.abs(signed), 1 / MET * sizes)  # An undefined term misses by far.
        relative = misses / (np.abs(z[names]) + sizes)
        is_missed = self._is_curved & (
            misses > MET * (np.abs(z[names]) + self._programme.units[names])
        )
        # The duals of a name's own rows say by how much the bound would rise with it.
        is_own = self._rows.owners >= first
        is_own[1:] &= self._rows.owners[1:] != self._rows.owners[:-1]
        pulls = accumulate(
            self._rows.columns[is_own], np.abs(found.y[self._rows.owners[is_own]]), len(z)
        )
        priced = is_missed * misses * (pulls + np.abs(found.reduced[0]))[names]
        relative *= is_missed
        blame = priced / (priced.sum() + TINY) + UNPRICED * relative / (relative.sum() + TINY)
        return blame, bool(2 * blame[self._bends * signed > 0].sum() > blame.sum())

    def tightened(self, relaxed: Relaxed, columns: Indices, work: float) -> Box | None:
        """Minimise and maximise these columns in turn, in the relaxation that was solved last.

        This is done for about so much work. A point on a bound shows that the bound cannot move
        (Gleixner, Berthold, Müller and Weltge, 2017).
        """
        ledger, box, z = self._ledger, Box(*map(np.copy, relaxed.box)), relaxed.z
        upper = self._rows.upper.copy()
        upper[0] = self._room if ledger.problem.sense else INF
        self._pose(self._rows._replace(upper=upper))
        near = NEAR_BOUND * np.minimum(box.upper - box.lower, self._programme.units)
        may_move, end = np.ones((2, len(near)), bool), ledger.work + work
        for column in columns.tolist():
            for side, sign in enumerate((1.0, -1.0)):
                if z is not None:
                    may_move &= [z - box.lower > near, box.upper - z > near]
                if may_move[side, column] and ledger.work < end:
                    costs = np.zeros(len(near))
                    costs[column] = sign
                    bound, z, *_ = self._programme.minimise(costs, box)
                    if (
                        bound == NO_POINT
                        or bound > sign * box[1 - side][column] + WHOLE * near[column]
                    ):
                        return None
                    limit = min(max(bound, sign * box[side][column]), sign * box[1 - side][column])
                    box[side][column] = sign * limit
        return box
