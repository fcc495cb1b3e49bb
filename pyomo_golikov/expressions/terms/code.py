"""Straight-line code: a list of operations on numbered registers, and the loop that runs it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...graph.operations import OPERATIONS
from .tape import SMOOTH

# The register of the result, the operation, and those of its operands. A function ignores the last.
Instruction = tuple[int, str, int, int]

ON_ARRAYS = {name: OPERATIONS[name].value for name in (*SMOOTH, "**")}
# These raise where the others give NaN. On floats, ** would give a complex number.
ON_FLOATS = {name: getattr(math, name) for name in SMOOTH} | {"**": math.pow}


def run(operations: Sequence[Instruction], r: list[Any], functions: Mapping[str, Any]) -> None:
    for result, name, a, b in operations:
        if name == "*":
            r[result] = r[a] * r[b]
        elif name == "+":
            r[result] = r[a] + r[b]
        elif name == "-":
            r[result] = r[a] - r[b]
        elif name == "/":
            r[result] = r[a] / r[b]
        elif name == "**":
            r[result] = functions[name](r[a], r[b])
        else:
            r[result] = functions[name](r[a])


@dataclass(frozen=True)
class Code:
    """The first registers hold the leaves. `rest` has the first contents of the others."""

    rest: list[float]
    for_values: list[Instruction]
    for_derivatives: list[Instruction]
    values: list[int]  # the registers in which they end up
    derivatives: list[int]

    def on_arrays(self, *leaves: Any) -> Iterator[Any]:
        registers = [*leaves, *self.rest]
        run(self.for_values, registers, ON_ARRAYS)
        yield registers[self.values[0]]
        run(self.for_derivatives, registers, ON_ARRAYS)
        yield [registers[k] for k in self.derivatives]


def side_by_side(parts: Sequence[tuple[Code, int]]) -> Code:
    """Return one code for all the `parts`, each a code with its number of leaves."""
    whole, leaf = Code([], [], [], [], []), 0
    register = sum(leaves for _, leaves in parts)
    for code, leaves in parts:
        at = [*range(leaf, leaf + leaves), *range(register, register + len(code.rest))]
        leaf, register = leaf + leaves, register + len(code.rest)
        whole.rest.extend(code.rest)
        for joined, own in (
            (whole.for_values, code.for_values),
            (whole.for_derivatives, code.for_derivatives),
        ):
            joined += [(at[result], name, at[a], at[b]) for result, name, a, b in own]
        whole.values.extend(map(at.__getitem__, code.values))
        whole.derivatives.extend(map(at.__getitem__, code.derivatives))
    return whole
