"""Runs HiGHS on a linear model, in a thread of its own.

HiGHS keeps one pool of threads for each thread that calls it, and refuses another size later. A fresh
thread therefore leaves the user's own HiGHS alone, and needs no pool that a fork has lost. It also
leaves the calling thread free to run signal handlers, whose exceptions HiGHS would swallow.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .vectors import Mask, Vector

MOST_PIVOTS = 50  # With more for each row and column, the simplex method is going round in circles.
WAKE_SECONDS = 0.02  # The waiting thread looks up this often.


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


class Highs:
    """Minimises costs @ z within the rows and the bounds. The results can be read after any ending."""

    def __init__(
        self, costs: Vector, rows: Rows, lower: Vector, upper: Vector, integers: Mask
    ) -> None:
        import highspy  # Most continuous solves never pay for this import.

        self._module, self._highs, self._is_mixed = highspy, highspy.Highs(), bool(integers.any())
        highs, matrix, n = self._highs, rows.matrix, len(costs)
        self._set({"output_flag": False, "threads": 1, "mip_improving_solution_save": True})
        self._set({"simplex_iteration_limit": MOST_PIVOTS * (n + len(rows.lower) + 1)})
        highs.addVars(n, lower, upper)
        highs.changeColsCost(n, columns := np.arange(n, dtype=np.int32), costs)
        if self._is_mixed:
            highs.changeColsIntegrality(n, columns, integers.astype(np.uint8))
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addRows(len(rows.lower), rows.lower, rows.upper, *entries)
        self._stop, self._done = threading.Event(), threading.Event()
        highs.cbMipInterrupt.subscribe(_interrupter(self._stop))
        self._seconds = 0.0  # This is the processor time of the thread that runs HiGHS.

    def _set(self, settings: Mapping[str, Any]) -> None:
        for name, value in settings.items():
            self._highs.setOptionValue(name, value)

    def suggest(self, point: Vector) -> None:
        known = self._module.HighsSolution()
        known.col_value = point.tolist()
        self._highs.setSolution(known)

    def forget(self) -> None:
        self._highs.clearSolver()

    def run(self, settings: Mapping[str, Any], tick: Callable[[float], None]) -> None:
        """Solve, and keep calling `tick` with the processor time that HiGHS has used since the last call.

        Any exception in the calling thread, from `tick` or from a signal, stops HiGHS and is passed on.
        """
        self._set(settings)
        self._done.clear()
        self._seconds = counted = 0.0
        thread = threading.Thread(target=self._work, name="golikov's HiGHS", daemon=True)
        thread.start()
        try:
            while not self._done.wait(WAKE_SECONDS):
                # HiGHS never rests, so the clock stands in for its time until that is known.
                tick(WAKE_SECONDS)
                counted += WAKE_SECONDS
        finally:
            if not self._done.is_set():
                self._stop.set()
            thread.join()
        tick(self._seconds - counted)

    def _work(self) -> None:
        began = time.thread_time()
        try:
            self._highs.run()
        finally:
            self._seconds = time.thread_time() - began
            self._done.set()

    @property
    def is_infeasible(self) -> bool:
        return bool(self._highs.getModelStatus() == self._module.HighsModelStatus.kInfeasible)

    @property
    def is_cut_short(self) -> bool:
        kinds = self._module.HighsModelStatus
        limits = kinds.kTimeLimit, kinds.kSolutionLimit, kinds.kInterrupt
        return self._highs.getModelStatus() in limits

    @property
    def points(self) -> list[Vector]:
        """The feasible points that were found, with the best first."""
        highs = self._highs
        points = [found.col_value for found in highs.getSavedMipSolutions()][:-1]
        if highs.getInfo().primal_solution_status == self._module.kSolutionStatusFeasible:
            points.append(highs.getSolution().col_value)
        return [np.array(point) for point in reversed(points)]

    @property
    def bound(self) -> float:
        """A value that no point beats, to the tolerances of HiGHS."""
        info = self._highs.getInfo()
        if self._highs.getModelStatus() == self._module.HighsModelStatus.kOptimal:
            return float(info.mip_dual_bound if self._is_mixed else info.objective_function_value)
        if self.is_cut_short and self._is_mixed and info.mip_dual_bound < math.inf:
            return float(info.mip_dual_bound)
        return math.inf if self.is_infeasible else -math.inf

    @property
    def nodes(self) -> int:
        return max(0, int(self._highs.getInfo().mip_node_count))

    @property
    def iterations(self) -> int:
        return max(0, int(self._highs.getInfo().simplex_iteration_count))


def _interrupter(stop: threading.Event) -> Callable[[Any], None]:
    """Return a callback that holds no reference to the solver, which can then be freed at once."""

    def look_up(event: Any) -> None:
        if stop.is_set():
            event.interrupt()

    return look_up
