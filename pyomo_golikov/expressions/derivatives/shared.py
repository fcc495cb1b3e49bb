"""Small models that read alike share one program and its chain rules.

A flowsheet is initialised by hundreds of solves of blocks that differ only in their values. The key
is the whole tape, so nothing can go stale, and a tape holds no part of a model.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Hashable

from ..terms.tape import Tape
from .program import Program

LARGEST_TAPE, PROGRAMS = 5000, 64  # numbers in a tape that is shared; programs that are kept


def program_of(tape: Tape) -> Program:
    """Return the program of a tape. It may share all but its slots with other programs."""
    numbers = [tape.values, tape.linear, *tape.terms.values()]
    calls_out = not all(isinstance(shape[0], str) for shape in tape.terms)  # to a user's function
    if calls_out or sum(map(len, numbers)) > LARGEST_TAPE:
        return Program(tape)
    slots = tape.outputs, tuple(tape.rows), tuple(tape.variable_slots), tuple(tape.data_slots)
    found = _place_of((slots, *tape.terms, *map(bytes, numbers)))
    if not found:
        first = Program(tape)
        first.chain_rules = {}
        found.append(first)
    program = copy.copy(found[0])
    program.slots = program.slots.copy()
    return program


@functools.lru_cache(PROGRAMS)
def _place_of(tape: Hashable) -> list[Program]:
    return []
