"""The components that a user means, whether given as objects or by name."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..nlp.errors import ModelError


def members(items: Any) -> list[Any]:
    """Return the single components in a component, indexed or not, or in a list of them."""
    if hasattr(items, "is_indexed"):
        return list(items.values()) if items.is_indexed() else [items]
    if isinstance(items, Iterable) and not isinstance(items, str):
        return [member for item in items for member in members(item)]
    raise ModelError(f"Expected a Pyomo component, not {items!r}. Is the Param mutable?")


def require_parameter(item: Any) -> None:
    is_param = getattr(item, "is_parameter_type", bool)() and not item.is_constant()
    if not (is_param or getattr(item, "fixed", False) is True):
        raise ModelError(
            f"'{getattr(item, 'name', item)}' is neither a mutable Param nor a fixed Var."
        )


def find(model: Any, name: str) -> Any:
    """Return the component of that name, in the block or else in its model. The name is never run."""
    try:
        component = model.find_component(name)
        if component is None:
            component = model.model().find_component(name)
    except Exception:  # Pyomo's parser raises several kinds for a malformed name
        component = None
    if not hasattr(component, "ctype"):  # "name" and "index" find attributes of the block
        raise ModelError(f"Model '{model.name}' has no component '{name}'.")
    return component


def name_of(item: Any, root: Any) -> str:
    if isinstance(item, str):
        return item
    if not hasattr(item, "getname"):
        raise ModelError(f"Expected a component or its name, not {item!r}. Is the Param mutable?")
    block = item.parent_block()
    while block is not None and block is not root:
        block = block.parent_block()
    # In Pyomo 6.8, `getname` of an Expression or an Objective does not take `relative_to`.
    if block is None or block.parent_block() is None:
        return str(item.name)
    return str(item.name).removeprefix(f"{block.name}.")
