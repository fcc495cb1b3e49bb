"""Tries the choices of a superstructure in turn: first a few that cover every disjunct, then the nearest.

The cover is Türkay and Grossmann's (1996), and the moves from the best choice to its neighbours are
those of Ovalle et al. (2025). A master passes over the choices that the relaxation rules out.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ....graph.propagation import padded
from ....linalg.rows import Rows
from ....linalg.vectors import Vector, accumulate, clipped, largest
from ..bounds.master import Master
from ..ledger import Ledger
from ..rows.cuts import sizes_at
from ..rows.estimators import Estimators
from ..subproblems import Subproblems
from .heuristics import ByRelaxations

# A master may have so many nodes, and twice as many after each that has found nothing.
MASTER_NODES = 100
MASTER_GAP = 0.2  # It is solved to this relative gap.
JITTER = 0.1  # The weights of the binaries differ by up to this share, which breaks ties.
OBJECTIVE_WEIGHT = 0.5  # The whole objective weighs as much as this many binaries.


class Neighbours:
    def __init__(self, ledger: Ledger, solves: Subproblems, dives: ByRelaxations) -> None:
        self._ledger, self._solves, self._dives = ledger, solves, dives
        self._switches, self._uncovered = ledger.switches, ledger.conditional.are_nonlinear
        self._tried, self._nodes = 0, MASTER_NODES
        self._last_gain = 0  # So many choices had been tried before the best point was found.
        self._cutoff = math.inf
        self.choices = math.inf  # This is the number of all choices, once each has been tried.

    @functools.cached_property
    def _master(self) -> Master:
        ledger, terms, box = self._ledger, self._ledger.terms, self._ledger.implied
        z = np.nan_to_num(
            terms.extended(clipped(ledger.problem.start, *ledger.box)), posinf=0, neginf=0
        )
        master = Master(ledger, terms, box, sizes_at(ledger.sizes, ledger.integers, terms, z, box))
        master.add(Estimators(terms).rows(box, z, master.sizes))
        master.add(ledger.conditional.rows(box))
        return master

    def step(self) -> bool:
        """Try the next choice, and return False if none is left."""
        ledger, best = self._ledger, self._ledger.points.best
        conditions = ledger.problem.conditions
        assert conditions
        if best and self._solves.convex:  # Outer approximation then chooses better.
            return False
        if ledger.points.value < self._cutoff:
            self._last_gain, self._cutoff = self._tried, ledger.points.cutoff
        master = self._master
        ledger.count_node()
        master.confine_objective(-math.inf, ledger.points.cutoff)
        answer = master.propose(
            ledger.implied, MASTER_GAP, self._nodes, self._costs(conditions.off), is_lean=True
        )
        if not answer.points:
            has_others = (ledger.open_in(ledger.box) & ~self._switches).any()
            self.choices = self._tried if answer.is_complete and not has_others else math.inf
            self._nodes *= 2
            return not answer.is_complete
        x = answer.points[0][: len(ledger.integers)]
        met = conditions.met_in(ledger.box.fixing(ledger.integers, np.round(x)))
        is_cover = (self._uncovered & met).any()
        self._uncovered &= ~met & is_cover
        if self._solves.is_new(x):
            near = np.where(ledger.integers, x, best.x) if best and not is_cover else x
            if box := ledger.narrowed(ledger.box.fixing(self._switches, np.round(x))):
                self._dives.dive_from(
                    box, clipped(near, *box), "cover" if is_cover else "neighbour"
                )
        self._tried += 1
        return master.exclude(x, self._switches)

    @property
    def has_looked_around(self) -> bool:
        """Whether as many choices as there are disjuncts have been tried since the best was found."""
        is_new = self._ledger.points.value < self._cutoff
        return not is_new and bool(self._tried - self._last_gain >= self._switches.sum())

    def _costs(self, off: Rows) -> Vector:
        """Return the costs that favour the disjuncts which are still wanted, or else the best choice."""
        ledger, best = self._ledger, self._ledger.points.best
        if best and not self._uncovered.any():
            costs = self._switches * (1 - 2 * best.x)
        else:  # Without a point, the more units are built, the likelier a choice is to be feasible.
            wanted = self._uncovered if self._uncovered.any() else ledger.conditional.are_nonlinear
            costs = accumulate(off.columns, off.slopes * wanted[off.owners], len(self._switches))
        costs = padded(
            costs * (1 + JITTER * ledger.random.random(len(costs))), len(ledger.terms.columns), 0.0
        )
        objective = ledger.terms.objective(ledger.problem.sense)[0]
        is_bounded = math.isfinite(ledger.gap) and ledger.gap > 0 and largest(objective)
        return costs + OBJECTIVE_WEIGHT / ledger.gap * objective if is_bounded else costs
