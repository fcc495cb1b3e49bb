"""States special ordered sets by binaries.

In a set of level k, only k neighbours may differ from 0. Each run of k neighbours gets a binary, of
which one is 1, and a member is confined to 0 unless a run that holds it is chosen.
"""

from __future__ import annotations

import collections
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pyomo.core.base.set import Binary
from pyomo.core.expr.numeric_expr import SumExpression

from ..reading.components import Components, Numbered, is_ordered_set
from ..reading.data import number
from .conditions import RestatedRows, Scope


class OrderedSet(NamedTuple):
    owner: Any
    level: int
    members: list[Any]  # These Vars are in the order of their weights.


def sets_of(found: Components) -> Iterator[OrderedSet]:
    for item in found.choices:
        if is_ordered_set(item) and not isinstance(item, Numbered):
            yield _ordered(item, getattr(item, "get_items", item.items)())
    # By AMPL's convention, a positive number gives a set of level 1, and a negative one of level 2.
    weights = {id(var): weight for var, weight in found.exported("ref")}
    numbered = collections.defaultdict(list)
    for var, key in found.exported("sosno"):
        if key:
            numbered[key].append((var, weights.get(id(var), 0)))
    for key, members in numbered.items():
        yield _ordered(Numbered(f"sosno {key:g}", 1 if key > 0 else 2), members)


def _ordered(owner: Any, weighted: Iterable[tuple[Any, Any]]) -> OrderedSet:
    members = [var for var, _ in sorted(weighted, key=lambda pair: number(pair[1]))]
    return OrderedSet(owner, owner.level, members)


def add_ordered_set(rows: RestatedRows, ordered: OrderedSet, scope: Scope) -> None:
    owner, level, members = ordered
    if len(members) <= level:
        return
    runs = [rows.var(owner, Binary, (0, 1)) for _ in members[level - 1 :]]
    # The user's values are the first candidate, so the run that holds most of them starts at 1.
    sizes = [abs(var.value or 0.0) for var in members]
    runs[max(range(len(runs)), key=lambda k: sum(sizes[k : k + level]))].set_value(1)
    rows.add(owner, 1, SumExpression(list(runs)), 1)
    for k, var in enumerate(members):
        rows.add(owner, 0, var, 0, scope.given(runs[max(0, k - level + 1) : k + 1], 0))
