"""Runs HiGHS on a linear model, in a thread of its own.

HiGHS keeps one pool of threads for each thread that calls it, and refuses another size later. A fresh
thread therefore leaves the user's own HiGHS alone, and needs no pool that a fork has lost. It also
leaves the calling thread free to run signal handlers, whose exceptions HiGHS would swallow.
"""

from __future__ import annotations

import math
import queue
import time
from collections.abc import Callable, Mapping
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from .rows import NO_ROWS, Rows
from .vectors import Mask, Vector

MOST_PIVOTS = 50  # With more for each row and column, the simplex method is going round in circles.
WAKE_SECONDS = 0.02  # The waiting thread looks up this often.
FEW_CHANGES = 0.02  # If a larger share of the entries changes, passing all of them is quicker.
ROW_WISE, MINIMISE, DUAL, PRIMAL = 2, 1, 1, 4  # These are HiGHS's codes.
# The caller scales the model. Devex weights cost nothing to set up after the matrix has changed.
WARM = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}

# It is called with the processor time that HiGHS has used since the last call, and may raise.
Tick = Callable[[float], None]


class _Instance:
    """One instance of HiGHS with its thread, which lasts until `close`."""

    def __init__(self, tick: Tick) -> None:
        import highspy  # Most continuous solves never pay for this import.

        self._highs: Any = highspy.Highs()
        self._module, self._tick = highspy, tick
        self._kinds = highspy.HighsModelStatus
        self._thread = futures.ThreadPoolExecutor(1, "golikov's HiGHS")
        self._set({"output_flag": False, "threads": 1})

    def close(self) -> None:
        self._thread.shutdown()

    def _set(self, settings: Mapping[str, Any]) -> None:
        for name, value in settings.items():
            self._highs.setOptionValue(name, value)

    def _load(self, costs: Vector, rows: Rows, box: tuple[Vector, Vector], integers: Mask) -> None:
        n, m = len(costs), len(rows.lower)
        self._set({"simplex_iteration_limit": MOST_PIVOTS * (n + m + 1)})
        matrix = rows.owners.searchsorted(np.arange(m + 1)), rows.columns, rows.slopes
        sizes, limits = (n, m, len(rows.slopes)), (*box, rows.lower, rows.upper)
        self._highs.passModel(*sizes, ROW_WISE, MINIMISE, 0.0, costs, *limits, *matrix, integers)

    def _wait(self, job: futures.Future[Any]) -> Any:
        """Return the result of a job of the thread. Any exception in the calling thread is passed on."""
        counted = 0.0
        while futures.wait([job], WAKE_SECONDS).not_done:
            # HiGHS never rests, so the clock stands in for its time until that is known.
            self._tick(WAKE_SECONDS)
            counted += WAKE_SECONDS
        found, seconds = job.result()
        self._tick(seconds - counted)
        return found

    @property
    def iterations(self) -> int:
        """The simplex iterations of the last run."""
        status, count = self._highs.getInfoValue("simplex_iteration_count")
        return max(0, int(count)) if status == self._module.HighsStatus.kOk else 0


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.thread_time()
    return call(), time.thread_time() - began


class _Progress:
    """What a run has come to, as its callbacks see it. It holds no reference to the solver."""

    def __init__(self) -> None:
        self.points: list[Vector] = []  # The best comes last.
        self.bound, self.nodes, self.checks = -math.inf, 0, 0
        self.last_check = math.inf  # The run pauses after so many checks of its limits.
        self.pause: futures.Future[tuple[None, float]] = futures.Future()
        self.orders: queue.SimpleQueue[bool] = queue.SimpleQueue()  # Each says whether to go on.
        self.is_stopped, self._began = False, 0.0

    def run(self, call: Callable[[], Any]) -> None:
        self._began = time.thread_time()
        try:
            call()
        finally:
            self.pause.set_result((None, time.thread_time() - self._began))

    def improve(self, event: Any) -> None:
        self.points.append(np.array(event.data_out.mip_solution))

    def check(self, event: Any) -> None:
        self.checks += 1
        if self.checks >= self.last_check and not self.is_stopped:
            self.bound, self.nodes = event.data_out.mip_dual_bound, event.data_out.mip_node_count
            reached, self.pause = self.pause, futures.Future()
            reached.set_result((None, time.thread_time() - self._began))
            self.orders.get()
            self._began = time.thread_time()
        if self.is_stopped:
            event.interrupt()


class Highs(_Instance):
    """Minimises costs @ z within the rows and the box. A run with integers can pause, and go on later."""

    def __init__(
        self, costs: Vector, rows: Rows, box: tuple[Vector, Vector], integers: Mask, tick: Tick
    ) -> None:
        super().__init__(tick)
        self._is_mixed, self._progress, self.is_paused = bool(integers.any()), _Progress(), False
        self._load(costs, rows, box, integers)
        self._highs.cbMipInterrupt.subscribe(self._progress.check)
        self._highs.cbMipImprovingSolution.subscribe(self._progress.improve)

    def close(self) -> None:
        """End the run, if need be. Its results can still be read."""
        self._progress.is_stopped, self.is_paused = True, False
        self._progress.orders.put(False)
        super().close()

    def suggest(self, point: Vector) -> None:
        known = self._module.HighsSolution()
        known.col_value = point.tolist()
        self._highs.setSolution(known)

    def run(self, settings: Mapping[str, Any], checks: float = math.inf) -> None:
        """Begin a run, or go on with a paused one, until it has checked its limits so often."""
        progress = self._progress
        progress.last_check = progress.checks + checks
        if self.is_paused:
            pause = progress.pause
            progress.orders.put(True)
        else:
            self._set(settings)
            pause = progress.pause = futures.Future()
            self._thread.submit(progress.run, self._highs.run)
        self._wait(pause)
        self.is_paused = progress.pause is not pause

    def forget(self) -> None:
        self._highs.clearSolver()

    @property
    def is_infeasible(self) -> bool:
        return not self.is_paused and self._highs.getModelStatus() == self._kinds.kInfeasible

    @property
    def is_cut_short(self) -> bool:
        limits = self._kinds.kTimeLimit, self._kinds.kSolutionLimit, self._kinds.kInterrupt
        return self.is_paused or self._highs.getModelStatus() in limits

    @property
    def points(self) -> list[Vector]:
        """The feasible points that were found, with the best first."""
        highs, points = self._highs, self._progress.points[::-1]
        if (
            not self.is_paused
            and highs.getInfo().primal_solution_status == self._module.kSolutionStatusFeasible
        ):
            points[:1] = [np.array(highs.getSolution().col_value)]
        return points

    @property
    def duals(self) -> tuple[Vector, Vector] | None:
        """Those of the rows and of the columns, if a model without integers has been solved."""
        found = self._highs.getSolution()
        return (np.array(found.row_dual), np.array(found.col_dual)) if found.dual_valid else None

    @property
    def bound(self) -> float:
        """A value that no point beats, to the tolerances of HiGHS."""
        if self.is_paused:
            return self._progress.bound if self._progress.bound < math.inf else -math.inf
        info = self._highs.getInfo()
        if self._highs.getModelStatus() == self._kinds.kOptimal:
            return float(info.mip_dual_bound if self._is_mixed else info.objective_function_value)
        if self.is_cut_short and self._is_mixed and info.mip_dual_bound < math.inf:
            return float(info.mip_dual_bound)
        return math.inf if self.is_infeasible else -math.inf

    @property
    def nodes(self) -> int:
        return max(
            0, self._progress.nodes if self.is_paused else self._highs.getInfo().mip_node_count
        )

    @property
    def checks(self) -> int:
        """How often HiGHS has checked its limits. That measures its work without a clock."""
        return self._progress.checks


class Vertex(NamedTuple):
    """What the simplex method has found. Without a point, the duals are a ray that may refute the rows."""

    point: Vector | None
    duals: Vector | None


class Simplex(_Instance):
    """Solves a series of like linear programmes, each from the basis of the last."""

    def __init__(self, tick: Tick) -> None:
        super().__init__(tick)
        self._set(WARM)
        self._rows, self._columns = NO_ROWS, np.zeros(0, np.int32)

    def pose(self, rows: Rows, box: tuple[Vector, Vector], kept: Mask) -> None:
        """Change the model. The old rows that are `kept` come first, and have their old pattern."""
        highs, old, n = self._highs, self._rows, len(box[0])
        self._rows = rows
        if len(self._columns) and kept.all() and len(kept) == len(rows.lower):
            (changed,) = (rows.slopes != old.slopes).nonzero()
            if len(changed) <= FEW_CHANGES * len(rows.slopes):
                for entry in zip(*(part[changed].tolist() for part in rows[:3]), strict=True):
                    highs.changeCoeff(*entry)
                (moved,) = ((rows.lower != old.lower) | (rows.upper != old.upper)).nonzero()
                limits = moved.tolist(), rows.lower[moved].tolist(), rows.upper[moved].tolist()
                for row in zip(*limits, strict=True):
                    highs.changeRowBounds(*row)
                highs.changeColsBounds(n, self._columns, *box)
                return
        basis, self._columns = highs.getBasis(), np.arange(n, dtype=np.int32)
        self._load(np.zeros(n), rows, box, np.zeros(n, bool))
        if basis.valid:
            if len(kept) != len(rows.lower) or not kept.all():
                status = [own for own, stays in zip(basis.row_status, kept, strict=True) if stays]
                slack = self._module.HighsBasisStatus.kBasic
                basis.row_status = status + [slack] * (len(rows.lower) - len(status))
                basis.alien = not kept.all()  # HiGHS then repairs it.
            highs.setBasis(basis)

    def minimise(self, costs: Vector, seconds: float, is_feasible: bool) -> Vertex:
        """Solve for these costs, in at most so many seconds. The last basis may be known to be feasible."""
        highs = self._highs
        self._set({"simplex_strategy": PRIMAL if is_feasible else DUAL})
        highs.changeColsCost(len(costs), self._columns, costs)
        if seconds < math.inf:
            self._set({"time_limit": highs.getRunTime() + seconds})  # Its clock is never reset.
        vertex: Vertex = self._wait(self._thread.submit(_timed, self._solved))
        return vertex

    def _solved(self) -> Vertex:
        highs = self._highs
        highs.run()
        if (status := highs.getModelStatus()) == self._kinds.kOptimal:
            found = highs.getSolution()
            return Vertex(np.array(found.col_value), np.array(found.row_dual))
        if status == self._kinds.kInfeasible:
            _, has_ray, ray = highs.getDualRay()
            return Vertex(None, ray if has_ray else None)
        if status != self._kinds.kUnbounded:  # Its basis may be to blame.
            highs.clearSolver()
        return Vertex(None, None)
