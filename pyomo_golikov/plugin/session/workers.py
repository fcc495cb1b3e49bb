"""Takes a model to the workers of an executor."""

from __future__ import annotations

import pickle
from typing import Any

from pyomo.core.base import ComponentUID

from ...nlp.errors import ModelError


class Copier:
    """Builds copies of a model or block. A block may use any Var of its model, so all is copied."""

    def __init__(self, block: Any) -> None:
        whole = block.model()
        self._whole = block if whole is None else whole
        self._place = None if self._whole is block else ComponentUID(block)

    def __call__(self) -> Any:
        whole = self._whole.clone()
        if self._place is None:
            return whole
        block = self._place.find_component_on(whole)
        vars(block)["_golikov_whole"] = whole  # a block holds its parent only weakly
        return block


def pickled(job: Any, remedy: str) -> bytes:
    try:
        import cloudpickle as pickler  # comes with Dask, and can send the lambdas of a model's rules
    except ImportError:
        pickler = pickle
    try:
        return pickler.dumps(job)
    except Exception as error:
        raise ModelError(f"The model cannot be sent to the workers ({error}). {remedy}") from error


def unpickled(sent: Any) -> Any:
    """Return what `pickled` has written in this program. Threads get the job itself."""
    return pickle.loads(sent) if isinstance(sent, bytes) else sent
