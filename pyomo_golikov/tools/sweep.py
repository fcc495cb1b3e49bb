"""Solves one model for many values of its Params, here or on an executor."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..nlp.errors import ModelError
from ..plugin.core import Core
from ..plugin.session.workers import Copier, Workers
from .cases import Case, CaseSolver, Job, Row, run_in_worker
from .names import find, members, name_of
from .table import Table

# A batch is one task. Several for each worker even out the load, and bound what a death can cost.
BATCHES, LARGEST_BATCH = 32, 50
LAST_BATCHES = 4  # a batch is no more than one in so many of the cases that are left
LONGEST_TOUR = 5000  # cases; beyond, they are sorted instead of chained by nearest neighbour
OWN_COLUMNS = ("case", "status", "message")


def sweep(
    model: Any,
    cases: Any,
    outputs: Any,
    *,
    options: Mapping[str, Any] | None = None,
    executor: Any = None,
    progress: bool = True,
) -> list[Row]:
    """Solve one model for many values of its data.

    Parameters
    ----------
    model
        A Pyomo model, which is left as it is, or a function without arguments that builds one.
    cases
        A list of mappings from mutable Params or fixed Vars, or their names, to numbers. A table of
        them will also do: a DataFrame or any of its `to_dict` forms, a Series, or a record array.
    outputs
        The Vars, Expressions and Objectives to report, and Constraints for their duals, or their names.
    options
        The solver's options.
    executor
        A `concurrent.futures` executor or a Dask `Client`. By default this process does the work.
    progress
        Whether to show a progress bar.

    Returns
    -------
    A dictionary for each case, in their order, ready for `pandas.DataFrame`. It holds "case", the
    inputs, the outputs, "status" and "message". The outputs of a case that fails are NaN. A search
    that ends at a limit gives those of its best point. After Ctrl-C the cases so far are returned.

    Raises
    ------
    ModelError
        A case or an output names something that is not in the model, or that cannot be set.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.side, m.area = pyo.Var(initialize=1), pyo.Param(initialize=1, mutable=True)
    >>> m.square = pyo.Constraint(expr=m.side**2 == m.area)
    >>> rows = pyomo_golikov.sweep(m, {"area": [4, 9]}, ["side"], progress=False)
    >>> [round(row["side"], 6) for row in rows]
    [2.0, 3.0]
    """
    if not (hasattr(model, "find_component") or callable(model)):
        raise ModelError(f"Expected a model or a function that builds one, not {model!r}.")
    given = hasattr(model, "find_component")
    build = Copier(model) if given else model
    own = build()
    root = model if given else own
    table: list[Case] = list(enumerate(Table(own, root).cases(cases)))
    inputs = list(dict.fromkeys(name for _, case in table for name in case))
    job = Job(
        build,
        inputs,
        _read_outputs(outputs, own, root),
        Core().options(options or {}),
    )
    for name in set(OWN_COLUMNS).intersection([*job.inputs, *job.outputs]):
        raise ModelError(f"The component '{name}' has the name of a column of the table.")
    solver = CaseSolver(job, own)
    ordered = [table[k] for k in _tour(table, inputs)]
    work = solver.rows(ordered) if executor is None else _on_executor(executor, solver, ordered)
    from tqdm.auto import tqdm

    rows = []
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(work):  # type: ignore[type-var]
        for row in tqdm(work, total=len(table), disable=not progress, unit="case"):
            rows.append(row)
    return sorted(rows, key=lambda row: row["case"])


def _read_outputs(outputs: Any, model: Any, root: Any) -> list[str]:
    single = isinstance(outputs, str) or hasattr(outputs, "is_indexed")
    found = members(
        [find(model, name_of(item, root)) for item in ([outputs] if single else outputs)]
    )
    for item in found:
        if not (item.is_numeric_type() or item.ctype.__name__ == "Constraint"):
            raise ModelError(
                f"The output '{item.name}' is a {item.ctype.__name__}, which has no value."
            )
    return [name_of(item, model) for item in found]


def _tour(table: list[Case], inputs: list[str]) -> list[int]:
    """Return an order in which each case is near the one before, and so starts warm."""
    if not inputs:
        return list(range(len(table)))
    points = np.array([[case.get(name, np.nan) for name in inputs] for _, case in table])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    points = np.nan_to_num((points - low) / np.where(high > low, high - low, 1.0), nan=0.5)
    left = np.lexsort(points.T[::-1])
    if len(left) > LONGEST_TOUR:
        return left.tolist()
    tour, nearest = [], 0
    while len(left):
        tour.append(int(left[nearest]))
        left = np.delete(left, nearest)
        nearest = int(
            np.argmin(np.append(np.abs(points[left] - points[tour[-1]]).sum(axis=1), np.inf))
        )
    return tour


def _on_executor(executor: Any, solver: CaseSolver, cases: list[Case]) -> Iterator[Row]:
    """Yield the rows from an executor. Dask replaces a dead worker itself, but a process pool breaks."""
    job = solver.job
    workers = Workers(executor, job.solver)
    waiting = list(_batches(cases))
    pending: dict[futures.Future[list[Row]], list[Case]] = {}
    try:
        while waiting or pending:
            pending |= {workers.submit(run_in_worker, batch): batch for batch in waiting}
            waiting = []
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                batch = pending.pop(future)
                try:
                    yield from future.result()
                except futures.BrokenExecutor:
                    yield from solver.rows(batch)
                except Exception as error:  # such as a case that has killed worker after worker
                    if len(batch) > 1:
                        waiting += [[case] for case in batch]
                    else:
                        yield job.failure(batch[0], "error", f"{type(error).__name__}: {error}")
    finally:
        for future in pending:
            future.cancel()


def _batches(cases: list[Case]) -> Iterator[list[Case]]:
    """Yield batches that shrink towards the end, so that the workers finish together."""
    size, done = min(LARGEST_BATCH, -(-len(cases) // BATCHES)), 0
    while left := len(cases) - done:
        size = min(size, -(-left // LAST_BATCHES))
        yield cases[done : done + size]
        done += size
