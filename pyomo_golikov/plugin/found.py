"""One of the distinct solutions that a search has reached."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..linalg.vectors import Vector
from ..nlp.errors import ModelError


@dataclass(eq=False)
class Found:
    """One entry of `results.golikov.solutions`.

    Attributes
    ----------
    objective
        Its objective value.
    count
        How many starting points have led to it. With integers this is 1.
    x
        Its values, in the order of `results.golikov.variables`.
    load
        Calling `load()` writes its values into the model, and its duals if the model has the suffixes.
    """

    objective: float
    count: int
    x: Vector = field(repr=False)
    _load: Callable[[], None] | None = field(default=None, repr=False)

    def load(self) -> None:
        """Write its values, and its duals if the model has the suffixes, into the model."""
        if self._load is None:
            raise ModelError("A result that was pickled has no model to load a solution into.")
        self._load()

    def __reduce__(self) -> tuple[Any, ...]:
        return Found, (self.objective, self.count, self.x)
