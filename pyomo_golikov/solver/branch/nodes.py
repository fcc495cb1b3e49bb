"""An open node of a search, which holds only the bounds in which it differs from the root."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...graph.propagation import WHOLE, Box
from ...linalg.vectors import Indices, Vector
from ...nlp.result import Result


@dataclass(order=True)
class Node:
    """Nodes sort by their bound, and then with the deepest first."""

    bound: float
    height: int  # This is minus the number of branchings above it.
    columns: Indices = field(compare=False)
    changes: Box = field(compare=False)  # These are the bounds of those columns.
    near: Result | Vector = field(compare=False)  # This is its parent's result, or a point.
    branched: int | None = field(compare=False)  # The parent was divided in this column.

    @classmethod
    def of(
        cls,
        root: Box,
        box: Box,
        bound: float,
        height: int,
        near: Result | Vector,
        branched: int | None = None,
    ) -> Node:
        columns = np.flatnonzero((box.lower != root.lower) | (box.upper != root.upper))
        return cls(
            bound, height, columns, Box(box.lower[columns], box.upper[columns]), near, branched
        )

    def box(self, root: Box) -> Box:
        box = Box(root.lower.copy(), root.upper.copy())
        box.lower[self.columns], box.upper[self.columns] = self.changes
        return box

    @property
    def x(self) -> Vector:
        return self.near.x if isinstance(self.near, Result) else self.near


def branches(box: Box, column: int, value: float) -> list[Box]:
    """Divide a box at a value of an integer, with the part that is nearest to it first.

    A whole value gets a part of its own, since nothing else would exclude it.
    """
    low, high = box.lower[column], box.upper[column]
    value = min(max(value, low), high)
    near = round(value)
    ranges = [(near, near), (low, near - 1), (near + 1, high)]
    if abs(value - near) > WHOLE:
        ranges = [(low, np.floor(value)), (np.ceil(value), high)][:: 1 if near < value else -1]
    at = np.arange(len(box.lower)) == column
    return [
        Box(np.where(at, a, box.lower), np.where(at, b, box.upper)) for a, b in ranges if a <= b
    ]
