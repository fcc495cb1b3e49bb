"""Finds the terms that a factor of 0 switches off, and the rows that hold an infinite constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...graph.intervals import times
from ...linalg.vectors import Indices, Vector, accumulate
from ..terms.rules import has_own_rule
from ..terms.tape import POWERS, SUMS, Shape, fold
from .program import Off, Program

_RISING = {token for exponent, token in POWERS.items() if exponent > 0} | {"sqrt"}


@dataclass
class Constants:
    """What holds for the present data, whatever the variables are."""

    off: Off
    outputs: Vector  # NaN where the value depends on the variables


def find_constants(program: Program, free_slots: Indices, pinned: Vector | float) -> Constants:
    """Return what is constant. `pinned` has the value at which bounds hold each free slot, or NaN."""
    known = program.slots.copy()
    known[free_slots] = pinned
    kept, places = [], [np.zeros(0, np.intp)]
    for level in program.levels:
        for terms in level.terms:
            values = times(terms.weights != 0, _values(terms.shape, known[terms.leaves]))
            known[terms.slots] = values
            first = terms.offset + terms.by_instance * np.flatnonzero(values == 0)
            places.append((first[:, None] + terms.by_entry * np.arange(terms.entries)).ravel())
        products = times(level.weights, known[level.sources])
        kept.append(products != 0)
        own, count = known[level.rows], len(level.rows)
        targets = level.rows.searchsorted(level.targets)
        infinite = own + accumulate(targets, np.where(np.isinf(products), products, 0), count)
        total = own + accumulate(targets, products, count)
        known[level.rows] = np.where(np.isinf(infinite), infinite, total)
    return Constants(Off(kept, np.concatenate(places)), known[: program.outputs])


def _values(shape: Shape, leaves: Vector) -> Vector:
    """Return the shape's values where its constant leaves decide them. NaN stands for anything."""
    unknown = np.full(leaves.shape[1], np.nan)

    def apply(_: int, token: str, args: list[Vector]) -> Vector:
        if token in ("*", "/"):
            return times(args[0], args[1] if token == "*" else 1 / args[1])
        if token == "neg" or token in SUMS.values():
            return np.sum(args, axis=0) * (-1 if token == "neg" else 1)
        return np.where(args[0] == 0, 0.0, np.nan) if token in _RISING else unknown

    return unknown if has_own_rule(shape) else fold(shape, leaves, apply)
