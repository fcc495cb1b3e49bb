"""Finds the components of a model, with every kind of choice stated by integers and rows."""

from __future__ import annotations

from typing import Any

from ..reading.components import Components, find_components


def restated_components(model: Any) -> Components:
    """Return the components. What restates a choice is only imported for a model that has one."""
    found = find_components(model, allows_choices=True)
    if not (found.choices or found.booleans):
        return found
    from .disjunctions import without_choices

    return without_choices(found)
