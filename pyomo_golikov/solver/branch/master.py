"""The linear master: the rows in terms of their names, with cuts. HiGHS solves it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...graph.intervals import common
from ...graph.propagation import Box, padded
from ...linalg.highs import Highs, Rows
from ...linalg.vectors import Mask, Vector, accumulate, largest_at
from ...nlp.terms import DOUBT, Terms
from .conditioning import Conditioned, conditioned
from .ledger import Ledger

ITERATIONS_PER_STEP = 10  # So many simplex iterations cost about as much as a Newton step.
CALL_WORK = 30  # A call of HiGHS costs about as much as this many Newton steps.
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
    bound: float  # It is infinite if the master has no point.
    is_complete: bool = True  # No limit has cut the solve short.
    nodes: int = 0
    rounding: float = 0.0  # The bound was lowered by this much, for the rounding of huge terms.
    is_loosened: bool = False  # Some rows were too badly scaled to go into a proof as they are.


class Master:
    def __init__(
        self, ledger: Ledger, terms: Terms, box: Box, sizes: Vector, has_objective: bool = True
    ) -> None:
        """Set up the rows. `sizes` and the `box`, within which all later solves must lie, go by column."""
        self._ledger, self._box, sense = ledger, box, ledger.problem.sense * has_objective
        self._terms, self._integers, self._sizes = terms, terms.integers(ledger.integers), sizes
        self.sizes = sizes  # These are the sizes within the box of the last solve.
        self.costs = sense * terms.matrix[[0]].toarray()[0]
        self._offset = float(sense and sense * terms.constants[0])
        self._rows = [terms.rows]
        self.confine_objective(-math.inf, math.inf)

    def confine_objective(self, lower: float, upper: float) -> None:
        """Put these limits on the objective, in the place of any earlier ones."""
        limits = np.array([[lower], [upper]]) - self._offset
        self._objective = Rows(sp.csr_array(self.costs[None]), *limits)

    def add(self, rows: Rows) -> int:
        """Add these rows, and return their number."""
        self._rows.append(rows)
        return len(rows.lower)

    def solve(
        self,
        box: Box,
        gap: float = 0.0,
        *,
        is_relaxed: bool = False,
        is_proof: bool = False,
        nodes: float = math.inf,
        share: float = 1.0,
        start: Vector | None = None,
    ) -> Answer:
        """Solve within a box to a relative gap, in at most this share of the time that is left.

        A solve that `is_proof` is wanted for its bound, and any other for its points.
        """
        ledger, budget, best = self._ledger, self._ledger.context.budget, self._ledger.best
        budget.check_time()
        ledger.work += CALL_WORK
        if not (model := self._conditioned(box, is_proof)):
            return Answer([], math.inf)
        self.sizes = model.sizes
        highs = Highs(model.costs, model.rows, *model.box, self._integers & (not is_relaxed))
        # HiGHS is not told of the objective's constant, so a known point gives the gap its size.
        settings = {
            "time_limit": share * max(0.0, ledger.options.time_limit - budget.seconds),
            "mip_rel_gap": 0.0 if best else gap,
            "mip_abs_gap": model.factor * gap * abs(ledger.objective(best)) if best else 0.0,
            "mip_max_nodes": int(min(nodes, MOST_NODES)),
            "random_seed": ledger.options.seed % MOST_NODES,
        }
        if start is not None and np.isfinite(start).all():
            highs.suggest((start - model.origin) / model.units)
        try:
            highs.run(settings | (LEAN if is_proof else {}), self._tick)
            if is_proof and highs.is_infeasible:
                # Its presolve is the likeliest cause of a false finding, so that is checked without.
                highs.forget()
                highs.run({"presolve": "off"}, self._tick)
        finally:  # If the search ends here, its best point may be among these.
            points = [model.origin + model.units * point for point in highs.points]
            if points and not is_relaxed:
                ledger.proposed = points[0][: len(ledger.integers)]
        ledger.work += highs.iterations / ITERATIONS_PER_STEP
        bound = highs.bound / model.factor + model.offset - model.rounding
        bound = highs.bound if math.isinf(highs.bound) else bound
        return Answer(
            points, bound, not highs.is_cut_short, highs.nodes, model.rounding, model.is_loosened
        )

    def _tick(self, seconds: float) -> None:
        self._ledger.show()
        self._ledger.context.budget.tick(seconds)

    def _conditioned(self, box: Box, is_proof: bool) -> Conditioned | None:
        self._rows, n = [Rows.joined(self._rows)], len(self._sizes)
        rows, box = (
            Rows.joined([*self._rows, self._objective]),
            Box(*common(box.padded(n), self._box)),
        )
        ledger = self._ledger
        gap = ledger.objective(ledger.best) - ledger.cutoff if is_proof and ledger.best else 0.0
        return conditioned(
            rows, self.costs, self._offset, gap, box, self._sizes, self._integers, is_proof
        )

    def blame(self, z: Vector, is_open: Mask) -> Vector:
        """Return by variable its part in the rows that z violates once its integers are rounded.

        The open integer with the largest coefficient in such a row may have hidden the rest of it.
        """
        rows, z = Rows.joined(self._rows), np.where(self._integers, np.round(z), z)
        values, entries = rows.matrix @ z, rows.matrix.tocoo()
        excess = np.maximum(rows.lower - values, values - rows.upper)
        continuous = abs(rows.matrix) @ (np.maximum(np.abs(z), self.sizes) * ~self._integers)
        # The name of a sum of integers stands for those that are open.
        functions = self._terms.functions
        names, arguments = self._terms.names[functions.jacobian_rows], functions.jacobian_columns
        is_named = self._integers[names] & padded(is_open, len(z), False)[arguments]
        may_move = padded(is_open, len(z), False) | (accumulate(names, is_named, len(z)) > 0)
        slopes = np.abs(entries.data) * may_move[entries.col]
        slopes *= (excess > DOUBT * continuous)[entries.row]
        shares = np.nan_to_num(slopes / largest_at(entries.row, slopes, len(values))[entries.row])
        blame = accumulate(entries.col, shares, len(z))
        return (blame + accumulate(arguments, is_named * blame[names], len(z)))[: len(is_open)]
