"""Replaces some nodes of an expression, without touching the user's own trees."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..reading.data import is_switched_off
from ..reading.trees import folded


def rebuilt(
    root: Any,
    is_wanted: Callable[[Any], bool],
    replacement: Callable[[Any, Any], Any],
    known: dict[int, Any],
) -> Any:
    """Return the expression with a `replacement` for each operation that `is_wanted`.

    The replacement gets the operation with its new operands, and as it was written.
    What has not changed is shared with the original, and `known` keeps the results between calls. A
    term that is switched off needs no value, so it becomes 0 if it holds such an operation.
    """

    def holds_one(node: Any, below: list[bool] | None) -> bool:
        return below is not None and (any(below) or is_wanted(node))

    def apply(node: Any, args: list[Any] | None) -> Any:
        if args is None:
            return 0.0 if is_switched_off(node) and folded(node, holds_one, {}) else node
        written = node
        if any(new is not old for new, old in zip(args, node.args, strict=True)):
            if node.is_named_expression_type():
                return args[0]
            node = node.create_node_with_local_data(tuple(args))
        return replacement(node, written) if is_wanted(written) else node

    return folded(root, apply, known, is_switched_off)
