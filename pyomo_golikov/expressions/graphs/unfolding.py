"""Unfolds the shapes of a tape into the nodes of a graph, as they were written."""

from __future__ import annotations

import numpy as np

from ...graph.draft import Draft
from ...graph.graph import Graph, Scaled, Sums
from ...graph.operations import OPERATIONS, POWER
from ...linalg.vectors import Indices
from ..derivatives.program import Program
from ..terms.rules import has_own_rule, operation_of
from ..terms.tape import POWERS, SUMS, fold

_EXPONENTS = {token: float(exponent) for exponent, token in POWERS.items()}


def graph_of(program: Program, rows: Indices) -> Graph:
    """Return the graph of these outputs. Its leaves are the program's `leaf_slots`."""
    is_wanted = program.below(rows)
    draft = Draft(len(program.leaf_slots))
    images = Scaled.numbers(program.slots)  # They go by slot. A row begins as its constant.
    images.put(program.leaf_slots, Scaled.of(draft.leaves))

    def apply(_: int, token: str, args: list[Scaled]) -> Scaled:
        if token == "neg":
            return args[0].times(-1.0)
        if token in SUMS.values():
            return draft.plus(*args)
        if token == "*" and not args[0].nodes.any():
            return args[1].times(args[0].weights)
        if token in OPERATIONS:
            return draft.apply(OPERATIONS[token], *args)
        return draft.apply(
            POWER, args[0], Scaled.numbers(np.full(len(args[0].nodes), _EXPONENTS[token]))
        )

    for level in program.levels:
        for terms in level.terms:
            if len(own := is_wanted[terms.slots].nonzero()[0]):
                shape, args = terms.shape, [images.take(slots[own]) for slots in terms.leaves]
                found = (
                    draft.apply(operation_of(shape[0]), *args)
                    if has_own_rule(shape)
                    else fold(shape, args, apply)
                )
                images.put(terms.slot + own, found)
        if len(own := level.rows[is_wanted[level.rows]]):
            kept = is_wanted[level.targets]
            parts = Scaled.joined(
                [images.take(level.sources[kept]).times(level.weights[kept]), images.take(own)]
            )
            sums = Sums(own.searchsorted(np.concatenate([level.targets[kept], own])), parts).take(
                parts.weights != 0
            )
            images.put(own, draft.add_up(sums.take(sums.owners.argsort(kind="stable")), len(own)))
    return draft.part(images.take(rows))
