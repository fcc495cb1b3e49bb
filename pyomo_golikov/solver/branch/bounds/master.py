"""The linear master: the rows in terms of their names, with cuts. HiGHS solves it."""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from ....graph.intervals import common
from ....graph.propagation import Box, padded
from ....linalg.highs import Highs
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import Mask, Vector
from ....nlp.search.terms import Terms
from ..frontier import NO_POINT, Proved
from ..ledger import Ledger
from ..rows.partitions import Extension
from .conditioning import LOOSEST_TOL, Conditioned, conditioned

# A call of HiGHS costs about as much as so many iterations of its simplex method.
CALL_PIVOTS = 300
ENTRY_PIVOTS = 0.5  # Its presolve and its cuts add so many for each entry.
# A paused run cannot tell its iterations. It has made about so many for each check of its limits, and
# one more for so many entries.
CHECK_PIVOTS, CHECK_ENTRIES = 2, 120
MOST_NODES = 2**31 - 1  # This is the largest limit that HiGHS takes.
# These settings halve the time of a master whose good points are known already, or are easy to find.
LEAN = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 1,
}
# HiGHS can wrongly call a master infeasible, by its presolve or by rounding in rows that are exactly
# tight. So such a finding only counts if a run with these settings agrees.
SECOND_OPINION = {"presolve": "off", "mip_feasibility_tolerance": LOOSEST_TOL}


class Answer(NamedTuple):
    points: list[Vector]  # The best comes first.
    bound: Proved  # It holds for the rows that the master was given.
    is_complete: bool = True  # No limit has cut the solve short.
    nodes: int = 0
    rounding: float = 0.0  # The bound was lowered by this much, for rounding and for tolerances.
    is_loosened: bool = False  # Some rows were too badly scaled to go into a proof as they are.


class Run:
    """One solve of a master. It can pause while others work, and loses nothing by that."""

    def __init__(self, ledger: Ledger, model: Conditioned | None, n: int, is_proof: bool) -> None:
        """Set up a model, which is None if its rows leave no point. The first n columns are wanted."""
        self._ledger, self._model, self._n, self._is_proof = ledger, model, n, is_proof
        self._highs = model and Highs(
            model.costs, model.rows, model.box, model.integers, ledger.tick
        )
        self._pivots = 0.0  # So many have been added to the work.
        self.settings: dict[str, Any] = {
            "time_limit": ledger.seconds_left,
            "mip_max_nodes": int(min(ledger.options.max_nodes - ledger.nodes + 1, MOST_NODES)),
            "random_seed": ledger.options.seed % MOST_NODES,
        }
        ledger.count_pivots(CALL_PIVOTS)

    def suggest(self, z: Vector) -> None:
        if self._highs and self._model:
            self._highs.suggest((z - self._model.origin) / self._model.units)

    def advance(self, checks: float) -> Answer:
        """Go on until HiGHS has checked its limits so often."""
        if (highs := self._highs) and self._model:
            highs.run(self.settings, checks)
            if self._is_proof and highs.is_infeasible and "presolve" not in self.settings:
                highs.forget()
                self.settings |= SECOND_OPINION
                highs.run(self.settings, checks)
            entries = len(self._model.rows.slopes)
            pivots = (
                highs.checks * (CHECK_PIVOTS + entries / CHECK_ENTRIES) + ENTRY_PIVOTS * entries
            )
            pivots = max(pivots, self._pivots, 0 if highs.is_paused else highs.iterations)
            self._ledger.count_pivots(pivots - self._pivots)
            self._pivots = pivots
        return self._answer()

    def close(self) -> Answer:
        """End the run. If a limit has ended the search, that can still use its best point and its bound."""
        if self._highs:
            self._highs.close()
        return self._answer()

    def _answer(self) -> Answer:
        highs, model, ledger = self._highs, self._model, self._ledger
        if not (highs and model):
            return Answer([], NO_POINT)
        points = [(model.origin + model.units * point)[: self._n] for point in highs.points]
        if points and model.integers.any():
            ledger.proposed = points[0][: len(ledger.integers)]
        bound = highs.bound / model.factor + model.offset - model.rounding
        bound = Proved(highs.bound if math.isinf(highs.bound) else bound)
        return Answer(
            points, bound, not highs.is_cut_short, highs.nodes, model.rounding, model.is_loosened
        )


class Master:
    def __init__(self, ledger: Ledger, terms: Terms, box: Box, sizes: Vector) -> None:
        """Set up the rows. `sizes` and the `box`, within which all later solves must lie, go by column."""
        self._ledger, self._box = ledger, box
        self._integers, self._sizes = terms.integers(ledger.integers), sizes
        self.sizes = sizes  # These are the sizes within the box of the last solve.
        self._costs, self._offset = terms.objective(ledger.problem.sense)
        self._rows = [terms.rows]
        self.extension: Extension | None = None
        self.confine_objective(-math.inf, math.inf)

    def confine_objective(self, lower: float, upper: float) -> None:
        """Put these limits on the objective, in the place of any earlier ones."""
        self._objective = Rows.of(self._costs[None], *np.array([[lower], [upper]]) - self._offset)

    def add(self, rows: Rows) -> int:
        """Add these rows, and return their number."""
        self._rows.append(rows)
        return len(rows.lower)

    def exclude(self, x: Vector, among: Mask | bool = True) -> bool:
        """Add the row that cuts off just this choice of some integers, if each is on one of its bounds."""
        (lower, upper), is_open = self._ledger.box, self._ledger.open_in(self._ledger.box) & among
        signs = is_open * (1.0 * (np.round(x) == lower) - (np.round(x) == upper))
        row = Rows.of(signs[None], np.array([1 + signs @ np.round(x)]))
        return bool(signs[is_open].all() and self.add(row))

    def propose(
        self,
        box: Box,
        gap: float,
        nodes: int,
        costs: Vector | None = None,
        is_lean: bool = False,
        is_relaxed: bool = False,
    ) -> Answer:
        """Solve for the sake of the points, with at most so many nodes. `costs` replace the objective."""
        with contextlib.closing(self._begun(box, gap, costs, is_relaxed, False)) as run:
            run.settings |= {"mip_max_nodes": nodes} | (LEAN if is_lean else {})
            return run.advance(math.inf)

    def prove(self, box: Box, gap: float, start: Vector | None) -> Run:
        """Return a run that is wanted for its bound. It may be given a known point to start from."""
        run = self._begun(box, gap, None, False, True)
        run.settings |= LEAN if self._ledger.problem.functions.nonlinear.any() else {}
        if start is not None and np.isfinite(start).all() and not self.extension:
            run.suggest(start)
        return run

    def _begun(
        self, box: Box, gap: float, costs: Vector | None, is_relaxed: bool, is_proof: bool
    ) -> Run:
        ledger, n = self._ledger, len(self._sizes)
        ledger.context.budget.check_time()
        if model := self._conditioned(box, self._costs if costs is None else costs, is_proof):
            self.sizes, model = (
                model.sizes[:n],
                model._replace(integers=model.integers & (not is_relaxed)),
            )
        run, is_known = Run(ledger, model, n, is_proof), costs is None and ledger.points.best
        # HiGHS is not told of the objective's constant, so a known point gives the gap its size.
        run.settings["mip_rel_gap"] = 0.0 if is_known else gap
        run.settings["mip_abs_gap"] = (
            model.factor * gap * abs(ledger.points.value) if model and is_known else 0.0
        )
        return run

    def _conditioned(self, box: Box, costs: Vector, is_proof: bool) -> Conditioned | None:
        self._rows, points = [Rows.joined(self._rows)], self._ledger.points
        more, integers = self.extension or (NO_ROWS, np.zeros(0, bool))
        n, rows = (
            len(self._sizes) + len(integers),
            Rows.joined([*self._rows, self._objective, more]),
        )
        within = common(box.padded(len(self._sizes)), self._box)
        box, stated = (
            Box(padded(lower, n, 0.0), padded(upper, n, 1.0))
            for lower, upper in (within, self._ledger.box.padded(len(self._sizes)))
        )
        integers = np.r_[self._integers, integers]
        gap = points.value - points.cutoff if is_proof and points.best else 0.0
        costs, sizes = padded(costs, n, 0.0), padded(self._sizes, n, 1.0)
        return conditioned(rows, costs, self._offset, gap, box, stated, sizes, integers, is_proof)
