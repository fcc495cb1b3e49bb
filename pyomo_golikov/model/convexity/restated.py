"""Gives a row that is not seen to be convex a second look, with some of its parts restated."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...expressions.convexity.rows import Convexity
from ...expressions.derivatives.functions import TapeFunctions
from ...expressions.terms.nodes import DIVISION, kind_of
from ...expressions.walk.walk import Walk
from ...expressions.walk.writer import Weighted
from ...linalg.vectors import Mask, Vector
from ..data import loaded_program
from ..forms import split
from ..trees import nodes_below
from .norms import as_norm
from .quotients import Quotients

MOST_FAILURES = 5  # After so many rows that this has not helped, no more are looked at.


@dataclass
class WithRestatedParts:
    """Says which rows are convex, as `plain` does, but also knows norms and some quotients."""

    plain: Callable[[Vector], Mask]
    parts_of: Callable[[int], Weighted]  # It gives the expression of a row.
    stand_ins: dict[int, Weighted]  # These are for the nodes that have been lifted.
    variables: Sequence[Any]
    lower: Vector
    upper: Vector

    def __call__(self, sides: Vector) -> Mask:
        known, failures = self.plain(sides), 0
        for row in np.flatnonzero(~known).tolist():
            known[row] = self._is_convex(self.parts_of(row), sides[row])
            if (failures := failures + (not known[row])) == MOST_FAILURES:
                break
        return known

    @functools.cached_property
    def _space(self) -> Quotients:
        columns = {id(var): k for k, var in enumerate(self.variables)}
        return Quotients(columns, self.lower, self.upper)

    def _is_convex(self, parts: Weighted, side: float) -> bool:
        space, nodes = self._space, nodes_below([node for _, node in parts])
        found = ((id(node), as_norm(node) or space.as_reciprocal(node)) for node in nodes)
        stand_ins = {key: new for key, new in found if new and key not in self.stand_ins}
        if stand_ins and _bends(parts, side, self.stand_ins | stand_ins, space):
            return True
        if not any(kind_of(node) is DIVISION for node in nodes):
            return False
        terms = split(parts, space.columns)[1]
        rest = [(a, node) for a, node in terms if not self._is_convex_perspective(node, a * side)]
        if len(rest) == len(terms):
            return False
        return not rest or _bends(rest, side, self.stand_ins | stand_ins, space)

    def _is_convex_perspective(self, node: Any, side: float) -> bool:
        if not (math.isfinite(side) and (found := self._space.as_perspective(node))):
            return False
        columns = {id(var): k for k, var in enumerate(found.arguments)}
        lower, upper = np.array([var.bounds for var in found.arguments], float).T
        space = Quotients(columns, np.fmax(lower, -np.inf), np.fmin(upper, np.inf))
        return _bends([(1.0, found.function)], np.sign(side) * found.sign, found.stand_ins, space)


def _bends(parts: Weighted, side: float, stand_ins: dict[int, Weighted], space: Quotients) -> bool:
    """Return whether a sum has no free Var outside the space, and bends to this side within it."""
    walk = Walk([parts], str, stand_ins=stand_ins)
    columns = np.array([space.columns.get(id(var), -1) for var in walk.variables], np.intp)
    if any(not var.fixed for var, k in zip(walk.variables, columns, strict=True) if k < 0):
        return False
    program = loaded_program(walk)
    functions = TapeFunctions(program, program.variable_slots[columns >= 0])
    lower, upper = (bounds[columns[columns >= 0]] for bounds in (space.lower, space.upper))
    return bool(Convexity(functions, lower, upper)(np.array([side]))[0])
