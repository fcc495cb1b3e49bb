"""Finds the components of a model, with every kind of choice stated by integers and rows."""

from __future__ import annotations

from typing import Any

from ...nlp.problem import Tick
from ..reading.components import Components, find_components


def restated_components(
    model: Any,
    is_relaxed: bool = False,
    earlier: Components | None = None,
    tick: Tick = lambda: None,
) -> Components:
    """Return the components. If the model `is_relaxed`, its binaries may be fractional.

    What restates a choice is only imported for a model that has one.
    """
    found = find_components(model, allows_choices=True)
    if not (found.choices or found.booleans):
        return found
    from .big_m import with_big_m
    from .disjunctions import without_choices

    found = without_choices(found, earlier, tick)
    are_whole = all(one.is_binary() for own in found.conditions.values() for one, _ in own)
    return with_big_m(found) if found.conditions and (is_relaxed or not are_whole) else found
