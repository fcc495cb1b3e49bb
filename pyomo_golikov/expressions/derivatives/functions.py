"""A program with its chain rule: the `Functions` that a `Problem` is made of."""

from __future__ import annotations

import copy

import numpy as np

from ...linalg.vectors import Indices, Mask, Vector, is_finite, scatter
from .chain import ChainRule
from .program import Program
from .switched_off import Constants, find_constants

SHARED_RULES = 8  # choices of the free slots, for one program


def _chain_rule(program: Program, free_slots: Indices, split_sums: bool) -> ChainRule:
    known = program.chain_rules
    if known is None:
        return ChainRule(program, free_slots, split_sums)
    key = free_slots.tobytes(), split_sums
    rule = known.get(key) or ChainRule(program, free_slots, split_sums)
    if len(known) < SHARED_RULES:
        known[key] = rule
    return rule


class TapeFunctions:
    """The outputs of `program` as functions of the slots `free_slots`.

    Every other leaf keeps the value that it has in `program.slots`. Undefined values come back as
    NaN or infinity, so callers run under `np.errstate(all="ignore")`. With `split_sums`, each long
    sum adds a last row and column; see `Gradients`.
    """

    def __init__(self, program: Program, free_slots: Indices, split_sums: bool = False) -> None:
        self.program, self.free_slots = program, free_slots
        rule = _chain_rule(program, free_slots, split_sums)
        self.gradients, self.hessian, self.varying = rule.gradients, rule.hessian, rule.varying
        self.jacobian_rows, self.jacobian_columns = rule.jacobian
        self.hessian_rows, self.hessian_columns = rule.hessian.rows, rule.hessian.columns
        self.long_sums, self.nonlinear = rule.gradients.long_sums, rule.nonlinear
        self.constants: Constants | None = None
        # By free slot, these have the value at which bounds hold it, or NaN. The first are the
        # user's own bounds, and only those can switch a term off. The second are a search's.
        self.pinned: Vector | float = np.nan
        self.held: Vector | None = None
        self.integers: Mask | None = None  # It goes by free slot, and is None if there are none.
        self.held_entries: Indices | None = None  # These are the Jacobian's, in held integers.
        self.whole: tuple[Indices, Vector, Vector] | None = None  # see `keep_whole`
        self.differenced = self.varying  # By slot, callbacks are differentiated in these.

    def keep_whole(self, columns: Indices, lower: Vector, upper: Vector) -> None:
        """Round these columns into their bounds at each point, and never take differences in them."""
        self.whole = self.free_slots[columns], lower, upper
        self.differenced = moves = self.varying.copy()
        moves[self.whole[0]] = False
        for level in self.program.levels:
            moves[level.rows] = False
            entries = np.isin(self.program.linear_rows, level.rows)
            moves[self.program.linear_rows[entries & moves[self.program.linear_sources]]] = True
            for terms in level.terms:
                moves[terms.rows[moves[terms.leaves].any(axis=0)]] = True

    def on(self, program: Program, pinned: Vector, integers: Mask | None) -> TapeFunctions:
        """Return these functions for a copy of their program that holds other data."""
        other = copy.copy(self)
        other.program, other.pinned, other.integers, other.constants = (
            program,
            pinned,
            integers,
            None,
        )
        other.whole, other.differenced = None, self.varying
        return other

    def within(self, lower: Vector, upper: Vector) -> TapeFunctions:
        """Return these functions for narrower bounds. An integer that they hold has no derivatives."""
        other, is_held = copy.copy(self), lower == upper
        other.held, other.constants = np.where(is_held, lower, np.nan)[: len(self.free_slots)], None
        if self.integers is not None:
            is_held[: len(self.integers)] &= self.integers
            other.held_entries = np.flatnonzero(is_held[self.jacobian_columns])
        if self.constants and len(freed := self.constants.off.outputs):
            other.find_constants().off.outputs = freed  # An infinite limit has switched these off.
        return other

    def at(self, x: Vector) -> TapeEvaluation:
        return TapeEvaluation(self, x)

    def hessian_pattern_of(self, rows: Mask) -> Mask:
        """Return which entries of the Hessian these rows can fill, at any point."""
        # Arbitrary numbers stand in for the derivatives, so that nothing vanishes by accident.
        buffer = 2 + scatter(self.program.buffer_size)
        gradients = self.gradients.evaluate(buffer, strict=False)
        weights = (rows * (2 + scatter(len(rows))))[: self.program.outputs]
        return self.hessian.evaluate(buffer, gradients, weights) != 0

    def is_constant(self, row: int, movable: Mask) -> bool:
        """Return whether the row depends on none of the `movable` columns, for the present data."""
        if not movable[self.jacobian_columns[self.jacobian_rows == row]].any():
            return True
        constants = self.constants or find_constants(self.program, self.free_slots, self.pinned)
        return not np.isnan(constants.outputs[row])

    def find_constants(self) -> Constants:
        """Return what is constant. Most models never need it, so it is only found when first asked for."""
        if self.constants is None:
            self.constants = find_constants(self.program, self.free_slots, self.pinned)
            if self.held is not None:  # A term that is 0 wherever it is defined has the slope 0.
                held = find_constants(self.program, self.free_slots, self.held)
                self.constants.off.derivatives = held.off.derivatives
        return self.constants


class TapeEvaluation:
    def __init__(self, functions: TapeFunctions, x: Vector) -> None:
        self._functions, self._x = functions, x[: len(functions.free_slots)]
        self._run()
        if self._off is None and not is_finite(self.values):
            functions.find_constants()
            self._run()
        self._derivatives: tuple[Vector, Vector] | None = None
        self._terms: Vector | None = None

    def _run(self) -> None:
        functions, program = self._functions, self._functions.program
        self._off = functions.constants.off if functions.constants else None
        self.slots = program.slots.copy()
        self.slots[functions.free_slots] = self._x
        if functions.whole:
            slots, lower, upper = functions.whole
            self.slots[slots] = np.clip(np.round(self.slots[slots]), lower, upper)
        self._running = program.run(self.slots, functions.differenced, self._off)
        self.values = self._padded(self.slots[: program.outputs])

    def _padded(self, by_output: Vector) -> Vector:
        extra = len(self._functions.long_sums)
        return np.concatenate([by_output, np.zeros(extra)]) if extra else by_output.copy()

    def _differentiate(self) -> tuple[Vector, Vector]:
        if self._derivatives is None:
            running, self._running = self._running, []
            program = self._functions.program
            # An interrupt may have cut the last attempt short; its kernels are spent.
            if not running and program.terms:
                return self._functions.at(self.slots[self._functions.free_slots])._differentiate()
            buffer = program.differentiate(running)
            if self._off:
                buffer[self._off.derivatives] = 0.0
            self._derivatives = buffer, self._functions.gradients.evaluate(buffer, strict=False)
        return self._derivatives

    def terms(self) -> Vector:
        if self._terms is None:
            self._terms = self._padded(self._functions.program.terms_of(self.slots, self._off))
        return self._terms

    def jacobian(self) -> Vector:
        return self._jacobian(self._differentiate()[1])

    def _jacobian(self, gradients: Vector) -> Vector:
        entries, held = self._functions.gradients.jacobian(gradients), self._functions.held_entries
        if held is not None:
            (entries := entries.copy())[held] = 0.0
        return entries

    def strict_jacobian(self) -> Vector:
        gradients, buffer = self._functions.gradients, self._differentiate()[0]
        if is_finite(buffer):
            return self.jacobian()
        buffer[self._functions.find_constants().off.derivatives] = 0.0
        return self._jacobian(gradients.evaluate(buffer, strict=True))

    def hessian(self, weights: Vector) -> Vector:
        outputs = weights[: self._functions.program.outputs]
        return self._functions.hessian.evaluate(*self._differentiate(), outputs)
