"""Breaks rare shapes into single operations.

Differentiating a shape pays only if it has enough instances. Where a model has many shapes that
occur once or twice, their terms become chains of one-operation terms, of which there are few kinds.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..terms.rules import has_own_rule
from ..terms.tape import HEAD, INPUT, LITERAL, SUMS, Shape, Tape, fold, leaves_of

# In tokens, with one pass over a shape for its value and one for each of its inputs.
RARE_SHAPES_BUDGET = 1500
# A shape is rare if it has fewer instances than this for each such pass.
INSTANCES_PER_PASS = 4

Operand = tuple[str, float]  # a leaf token, and the slot or number


def split_rare_shapes(tape: Tape) -> None:
    rare, cost = [], 0
    for shape, terms in tape.terms.items():
        leaves = leaves_of(shape)
        passes = 1 + leaves.count(INPUT)
        instances = len(terms) // (HEAD + len(leaves))
        if instances < INSTANCES_PER_PASS * passes and not has_own_rule(shape):
            rare.append(shape)
            cost += passes * len(shape)
    if cost <= RARE_SHAPES_BUDGET:
        return
    for shape, terms in [(shape, tape.terms.pop(shape)) for shape in rare]:
        leaves = leaves_of(shape)
        width = HEAD + len(leaves)
        for at in range(0, len(terms), width):
            operands = list(zip(leaves, terms[at + HEAD : at + width], strict=True))
            _split(tape, shape, int(terms[at]), terms[at + 1], operands)


def _split(tape: Tape, shape: Shape, row: int, weight: float, leaves: Sequence[Operand]) -> None:
    def add(position: int, token: str, operands: list[Operand]) -> Operand:
        target, factor = (tape.new_row(), 1.0) if position else (row, weight)
        _add_operation(tape, target, factor, token, operands)
        return INPUT, target

    fold(shape, leaves, add)


def _add_operation(
    tape: Tape, row: int, weight: float, token: str, operands: list[Operand]
) -> None:
    if token == "*" and operands[0][0] == LITERAL:
        weight *= operands.pop(0)[1]
    elif token == "neg":
        weight = -weight
    elif token not in SUMS.values():
        kinds, leaves = zip(*operands, strict=True)
        tape.terms[(token, *kinds)].fromlist([row, weight, *leaves])
        return
    for kind, leaf in operands:
        if kind == LITERAL:
            tape.values[row] += weight * leaf
        else:
            tape.linear.fromlist([row, leaf, weight])
