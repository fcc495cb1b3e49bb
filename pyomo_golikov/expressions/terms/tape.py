"""The flat form of a set of expressions.

Every number lives in a slot. A row is a slot that holds a weighted sum of other slots (linear
entries) and of terms. A term is an instance of a shape: a small expression, written as tokens in
prefix order, whose leaves are slots or numbers. The first rows are the outputs; the others are
intermediate values.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from ...graph.operations import OPERATIONS
from ...linalg.vectors import Indices, Vector

# Leaf tokens. An int is a leaf too: it repeats the earlier leaf with that number.
INPUT = "x"  # a slot that may depend on the variables
PARAMETER = "p"  # a slot that does not
LITERAL = "c"  # a number, stored in the term itself
LEAVES = (INPUT, PARAMETER, LITERAL)

LONGEST_SUM = 4  # in a shape; a longer sum is a row
SUMS = {count: f"+{count}" for count in range(1, LONGEST_SUM + 1)}
# These exponents are part of the shape, so that their derivatives simplify.
POWERS = {exponent: f"^{exponent}" for exponent in (-2, -1, 0, 1, 2, 3, 4)}
# A shape has about so many tokens at most, since its second derivatives grow fast.
LARGEST_SHAPE = 28
# Pyomo differentiates these functions.
SMOOTH = frozenset(
    name for name, own in OPERATIONS.items() if name.isalnum() and not own.derivatives
)
_ARITY = {"*": 2, "/": 2, "**": 2} | {token: count for count, token in SUMS.items()}

Shape = tuple[Any, ...]
HEAD = 2  # a term is stored as its row, its coefficient, and then its leaves


def arity(token: str) -> int:
    return _ARITY.get(token, 1)


def leaves_of(shape: Shape) -> list[str]:
    return [token for token in shape if token in LEAVES]


def fold(shape: Shape, leaves: Any, apply: Callable[[int, str, list[Any]], Any]) -> Any:
    """Work from the `leaves` up. `apply` gets each operation's position, token and operands."""
    stack, unread = [], len(leaves)
    for position, token in reversed(list(enumerate(shape))):
        if isinstance(token, int):
            stack.append(leaves[token])
        elif token in LEAVES:
            unread -= 1
            stack.append(leaves[unread])
        else:
            stack.append(apply(position, token, [stack.pop() for _ in range(arity(token))]))
    return stack[0]


class Tape:
    """Slots and rows are stored as floats too, beside their coefficients."""

    def __init__(self, outputs: int) -> None:
        self.outputs, self.rows = outputs, list(range(outputs))
        self.values = array("d", [0.0]) * outputs  # by slot; in a row, its constant
        self.linear = array("d")  # row, slot, coefficient, row, ...
        self.terms: defaultdict[Shape, array[float]] = defaultdict(lambda: array("d"))
        self.variable_slots: list[int] = []
        self.data_slots: list[int] = []

    def add_constants(self, rows: Indices, constants: Vector) -> None:
        np.add.at(np.frombuffer(self.values), rows, constants)

    def add_linear(self, rows: Indices, slots: Indices, weights: Vector) -> None:
        self.linear.frombytes(_interleaved(rows, slots, weights))

    def add_terms(self, shape: Shape, rows: Indices, weights: Vector, *leaves: Any) -> None:
        self.terms[shape].frombytes(_interleaved(rows, weights, *leaves))

    def new_slot(self) -> int:
        self.values.append(0.0)
        return len(self.values) - 1

    def new_slots(self, count: int) -> Indices:
        self.values.frombytes(bytes(self.values.itemsize * count))
        return np.arange(len(self.values) - count, len(self.values))

    def new_row(self) -> int:
        self.rows.append(self.new_slot())
        return self.rows[-1]


def _interleaved(*columns: Any) -> bytes:
    return np.array(columns, float).T.tobytes()
