"""Finds the components of a model, with every kind of choice stated by integers and rows."""

from __future__ import annotations

from typing import Any

from .components import Components, find_components, is_ordered_set


def restated_components(model: Any) -> Components:
    """The modules that restate a choice are only imported for a model that has one."""
    found = find_components(model, allows_choices=True)
    if not all(map(is_ordered_set, found.choices)):
        from .disjunctions import without_disjunctions

        found = without_disjunctions(model, found)
    if found.choices:
        from .ordered_sets import without_ordered_sets

        found = without_ordered_sets(found)
    return found
