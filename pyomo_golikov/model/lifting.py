"""Further variables and rows that state a kink or a complementarity smoothly, or a choice by integers.

They belong to no Pyomo model, and go by the name of the user's component that they serve.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base.set import Reals
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import ProductExpression
from pyomo.core.kernel.parameter import parameter

from ..expressions.walk.writer import Weighted


class HelperVar(VarData):
    def __init__(self, owner: Any, lower: float | None = None) -> None:
        super().__init__()
        self.owner, self._domain, self._lb, self._value = owner, Reals, lower, 0.0

    def getname(self, *args: Any, **keywords: Any) -> str:
        return str(self.owner.name)

    name = property(getname)


class AddedVar(HelperVar):
    """A Var that helps to restate a choice. Unlike a kink's, it counts as a part of the model."""

    def __init__(self, owner: Any, domain: Any, bounds: tuple[Any, Any]) -> None:
        super().__init__(owner)
        self._domain, (self._lb, self._ub) = domain, bounds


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
    lower: float | None = 0.0
    parts: Weighted = field(default_factory=list)
    upper: float | None = 0.0

    @property
    def name(self) -> str:
        return str(self.owner.name)


@dataclass(eq=False, slots=True)
class Pair:
    """Two variables of which one must be 0. The objective pays `weight` times their product."""

    first: HelperVar
    second: HelperVar
    weight: Any = field(default_factory=lambda: parameter(0.0))


def owner_of(item: Any) -> Any:
    return owner_of(item.owner) if isinstance(item, (HelperRow, HelperVar, Restated)) else item


def owners(items: Iterable[Any]) -> list[Any]:
    """The user's components behind these rows or variables, each once."""
    return list({id(item): item for item in map(owner_of, items)}.values())


class Lifting:
    def __init__(self) -> None:
        self.rows: list[HelperRow] = []
        # (row, variable, its coefficient there): the rows from which each variable gets its start
        self.definitions: list[tuple[int, HelperVar, float]] = []
        self.stand_ins: dict[int, Weighted] = {}  # by the id of a node
        self.pairs: list[Pair] = []
        self.norms: list[Any] = []
        self.radii: list[tuple[HelperVar, int]] = []  # with the place of each one's norm
        self.differences: list[Any] = []  # under the roots that could be lifted
        self.radicands: list[Any] = []
        self.roots: list[tuple[HelperVar, float, int]] = []  # with the exponent and the row of each
        self.smoothing = parameter(0.0)  # ε of sqrt(norm² + ε²)
        self.speaks_for: dict[int, int] = {}  # id of a user's row -> the row that has its dual
        self.complementarities = 0

    def __bool__(self) -> bool:
        return bool(self.rows or self.stand_ins)

    def split(
        self, owner: Any, parts: Weighted, signs: Sequence[float] = (1, -1)
    ) -> list[HelperVar]:
        """Variables that are not negative, and that with these signs add up to `parts`."""
        variables = [HelperVar(owner, 0.0) for _ in signs]
        row = HelperRow(owner, 0.0, list(parts), 0.0)
        for sign, var in zip(signs, variables, strict=True):
            row.parts.append((-sign, var))
            self.definitions.append((len(self.rows), var, -sign))
        self.rows.append(row)
        return variables

    def epigraph(self, owner: Any, sign: float, args: Sequence[Any]) -> HelperVar:
        """A variable that is no less than the largest of `sign` times each of `args`."""
        var = HelperVar(owner)
        for arg in args:
            self.definitions.append((len(self.rows), var, -1.0))
            self.rows.append(HelperRow(owner, None, [(-1.0, var), (sign, arg)], 0.0))
        return var

    def root(self, owner: Any, radicand: Any, exponent: float) -> HelperVar:
        """A variable w >= 0 with w^(1/exponent) = radicand. Its slopes are finite at 0."""
        var = HelperVar(owner, 0.0)
        self.radicands.append(radicand)
        self.roots.append((var, exponent, len(self.rows)))
        self.rows.append(HelperRow(owner, 0.0, [(1.0, radicand), (-1.0, var ** (1 / exponent))]))
        return var

    def penalty(self, sense: float) -> Weighted:
        return [
            (sense, ProductExpression((p.weight, ProductExpression((p.first, p.second)))))
            for p in self.pairs
        ]
