"""Lists the nodes of Pyomo's expression trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..expressions.terms.external import ExternalCall
from ..expressions.terms.nodes import DATA, EXTERNAL, NAMED, NUMBER, VARIABLE, kind_of


def children(node: Any) -> Sequence[Any]:
    kind = kind_of(node)
    if kind is EXTERNAL:
        return ExternalCall.of(node).numeric(node.args)
    if kind is NAMED:
        return [node.expr]
    return () if kind in (NUMBER, VARIABLE, DATA) else node.args


def nodes_below(roots: Sequence[Any], seen: dict[int, Any] | None = None) -> list[Any]:
    """Every distinct node that is not a plain number, nor in `seen`, which grows."""
    seen = {} if seen is None else seen
    found, stack = [], list(roots)
    while stack:
        node = stack.pop()
        if id(node) not in seen and kind_of(node) is not NUMBER:
            seen[id(node)] = node
            found.append(node)
            stack += reversed(children(node))
    return found
