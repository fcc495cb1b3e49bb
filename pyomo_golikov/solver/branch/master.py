"""The linear master: the rows in terms of their names, with cuts. HiGHS solves it."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from ...linalg.vectors import NOISE, Vector, accumulate, clipped, largest_at
from ...nlp.propagation import Box, padded
from ...nlp.scaling import power_of_two
from ...nlp.terms import Terms
from .ledger import Ledger

# HiGHS has absolute tolerances, so the objective is scaled to about this size.
OBJECTIVE_SIZE = 1e3
SMALLEST_ENTRY = 1e-8  # HiGHS would drop a much smaller entry, even where that cuts points off.
LARGEST_ENTRY = 1e14  # It refuses a model with a much larger one.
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


class Rows(NamedTuple):
    """The linear rows lower <= matrix @ z <= upper."""

    matrix: sp.csr_array
    lower: Vector
    upper: Vector

    @classmethod
    def at_least(cls, matrix: Any, lower: Vector) -> Rows:
        return cls(sp.csr_array(matrix), lower, np.full(len(lower), np.inf))

    @classmethod
    def joined(cls, parts: list[Rows]) -> Rows:
        matrices, lower, upper = zip(*parts, strict=True)
        return cls(sp.vstack(matrices, "csr"), np.concatenate(lower), np.concatenate(upper))

    def only(self, kept: Any) -> Rows:
        return Rows(self.matrix[kept], self.lower[kept], self.upper[kept])


class Answer(NamedTuple):
    points: list[Vector]  # The best comes first.
    bound: float  # It is infinite if the master has no point.
    is_complete: bool  # No limit has cut the solve short.
    nodes: int


class Master:
    def __init__(
        self, ledger: Ledger, terms: Terms, box: Box, sizes: Vector, has_objective: bool = True
    ) -> None:
        """`sizes` are by column, and so is the `box`, within which all later solves must lie."""
        self._ledger, self._box, sense = ledger, box, ledger.problem.sense * has_objective
        self._integers = padded(ledger.integers, len(sizes), False)
        units = power_of_two(sizes / clipped(sizes, 1.0, OBJECTIVE_SIZE))
        self._sizes = np.where(self._integers, 1.0, units)
        self._costs = sense * terms.matrix[[0]].toarray()[0]
        self._offset = float(sense and sense * terms.constants[0])
        size = float(np.abs(self._costs) @ sizes)
        self._factor = float(power_of_two(np.array(OBJECTIVE_SIZE / (size or 1.0))))
        self._rows: list[Rows] = []
        limits = terms.row_lower - terms.constants, terms.row_upper - terms.constants
        self.add(Rows(terms.matrix, *limits))
        self.confine_objective(-math.inf, math.inf)

    def confine_objective(self, lower: float, upper: float) -> None:
        """Put these limits on the objective, in the place of any earlier ones."""
        limits = np.array([[lower], [upper]]) - self._offset
        self._objective = self._scaled(Rows(sp.csr_array(self._costs[None]), *limits))

    def add(self, rows: Rows) -> int:
        """Add these rows, and return how many of them could be used."""
        self._rows.append(self._scaled(rows))
        return len(self._rows[-1].lower)

    def _scaled(self, rows: Rows) -> Rows:
        """Return the rows in a form that HiGHS can be trusted with.

        The rows may be loosened or left out on the way, but they are never tightened.
        """
        entries, count = rows.matrix.tocoo(), len(rows.lower)
        places, columns, slopes = entries.row, entries.col, entries.data * self._sizes[entries.col]
        # A row is scaled by its continuous terms, so that a big M does not hide them.
        sizes = largest_at(places, slopes * ~self._integers[columns], count)
        steepest = largest_at(places, slopes, count)
        sizes = power_of_two(np.where(sizes > NOISE * steepest, sizes, steepest) + (steepest == 0))
        is_tiny = np.abs(slopes) < SMALLEST_ENTRY * sizes[places]
        is_noise = (np.abs(slopes) <= NOISE * sizes[places]) & (
            columns < len(self._ledger.integers)
        )
        is_moved = is_tiny & ~is_noise & (slopes != 0)  # Such a term is replaced by its range.
        ends = [np.where(is_moved, entries.data * side[columns], 0.0) for side in self._box]
        lower = (rows.lower - accumulate(places, np.maximum(*ends), count)) / sizes
        upper = (rows.upper - accumulate(places, np.minimum(*ends), count)) / sizes
        scaled = (slopes / sizes[places])[~is_tiny], (places[~is_tiny], columns[~is_tiny])
        kept = (steepest <= LARGEST_ENTRY * sizes) & (lower <= upper)
        kept &= np.fmin(np.abs(lower), np.abs(upper)) < LARGEST_ENTRY
        return Rows(sp.csr_array(scaled, entries.shape), lower, upper).only(kept)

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
        ledger, budget = self._ledger, self._ledger.context.budget
        budget.check_time()
        highs = self._loaded(box, is_relaxed)
        settings = {
            "time_limit": share * max(0.0, ledger.options.time_limit - budget.seconds),
            "mip_rel_gap": gap,
            "mip_max_nodes": int(min(nodes, MOST_NODES)),
            "mip_improving_solution_save": True,
            "random_seed": ledger.options.seed % MOST_NODES,
        }
        for name, value in (settings | (LEAN if is_proof else {})).items():
            highs.setOptionValue(name, value)
        if start is not None and np.isfinite(start).all():
            known = highspy.HighsSolution()
            known.col_value = (start / self._sizes).tolist()
            highs.setSolution(known)
        self._run(highs)
        if is_proof and highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            # Its presolve is the likeliest cause of a false finding, so that is checked without.
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            self._run(highs)
        status, info, kinds = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
        ledger.work += CALL_WORK + max(0, info.simplex_iteration_count) / ITERATIONS_PER_STEP
        if status == kinds.kInfeasible:
            return Answer([], math.inf, True, info.mip_node_count)
        points = [found.col_value for found in highs.getSavedMipSolutions()][:-1]
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            points.append(highs.getSolution().col_value)
        limits = kinds.kTimeLimit, kinds.kSolutionLimit, kinds.kInterrupt
        bound = info.objective_function_value if is_relaxed else info.mip_dual_bound
        is_bounded = status == kinds.kOptimal or (
            status in limits and not is_relaxed and bound < math.inf
        )
        points = [np.array(point) * self._sizes for point in reversed(points)]
        bound = bound / self._factor if is_bounded else -math.inf
        return Answer(points, bound, status not in limits, info.mip_node_count)

    def _loaded(self, box: Box, is_relaxed: bool) -> Any:
        self._rows, n = [Rows.joined(self._rows)], len(self._sizes)
        rows = Rows.joined([*self._rows, self._objective])
        matrix = rows.matrix
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)  # A pool of threads would not survive a fork.
        lower = np.maximum(padded(box.lower, n, -np.inf), self._box.lower)
        upper = np.minimum(padded(box.upper, n, np.inf), self._box.upper)
        highs.addVars(n, lower / self._sizes, upper / self._sizes)
        columns = np.arange(n, dtype=np.int32)
        highs.changeColsCost(n, columns, self._factor * self._costs * self._sizes)
        highs.changeObjectiveOffset(self._factor * self._offset)
        if not is_relaxed:
            highs.changeColsIntegrality(n, columns, self._integers.astype(np.uint8))
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addRows(len(rows.lower), rows.lower, rows.upper, *entries)
        return highs

    def _run(self, highs: Any) -> None:
        with _deferred_interrupt() as interrupts:

            def look_up(event: Any) -> None:
                self._ledger.show()
                if interrupts or not self._ledger.context.budget.has_time():
                    event.interrupt()

            highs.cbMipInterrupt.subscribe(look_up)
            if highs.run() == highspy.HighsStatus.kError:  # The user's own HiGHS has made a pool.
                highs.setOptionValue("threads", 0)
                highs.run()


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Collect Ctrl-C in a list, and raise it at the end, since HiGHS would swallow the exception."""
    interrupts: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield interrupts
        return
    signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupts:
        raise KeyboardInterrupt
