"""Collects the rows of a restated model, and the conditions under which some of them hold."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from ..helpers import AddedVar, Restated
from ..reading.components import Components, Condition
from ..reading.trees import is_operation


class Scope(NamedTuple):
    """A place in a model, whose content only holds while all of the `disjuncts` are chosen."""

    disjuncts: tuple[Any, ...] = ()
    condition: Condition = ()

    def given(self, binaries: Iterable[Any], value: int) -> Scope:
        """Return the scope in which these binaries must have this value as well."""
        return self._replace(condition=(*self.condition, *((one, value) for one in binaries)))

    def inside(self, disjunct: Any) -> Scope:
        binary = disjunct.binary_indicator_var
        scope = self if binary.fixed else self.given([binary], 1)
        return scope._replace(disjuncts=(*self.disjuncts, disjunct))


EVERYWHERE = Scope()


class RestatedRows:
    """A row or a Var that comes out as it did in an `earlier` restatement is the same object again.

    So the model counts as unchanged, and need not be walked anew.
    """

    def __init__(self, earlier: Components | None) -> None:
        self.rows: list[Any] = []
        self.conditions: dict[int, Condition] = {}  # They go by the id of a row.
        self.added: list[Any] = []  # These are the new rows and Vars, in the order of their making.
        self._earlier = earlier.added if earlier else []

    def keep(self, row: Any, scope: Scope) -> None:
        self.rows.append(row)
        if scope.condition:
            self.conditions[id(row)] = scope.condition

    def add(self, owner: Any, lower: Any, body: Any, upper: Any, scope: Scope = EVERYWHERE) -> None:
        self.keep(self.restated(owner, lower, body, upper), scope)

    def restated(self, owner: Any, lower: Any, body: Any, upper: Any) -> Restated:
        old = self._counterpart(Restated, owner)
        is_same = old and _are_the_same([old.lower, old.body, old.upper], [lower, body, upper])
        self.added.append(row := old if is_same else Restated(owner, lower, body, upper))
        return row

    def var(self, owner: Any, domain: Any, bounds: tuple[Any, Any], value: float = 0) -> AddedVar:
        if (var := self._counterpart(AddedVar, owner)) is None:
            var = AddedVar(owner)
        var.declare(domain, bounds, value)
        self.added.append(var)
        return var

    def _counterpart(self, kind: Any, owner: Any) -> Any:
        (old,) = self._earlier[len(self.added) : len(self.added) + 1] or [None]
        return old if isinstance(old, kind) and old.owner is owner else None


def _are_the_same(old: list[Any], new: list[Any]) -> bool:
    """Return whether these expressions are alike, down to the very same Vars, Params and numbers."""
    pairs = list(zip(old, new, strict=True))
    for a, b in pairs:  # The list grows as it is read.
        if a is b or (type(a) is type(b) and isinstance(a, (int, float)) and a == b):
            continue
        is_plain = is_operation(a) and not a.is_named_expression_type() and not hasattr(a, "_fcn")
        if not (is_plain and type(a) is type(b) and a.nargs() == b.nargs()):
            return False
        pairs += zip(a.args, b.args, strict=True)
    return True
