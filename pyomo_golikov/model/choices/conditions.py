"""Rows that only hold under a condition, and the scope of disjuncts in which a component lies."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core.expr.numeric_expr import SumExpression

from ..helpers import Restated


class Scope(NamedTuple):
    """A place in a model, whose content only holds while all of the `disjuncts` are chosen."""

    disjuncts: tuple[Any, ...] = ()
    # This sum of binaries is 0 where the content must hold, and at least 1 elsewhere. It is None if
    # the content always holds.
    off: Any = None

    def unless(self, off: Any) -> Scope:
        """Return the scope in which this sum of binaries must be 0 as well."""
        return self._replace(off=off if self.off is None else SumExpression([self.off, off]))

    def inside(self, disjunct: Any) -> Scope:
        binary = disjunct.binary_indicator_var
        scope = self if binary.fixed else self.unless(1 - binary)
        return scope._replace(disjuncts=(*self.disjuncts, disjunct))


EVERYWHERE = Scope()


@dataclass
class RestatedRows:
    """Collects the rows of a restated model."""

    certain: list[Any] = field(default_factory=list)
    conditional: list[tuple[Restated, Scope]] = field(default_factory=list)

    def add(self, owner: Any, lower: Any, body: Any, upper: Any, scope: Scope = EVERYWHERE) -> None:
        row = Restated(owner, lower, body, upper)
        if scope.off is None:
            self.certain.append(row)
        else:
            self.conditional.append((row, scope))
