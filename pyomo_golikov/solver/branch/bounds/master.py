"""The linear master: the rows in terms of their names, with cuts. HiGHS solves it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....graph.intervals import common
from ....graph.propagation import Box, padded
from ....linalg.highs import Highs
from ....linalg.rows import NO_ROWS, Rows
from ....linalg.vectors import Mask, Vector
from ....nlp.terms import Terms
from ..frontier import NO_POINT, Proved
from ..ledger import ITERATIONS_PER_STEP, Ledger
from .conditioning import Conditioned, conditioned

CALL_WORK = 30  # A call of HiGHS costs about as much as this many Newton steps.
ENTRIES_PER_STEP = 30  # Its presolve and its cuts add one for so many entries.
MOST_NODES = 2**31 - 1  # This is the largest limit that HiGHS takes.
# These settings halve the time of a series of like masters, whose good points are known already.
LEAN = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 1,
}


class Answer(NamedTuple):
    points: list[Vector]  # The best comes first.
    bound: Proved  # It holds for the rows that the master was given.
    is_complete: bool = True  # No limit has cut the solve short.
    nodes: int = 0
    rounding: float = 0.0  # The bound was lowered by this much, for the rounding of huge terms.
    is_loosened: bool = False  # Some rows were too badly scaled to go into a proof as they are.


class Extension(NamedTuple):
    """Further rows, with further columns that lie between 0 and 1."""

    rows: Rows
    integers: Mask


class Master:
    def __init__(self, ledger: Ledger, terms: Terms, box: Box, sizes: Vector) -> None:
        """Set up the rows. `sizes` and the `box`, within which all later solves must lie, go by column."""
        self._ledger, self._box = ledger, box
        self._integers, self._sizes = terms.integers(ledger.integers), sizes
        self.sizes = sizes  # These are the sizes within the box of the last solve.
        self._costs, self._offset = terms.objective(ledger.problem.sense)
        self._rows = [terms.rows]
        self._is_one_of_many = ledger.problem.functions.nonlinear.any()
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

    def solve(
        self,
        box: Box,
        gap: float = 0.0,
        *,
        is_relaxed: bool = False,
        is_proof: bool = False,
        nodes: float = math.inf,
        start: Vector | None = None,
        costs: Vector | None = None,
    ) -> Answer:
        """Solve within a box to a relative gap.

        A solve that `is_proof` is wanted for its bound, and any other for its points. `costs` take the
        place of the objective.
        """
        ledger, best, n = self._ledger, costs is None and self._ledger.points.best, len(self._sizes)
        ledger.context.budget.check_time()
        ledger.work += CALL_WORK
        if not (model := self._conditioned(box, self._costs if costs is None else costs, is_proof)):
            return Answer([], NO_POINT)
        self.sizes = model.sizes[:n]
        highs = Highs(
            model.costs, model.rows, model.box, model.integers & (not is_relaxed), ledger.tick
        )
        # HiGHS is not told of the objective's constant, so a known point gives the gap its size.
        settings = {
            "time_limit": ledger.seconds_left,
            "mip_rel_gap": 0.0 if best else gap,
            "mip_abs_gap": model.factor * gap * abs(ledger.points.value) if best else 0.0,
            "mip_max_nodes": int(min(nodes, MOST_NODES)),
            "random_seed": ledger.options.seed % MOST_NODES,
        }
        if start is not None and np.isfinite(start).all() and not self.extension:
            highs.suggest((start - model.origin) / model.units)
        try:
            highs.run(settings | (LEAN if is_proof and self._is_one_of_many else {}))
            if is_proof and highs.is_infeasible:
                # Its presolve is the likeliest cause of a false finding, so that is checked without.
                highs.forget()
                highs.run({"presolve": "off"})
        finally:  # If the search ends here, its best point may be among these.
            highs.close()
            points = [(model.origin + model.units * point)[:n] for point in highs.points]
            if points and not is_relaxed:
                ledger.proposed = points[0][: len(ledger.integers)]
        ledger.work += (
            highs.iterations / ITERATIONS_PER_STEP + len(model.rows.slopes) / ENTRIES_PER_STEP
        )
        bound = highs.bound / model.factor + model.offset - model.rounding
        bound = Proved(highs.bound if math.isinf(highs.bound) else bound)
        return Answer(
            points, bound, not highs.is_cut_short, highs.nodes, model.rounding, model.is_loosened
        )

    def _conditioned(self, box: Box, costs: Vector, is_proof: bool) -> Conditioned | None:
        self._rows, points = [Rows.joined(self._rows)], self._ledger.points
        more, integers = self.extension or (NO_ROWS, np.zeros(0, bool))
        n, rows = (
            len(self._sizes) + len(integers),
            Rows.joined([*self._rows, self._objective, more]),
        )
        lower, upper = common(box.padded(len(self._sizes)), self._box)
        box, integers = (
            Box(padded(lower, n, 0.0), padded(upper, n, 1.0)),
            np.r_[self._integers, integers],
        )
        gap = points.value - points.cutoff if is_proof and points.best else 0.0
        costs, sizes = padded(costs, n, 0.0), padded(self._sizes, n, 1.0)
        return conditioned(rows, costs, self._offset, gap, box, sizes, integers, is_proof)
