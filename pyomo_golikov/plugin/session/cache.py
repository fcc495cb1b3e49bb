"""Keeps the compiled forms of a model's parts, by which of its rows were active.

IDAES initialises a flowsheet by switching rows on and off, and solves them through blocks that it makes
for one solve. So the cache hangs on the model that owns the rows.
"""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

from pyomo.core.base.constraint import ConstraintData

from ...model.compiled import CompiledModel
from ...model.reading.components import Components

MOST_ROWS = 20_000  # So many rows are kept in all.
FEWEST_ROWS = 200  # A smaller part counts as having so many.


class Attachment:
    """It hangs on a model, since it refers to the model's components and must die with them.

    A clone or a pickle of the model gets None in its place.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        return None


class Cache(Attachment):
    def __init__(self) -> None:
        self._parts: OrderedDict[tuple[int, ...], CompiledModel] = OrderedDict()  # oldest first
        self._rows = 0

    @classmethod
    def of(cls, components: Components) -> Cache:
        """Return the model's cache. Where nothing can be kept, it is an empty one that hangs nowhere."""
        rows = components.constraints
        keeps = 0 < len(rows) < MOST_ROWS and not (components.grey_boxes or components.is_restated)
        owner = rows[0].model() if keeps and isinstance(rows[0], ConstraintData) else None
        if owner is None:
            return cls()
        cache = vars(owner)["_golikov_cache"] = vars(owner).get("_golikov_cache") or cls()
        return cache

    def take(self, components: Components) -> CompiledModel | None:
        """Remove and return what was compiled for these rows. Their expressions may have changed."""
        found = self._parts.pop(_key(components), None) if self._parts else None
        self._rows -= _size(found) if found else 0
        return found

    def put(self, compiled: CompiledModel) -> None:
        self._parts[_key(compiled.components)] = compiled
        self._rows += _size(compiled)
        while self._rows > MOST_ROWS:
            self._rows -= _size(self._parts.popitem(last=False)[1])


def _key(components: Components) -> tuple[int, ...]:
    return id(components.objective), *map(id, components.constraints)


def _size(compiled: CompiledModel) -> int:
    """Return the size that a part counts as, since few rows may hold many Vars."""
    return max(FEWEST_ROWS, compiled.own_rows, len(compiled.all_variables))
