"""The one way by which `starts` and `sweep` reach the workers of an executor."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.base import ComponentUID

from ...nlp.errors import ModelError

# While the switch is on, this holds the function that turns it on in a worker too.
SURROUNDINGS: list[Callable[[], Any]] = []


class Copier:
    """Builds copies of a model or block. A block may use any Var of its model, so all is copied."""

    def __init__(self, block: Any) -> None:
        whole = block.model() if hasattr(block, "model") else None  # A kernel block has none.
        self._whole = block if whole is None else whole
        self._place = None if self._whole is block else ComponentUID(block)

    def __call__(self) -> Any:
        whole = self._whole.clone()
        if self._place is None:
            return whole
        block = self._place.find_component_on(whole)
        vars(block)["_golikov_whole"] = whole  # a block holds its parent only weakly
        return block


class Workers:
    """Runs tasks on an executor. Each of its threads calls `prepare` once, and keeps the outcome."""

    def __init__(self, executor: Any, prepare: Callable[[], Any]) -> None:
        is_dask = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if is_dask else executor
        is_local = isinstance(executor, futures.ThreadPoolExecutor)
        self._job = uuid.uuid4().hex, prepare if is_local else _pickled(prepare), SURROUNDINGS[:]

    def submit(self, task: Callable[..., Any], *args: Any) -> futures.Future[Any]:
        """Call `task(prepared, *args)` in a worker. A broken pool shows in the future's result."""
        try:
            return self._executor.submit(_in_worker, *self._job, task, *args)
        except futures.BrokenExecutor as error:
            failed: futures.Future[Any] = futures.Future()
            failed.set_exception(error)
            return failed


def _pickled(prepare: Callable[[], Any]) -> bytes:
    import cloudpickle  # Unlike pickle, it can send lambdas and the functions of a notebook.

    try:
        return cloudpickle.dumps(prepare)
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to the workers ({error}). "
            "Use threads, or give a sweep a function that builds it."
        ) from error


_worker = threading.local()


def _in_worker(
    key: str, sent: Any, surroundings: list[Callable[[], Any]], task: Callable[..., Any], *args: Any
) -> Any:
    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        for surrounding in surroundings:
            stack.enter_context(surrounding())
        if getattr(_worker, "key", None) != key:
            # These bytes are safe to load, since `_pickled` wrote them.
            prepare = pickle.loads(sent) if isinstance(sent, bytes) else sent
            _worker.prepared, _worker.key = prepare(), key
        return task(_worker.prepared, *args)
