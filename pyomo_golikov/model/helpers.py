"""Further variables and rows that state a kink or a complementarity smoothly, or a choice by integers.

They belong to no Pyomo model, and go by the name of the user's component that they serve.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.set import Reals
from pyomo.core.base.var import VarData


class HelperVar(VarData):
    def __init__(self, owner: Any, lower: float | None = None) -> None:
        super().__init__()
        self.owner, self._domain, self._lb, self._value = owner, Reals, lower, 0.0

    def getname(self, *args: Any, **keywords: Any) -> str:
        return str(self.owner.name)

    name = property(getname)


class AddedVar(HelperVar):
    """A Var that helps to restate a choice. Unlike a kink's, it counts as a part of the model."""

    def declare(self, domain: Any, bounds: tuple[Any, Any], value: float) -> None:
        self._domain, (self._lb, self._ub), self._value = domain, bounds, value


@dataclass(eq=False)
class Restated:
    """A constraint or an objective that stands for all or a part of the user's `owner`."""

    owner: Any
    lower: Any
    body: Any
    upper: Any

    name = property(lambda self: str(self.owner.name))
    expr = property(lambda self: self.body)
    sense = property(lambda self: self.owner.sense)
    equality = property(lambda self: self.lower is not None and self.lower is self.upper)


@dataclass(eq=False, slots=True)
class HelperRow:
    owner: Any
    lower: float = 0.0  # The upper limit is 0.

    @property
    def name(self) -> str:
        return str(self.owner.name)


def owner_of(item: Any) -> Any:
    return owner_of(item.owner) if isinstance(item, (HelperRow, HelperVar, Restated)) else item


def owners(items: Iterable[Any]) -> list[Any]:
    """Return the user's components behind these rows or variables, each once."""
    return list({id(item): item for item in map(owner_of, items)}.values())
