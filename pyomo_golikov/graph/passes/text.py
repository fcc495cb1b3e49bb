"""Writes a node of a graph as text."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..graph import ONE, SUM, Graph
from ..operations import POWER, PRODUCT, QUOTIENT, SQUARE

LONGEST_TEXT = 200  # A text has so many characters at most.
# An expression with more is not written, since shared parts could make it endless.
LONGEST_EXPRESSION = 100
ADDED, MULTIPLIED, RAISED, CLOSED = range(4)  # A text binds more tightly from each to the next.


def as_text(graph: Graph, node: int, name_of_leaf: Callable[[int], str]) -> str:
    def operands(node: int) -> list[tuple[int, float]]:
        return list(zip(*(a.tolist() for a in graph.operands(np.array([node])).terms), strict=True))

    def written(node: int, weight: float, least: int) -> str:
        """Return the text, in brackets if it binds less tightly than `least`."""
        if node == ONE:
            text, binding = f"{weight:g}", CLOSED if weight >= 0 else MULTIPLIED
        elif weight != 1:
            text = "-" if weight == -1 else f"{weight:g}*"
            text, binding = text + written(node, 1.0, MULTIPLIED), MULTIPLIED
        else:
            text, binding = of_node(node)
        return text if binding >= least else f"({text})"

    def of_node(node: int) -> tuple[str, int]:
        operation, args = graph.operations[graph.codes[node]], operands(node)
        if not args:
            text = name_of_leaf(int(graph.leaves.searchsorted(node)))
            return text, ADDED if any(sign in text for sign in (" + ", " - ", "*", "/")) else CLOSED
        if operation is SUM:
            return " + ".join(written(*arg, MULTIPLIED) for arg in args).replace(
                " + -", " - "
            ), ADDED
        if operation is PRODUCT or operation is QUOTIENT:
            return written(*args[0], MULTIPLIED) + operation.name + written(
                *args[1], RAISED
            ), MULTIPLIED
        if operation is POWER or operation is SQUARE:
            return "**".join(written(*arg, CLOSED) for arg in [*args, (ONE, 2.0)][:2]), RAISED
        if not operation.name[0].isalpha() and len(args) == 2:
            return f" {operation.name} ".join(written(*arg, ADDED) for arg in args), ADDED
        return f"{operation.name}({', '.join(written(*arg, ADDED) for arg in args)})", CLOSED

    below = [node]
    for part in below:  # The list grows as it is read.
        if len(below) > LONGEST_EXPRESSION:
            return f"{graph.operations[graph.codes[node]].name}(a long expression)"
        below += [operand for operand, _ in operands(part)]
    text = written(node, 1.0, ADDED)
    return text if len(text) <= LONGEST_TEXT else text[:LONGEST_TEXT] + "..."
