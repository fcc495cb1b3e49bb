"""Writes the code for a shape's value and derivatives, from the rules of its operations."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from .code import Code, Instruction
from .elementary import RULES, Formula
from .kernel import Kernel
from .nodes import DIVISION, NEGATION, POWER, PRODUCT, SUM
from .tape import INPUT, Shape, fold, leaves_of

# A factor times a register. Signs and small numbers then cost no operation until they are needed.
Symbol = tuple[float, int]
NO_REGISTER = -1  # in the place of a register, for a plain number
Jet = tuple[Symbol, dict[int, Symbol], dict[tuple[int, int], Symbol]]  # value, gradient, Hessian


@functools.lru_cache(maxsize=2048)
def symbolic_kernel(shape: Shape) -> Kernel:
    kinds = leaves_of(shape)
    writer = _Writer(len(kinds))
    leaves: list[Jet] = [
        ((1.0, k), {k: (1.0, NO_REGISTER)} if kind == INPUT else {}, {})
        for k, kind in enumerate(kinds)
    ]
    value, first, second = fold(shape, leaves, writer.chain_rule)
    code = writer.code(value, [*first.values(), *second.values()])
    return Kernel(list(first), list(second), code.on_arrays, code)


class _Writer:
    """Each distinct operation is written once."""

    def __init__(self, leaves: int) -> None:
        self._leaves = leaves
        self._registers: dict[Any, int] = {}  # by number, or by operation with its operands

    def chain_rule(self, _: int, token: str, operands: list[Jet]) -> Jet:
        rule, values = RULES[token], [operand[0] for operand in operands]
        times, value = self._times, self._write(rule.value, values)
        gradient: dict[int, Symbol] = {}
        hessian: dict[tuple[int, int], Symbol] = {}
        for a, formula in rule.first.items():
            if operands[a][1]:
                slope = self._write(formula, values)
                for i, entry in operands[a][1].items():
                    self._add_to(gradient, i, times(slope, entry))
                for pair, entry in operands[a][2].items():
                    self._add_to(hessian, pair, times(slope, entry))
        for (a, b), formula in rule.second.items():
            if not (operands[a][1] and operands[b][1]):
                continue
            curvature = self._write(formula, values)
            for i, left in operands[a][1].items():
                left = times(curvature, left)
                for j, right in operands[b][1].items():
                    if a != b or i <= j:
                        factor, register = times(left, right)
                        twice = a != b and i == j  # it stands for the pair (b, a) too
                        entry = 2 * factor if twice else factor, register
                        self._add_to(hessian, (i, j) if i <= j else (j, i), entry)
        return value, gradient, hessian

    def code(self, value: Symbol, derivatives: Sequence[Symbol]) -> Code:
        results = [self._plain(symbol) for symbol in (value, *derivatives)]
        for_values: list[Instruction] = []
        for_derivatives: list[Instruction] = []
        early, late = {results[0]}, set(results)
        for key, register in reversed(self._registers.items()):
            if key.__class__ is tuple and (register in early or register in late):
                needed, part = (early, for_values) if register in early else (late, for_derivatives)
                needed.update(key[1:])
                part.append((register, key[0], key[1], key[2]))
        rest = [0.0 if key.__class__ is tuple else key for key in self._registers]
        return Code(rest, for_values[::-1], for_derivatives[::-1], results[:1], results[1:])

    def _write(self, formula: Formula, operands: Sequence[Symbol]) -> Symbol:
        if formula.__class__ is not tuple:
            return operands[formula] if formula.__class__ is int else (formula, NO_REGISTER)
        kind, args = formula[0], [self._write(part, operands) for part in formula[1:]]
        if kind is PRODUCT:
            return self._times(*args)
        if kind is SUM:
            return functools.reduce(self._plus, args)
        if kind is NEGATION:
            return -args[0][0], args[0][1]
        if kind is DIVISION:
            return self._over(*args)
        if kind is POWER:
            return self._power(*args)
        argument = self._plain(args[0])
        return 1.0, self._register((kind, argument, argument))

    def _add_to(self, table: dict[Any, Symbol], key: Any, symbol: Symbol) -> None:
        table[key] = self._plus(table[key], symbol) if key in table else symbol

    def _plus(self, left: Symbol, right: Symbol) -> Symbol:
        # Terms that cancel are kept, since inf - inf is not 0.
        if left[1] == right[1] and (left[0] + right[0] or left[1] == NO_REGISTER):
            return left[0] + right[0], left[1]
        if abs(left[0]) != abs(right[0]):
            left, right = (1.0, self._plain(left)), (1.0, self._plain(right))
        (factor, a), (other, b) = (left, right) if left[1] > right[1] else (right, left)
        b = self._register(1.0) if b == NO_REGISTER else b
        return factor, self._register(("+" if factor == other else "-", a, b))

    def _times(self, left: Symbol, right: Symbol) -> Symbol:
        a, b = (left[1], right[1]) if left[1] < right[1] else (right[1], left[1])
        return left[0] * right[0], b if a == NO_REGISTER else self._register(("*", a, b))

    def _over(self, above: Symbol, below: Symbol) -> Symbol:
        factor, register = above
        sign = -1.0 if below[0] < 0 else 1.0
        operands = self._plain((1.0, register)), self._plain((abs(below[0]), below[1]))
        return sign * factor, self._register(("/", *operands))

    def _power(self, base: Symbol, exponent: Symbol) -> Symbol:
        k, is_number = exponent[0], exponent[1] == NO_REGISTER
        if not (is_number and k and (2 * k).is_integer()):
            return 1.0, self._register(("**", self._plain(base), self._plain(exponent)))
        if not k.is_integer():
            base, k = self._write(("sqrt", 0), [base]), 2 * k
        power = functools.reduce(self._times, [base] * abs(int(k)))  # far cheaper than pow
        return power if k > 0 else self._over((1.0, NO_REGISTER), power)

    def _plain(self, symbol: Symbol) -> int:
        """Return the register that holds it, factor included."""
        factor, register = symbol
        if register == NO_REGISTER:
            return self._register(factor)
        return register if factor == 1 else self._register(("*", self._register(factor), register))

    def _register(self, key: Any) -> int:
        return self._registers.setdefault(key, self._leaves + len(self._registers))
