"""States special ordered sets by binaries.

In a set of level k, only k neighbours may differ from 0. Each run of k neighbours gets a binary, of
which one is 1, and a member is confined to 0 unless a run that holds it is chosen.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo.core.base.set import Binary

from ..nlp.errors import ModelError
from .components import Components
from .data import number
from .integers import implied_bounds
from .lifting import AddedVar, Restated


class OrderedSet(NamedTuple):
    owner: Any
    level: int
    members: list[tuple[Any, Any]]  # Each Var comes with the weight that gives its place.


class _Numbered(NamedTuple):
    """This stands for a set that is only given by a number in the suffix `sosno`."""

    name: str


def without_ordered_sets(found: Components) -> Components:
    implied = implied_bounds(found)
    rows = [row for ordered in _sets_of(found) for row in _rows(ordered, implied)]
    # The rows of grey boxes must stay the last.
    place = len(found.constraints) - sum(len(box.rows) for box in found.grey_boxes)
    constraints = found.constraints[:place] + rows + found.constraints[place:]
    return replace(found, constraints=constraints, choices=[], is_restated=True)


def _sets_of(found: Components) -> Iterator[OrderedSet]:
    for item in found.choices:
        if hasattr(item, "level"):
            yield OrderedSet(item, item.level, list(getattr(item, "get_items", item.items)()))
    # By AMPL's convention, a positive number gives a set of level 1, and a negative one of level 2.
    weights = {id(var): weight for var, weight in found.exported("ref")}
    numbered = collections.defaultdict(list)
    for var, key in found.exported("sosno"):
        if key:
            numbered[key].append((var, weights.get(id(var), 0)))
    for key, members in numbered.items():
        yield OrderedSet(_Numbered(f"sosno {key}"), 1 if key > 0 else 2, members)


def _rows(ordered: OrderedSet, implied: dict[int, tuple[float, float]]) -> Iterator[Restated]:
    owner, level = ordered.owner, ordered.level
    members = [var for var, _ in sorted(ordered.members, key=lambda pair: number(pair[1]))]
    if len(members) <= level:
        return
    runs = [AddedVar(owner, Binary, (0, 1)) for _ in members[level - 1 :]]
    # The user's values are the first candidate, so the run that holds most of them starts at 1.
    sizes = [abs(var.value or 0.0) for var in members]
    runs[max(range(len(runs)), key=lambda k: sum(sizes[k : k + level]))].set_value(1)
    yield Restated(owner, 1, sum(runs), 1)
    for k, var in enumerate(members):
        is_chosen = sum(runs[max(0, k - level + 1) : k + 1])
        own = (
            side * math.inf if end is None else end
            for side, end in zip((-1, 1), var.bounds, strict=True)
        )
        lower, upper = (var.value,) * 2 if var.fixed else own
        if not math.isfinite(upper - lower):
            lower, upper = implied.get(id(var), (lower, upper))
        if not math.isfinite(upper - lower):
            raise ModelError(
                f"The special ordered set '{owner.name}' needs a finite range for each member. "
                f"Give Var '{var.name}' both bounds."
            )
        if upper > 0:
            yield Restated(owner, None, var - upper * is_chosen, 0)
        if lower < 0:
            yield Restated(owner, 0, var - lower * is_chosen, None)
