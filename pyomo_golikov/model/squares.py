"""Recognises a sum of squares, and differentiates its residuals one by one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..expressions.derivatives.chain import TooDense
from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.derivatives.shared import program_of
from ..expressions.terms.nodes import (
    DATA,
    DIVISION,
    NAMED,
    NEGATION,
    NUMBER,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
    kind_of,
)
from ..expressions.walk.walk import Walk
from ..expressions.walk.writer import Weighted
from ..nlp.problem import Squares, Tick
from .data import is_constant, number

Factors = tuple[tuple[Any, int], ...]  # constant expressions, each with its exponent


class SumOfSquares:
    """Σ weight * residual², with weights that may hold Params and fixed Vars, plus a linear rest."""

    def __init__(self) -> None:
        self.residuals: list[Any] = []
        self.linear: list[Any] = []  # the Vars of the rest
        self._weights: list[tuple[float, Factors]] = []
        self._compiled: tuple[Walk, TapeFunctions] | None = None

    @classmethod
    def find(cls, parts: Weighted) -> SumOfSquares | None:
        found = cls()
        stack: list[tuple[float, Factors, Any]] = [(weight, (), node) for weight, node in parts]
        seen: set[int] = set()
        while stack:
            weight, factors, node = stack.pop()
            kind = kind_of(node)
            args: Any = () if kind in (NUMBER, DATA, VARIABLE) else node.args
            if kind is SUM or kind is NAMED:
                if id(node) in seen:  # to expand a shared part again could take for ever
                    return None
                seen.add(id(node))
                stack += [(weight, factors, arg) for arg in reversed(args)]
            elif kind is NEGATION:
                stack.append((-weight, factors, args[0]))
            elif _is_square(kind, args):
                found.residuals.append(args[0])
                found._weights.append((weight, factors))
            elif kind is PRODUCT and is_constant(args[0]):
                stack.append((weight, (*factors, (args[0], 1)), args[1]))
            elif kind in (PRODUCT, DIVISION) and is_constant(args[1]):
                stack.append((weight, (*factors, (args[1], 1 if kind is PRODUCT else -1)), args[0]))
            elif kind is VARIABLE and not node.fixed:
                found.linear.append(node)
            elif not is_constant(node):
                return None
        return found if found.residuals else None

    def squares(self, variables: Sequence[Any], tick: Tick) -> Squares | None:
        """For the present data. The free `variables` must be the same in each call."""
        place = {id(var): k for k, var in enumerate(variables)}
        if not self._compiled:
            walk = Walk([[(1.0, residual)] for residual in self.residuals], str, tick)
            tick()
            program = program_of(walk.tape)
            tick()
            free = np.array([id(var) in place for var in walk.variables], bool)
            try:
                self._compiled = walk, TapeFunctions(program, program.variable_slots[free])
            except TooDense:
                return None
        walk, functions = self._compiled
        program, functions.constants = functions.program, None
        program.slots[program.variable_slots] = [
            0.0 if id(var) in place else number(var) for var in walk.variables
        ]
        program.slots[program.data_slots] = [number(item) for item in walk.data]
        weights = [
            weight * math.prod(np.float64(number(item)) ** power for item, power in factors)
            if factors
            else weight
            for weight, factors in self._weights
        ]
        columns, linear = (
            np.array([place[id(var)] for var in some if id(var) in place], np.intp)
            for some in (walk.variables, self.linear)
        )
        return Squares(functions, columns, np.array(weights), linear)


def _is_square(kind: str, args: Sequence[Any]) -> bool:
    if kind is POWER:
        return kind_of(args[1]) is NUMBER and args[1] == 2
    return kind is PRODUCT and _are_alike(*args)


def _are_alike(left: Any, right: Any) -> bool:
    """(y - a x) * (y - a x) is two trees."""
    stack = [(left, right)]
    while stack:
        left, right = stack.pop()
        if left is right or (kind_of(left) is kind_of(right) is NUMBER and left == right):
            continue
        kind = kind_of(left)
        if type(left) is not type(right) or kind in (NUMBER, VARIABLE, NAMED):
            return False
        if not left.is_expression_type() or left.nargs() != right.nargs():
            return False
        if left.getname() != right.getname():
            return False
        stack += zip(left.args, right.args, strict=True)
    return True
