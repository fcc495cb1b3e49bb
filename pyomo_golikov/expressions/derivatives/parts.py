"""Takes the tape of some rows from the program of more, which costs far less than a new walk."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import Indices, Mask
from ..terms.tape import LITERAL, Tape, leaves_of
from .program import Program


def tape_of_rows(program: Program, rows: Indices) -> tuple[Tape, Mask]:
    """Return the tape of these outputs, and by leaf of the program whether they use it."""
    is_used, tape = program.below(rows), Tape(len(rows))
    inner = program.rows[program.outputs :]
    kept = [own[is_used[own]] for own in (inner, program.variable_slots, program.data_slots)]
    slot = np.zeros(len(program.slots), np.intp)  # It gives the new slot for an old one.
    slot[rows] = np.arange(len(rows))
    for own, new in zip(kept, (tape.rows, tape.variable_slots, tape.data_slots), strict=True):
        slot[own] = tape.new_slots(len(own))
        new += slot[own].tolist()
    sums = np.concatenate([rows, kept[0]])
    tape.add_constants(slot[sums], program.slots[sums])
    linear = is_used[program.linear_rows]
    targets, sources = slot[program.linear_rows[linear]], slot[program.linear_sources[linear]]
    tape.add_linear(targets, sources, program.linear_weights[linear])
    for terms in program.terms:
        if (used := is_used[terms.rows]).any():
            leaves = (
                (program.slots if kind == LITERAL else slot)[old]
                for kind, old in zip(leaves_of(terms.shape), terms.leaves[:, used], strict=True)
            )
            tape.add_terms(terms.shape, slot[terms.rows[used]], terms.weights[used], *leaves)
    return tape, is_used[program.leaf_slots]
