"""Complementarity conditions, of pyomo.mpec or of an NL file, as pairs of variables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pyomo.core.expr.numvalue import is_fixed
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from ..errors import ModelError
from ..model.data import number
from ..model.lifting import Lifting, Pair


@dataclass(eq=False)
class Complement:
    """lower <= body <= upper, where `other` is 0 inside, >= 0 at lower and <= 0 at upper."""

    owner: Any
    lower: Any
    body: Any
    upper: Any
    other: Any

    @classmethod
    def of(cls, condition: Any) -> Complement:
        sides = [_bounded(side) for side in condition._args]  # Pyomo has no public way to them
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
    if isinstance(side, EqualityExpression):
        return 0, side.args[0] - side.args[1], 0
    if isinstance(side, InequalityExpression):
        left, right = side.args
        return (None, left, right) if is_fixed(right) else (0, right - left, None)
    return tuple(side.args) if isinstance(side, RangedExpression) else (None, side, None)
