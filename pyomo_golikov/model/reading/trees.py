"""Lists and folds the nodes of Pyomo's expression trees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ...expressions.terms.external import ExternalCall
from ...expressions.terms.nodes import DATA, EXTERNAL, NAMED, NUMBER, VARIABLE, kind_of


def children(node: Any) -> Sequence[Any]:
    kind = kind_of(node)
    if kind is EXTERNAL:
        return ExternalCall.of(node).numeric(node.args)
    if kind is NAMED:
        return [node.expr]
    return () if kind in (NUMBER, VARIABLE, DATA) else node.args


def nodes_below(roots: Sequence[Any], seen: dict[int, Any] | None = None) -> list[Any]:
    """Return every distinct node that is not a plain number, nor in `seen`, which grows."""
    seen = {} if seen is None else seen
    found, stack = [], list(roots)
    while stack:
        node = stack.pop()
        if id(node) not in seen and kind_of(node) is not NUMBER:
            seen[id(node)] = node
            found.append(node)
            stack += reversed(children(node))
    return found


def is_operation(node: Any) -> bool:
    """Return whether the node has arguments. Unlike `kind_of`, this takes logic and tables too."""
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def is_table_call(node: Any) -> bool:
    return node.__class__.__name__ == "PiecewiseLinearExpression"


def folded(
    root: Any,
    apply: Callable[[Any, Any], Any],
    known: dict[int, Any],
    is_leaf: Callable[[Any], bool] = lambda _: False,
) -> Any:
    """Work from the leaves up, and visit a shared node once. `known` keeps the results by id.

    `apply` gets a node with the results of its arguments, or with None if it counts as a leaf.
    """
    stack: list[tuple[Any, Sequence[Any] | None]] = [(root, None)]
    while stack:
        node, args = stack.pop()
        if args is not None:
            known[id(node)] = node, apply(node, [known[id(arg)][1] for arg in args])
        elif id(node) not in known:
            if is_operation(node) and not is_leaf(node):
                stack.append((node, args := node.args))
                stack += [(arg, None) for arg in reversed(args)]
            else:  # The node is kept too, or its id could be used again.
                known[id(node)] = node, apply(node, None)
    return known[id(root)][1]
