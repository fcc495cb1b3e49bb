"""Complementarity conditions, of pyomo.mpec or of an NL file, as pairs of variables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.base import Var
from pyomo.core.expr.numvalue import is_fixed
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from ..nlp.errors import ModelError
from .data import number
from .lifting import Lifting, Pair


@dataclass(eq=False)
class Complement:
    """lower <= body <= upper, where `other` is 0 inside, >= 0 at lower and <= 0 at upper."""

    owner: Any
    lower: Any
    body: Any
    upper: Any
    other: Any

    @classmethod
    def all_of(cls, conditions: list[Any]) -> Iterator[Complement]:
        variables: dict[int, Any] = {}
        for item in conditions:
            if isinstance(item, Complement):
                yield item
            elif hasattr(item, "_complementarity"):
                variables = variables or {
                    id(v): v for v in item.model().component_data_objects(Var)
                }
                yield cls._marked(item, variables)
            else:
                yield cls._of(item)

    @classmethod
    def _marked(cls, row: Any, variables: dict[int, Any]) -> Complement:
        """As the NL writer reads it: the row's own bounds do not count, and two bits choose the Var's."""
        if (var := variables.get(row._vid)) is None:
            raise ModelError(
                f"Constraint '{row.name}' complements a Var that is not in the model. "
                "Apply 'mpec.nl' after cloning, not before."
            )
        lower, upper = (row._complementarity & bit for bit in (1, 2))
        return cls(row, var.lower if lower else None, var, var.upper if upper else None, row.body)

    @classmethod
    def _of(cls, condition: Any) -> Complement:
        for side in condition._args:  # Pyomo has no public way to them
            if isinstance(side, EqualityExpression):  # it always binds, so the other side is free
                return cls(condition, 0, side.args[0] - side.args[1], 0, 0.0)
        sides = [_bounded(side) for side in condition._args]
        sides.sort(key=lambda side: (side[0] is None) + (side[2] is None))
        (lower, body, upper), (low, other, high) = sides
        if sum(bound is not None for bound in (lower, upper, low, high)) != 2:
            raise ModelError(f"Complementarity '{condition.name}' must have exactly two bounds.")
        if low is not None or high is not None:
            other = other - low if high is None else high - other
            other = other if upper is None else -other
        return cls(condition, lower, body, upper, other)

    def lift(self, lifting: Lifting) -> None:
        limits = {
            sign: bound
            for sign, bound in ((1.0, self.lower), (-1.0, self.upper))
            if bound is not None and sign * number(bound) != -math.inf
        }
        lifting.complementarities += 1
        if len(limits) == 2 and number(self.lower) == number(self.upper):
            lifting.split(self.owner, [(1.0, self.body), (-1.0, self.lower)], ())
            return
        lifting.speaks_for[id(self.owner)] = len(lifting.rows)
        pulls = lifting.split(self.owner, [(1.0, self.other)], list(limits))
        for pull, (sign, bound) in zip(pulls, limits.items(), strict=True):
            (gap,) = lifting.split(self.owner, [(1.0, self.body), (-1.0, bound)], [sign])
            lifting.pairs.append(Pair(gap, pull))


def _bounded(side: Any) -> tuple[Any, Any, Any]:
    if isinstance(side, InequalityExpression):
        left, right = side.args
        return (None, left, right) if is_fixed(right) else (0, right - left, None)
    return tuple(side.args) if isinstance(side, RangedExpression) else (None, side, None)
