"""Complementarity conditions, of pyomo.mpec or of an NL file, in one form."""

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

from ...nlp.errors import ModelError
from .data import number


@dataclass(eq=False)
class Complement:
    """lower <= body <= upper, where `other` is 0 inside, >= 0 at lower and <= 0 at upper."""

    owner: Any
    lower: Any
    body: Any
    upper: Any
    other: Any
    SIDES = "lower", "body", "upper", "other"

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
        """Read a row as the NL writer does: its own bounds do not count, and two bits choose the Var's."""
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

    @property
    def sides(self) -> list[Any]:
        return [getattr(self, side) for side in self.SIDES]

    def signs(self) -> tuple[float, ...] | None:
        """Return the signs that `other` can have, or None if the limits leave the body no room."""
        limits = (1.0, self.lower), (-1.0, self.upper)
        found = tuple(
            s for s, limit in limits if limit is not None and s * number(limit) != -math.inf
        )
        return None if len(found) == 2 and number(self.lower) == number(self.upper) else found


def _bounded(side: Any) -> tuple[Any, Any, Any]:
    if isinstance(side, InequalityExpression):
        left, right = side.args
        return (None, left, right) if is_fixed(right) else (0, right - left, None)
    return tuple(side.args) if isinstance(side, RangedExpression) else (None, side, None)
