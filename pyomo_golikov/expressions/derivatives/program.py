"""A tape put in order of evaluation: levels of rows, and in each level the terms by shape."""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...linalg.vectors import Indices, Mask, Vector, add_product
from ...nlp.errors import ModelError
from ..terms.code import ON_ARRAYS, ON_FLOATS, Code, Instruction, run, side_by_side
from ..terms.external import CallbackFailure
from ..terms.kernel import Kernel
from ..terms.rules import kernel_for
from ..terms.tape import HEAD, LITERAL, Shape, Tape, leaves_of
from .split import split_rare_shapes

MEMO_SIZE = 8
FEW_INSTANCES = 8  # up to here Python's floats beat NumPy's fixed cost for each operation


class Memo(dict[Hashable, Any]):
    """Keeps the last few things that were derived from its owner. A pickle of it is empty."""

    def __init__(self) -> None:
        self.token = object()  # It stands for this memo, without keeping it alive.

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def get_or(self, key: Hashable, make: Callable[[], Any]) -> Any:
        found = self[key] = self.pop(key) if key in self else make()
        if len(self) > MEMO_SIZE:
            del self[next(iter(self))]
        return found


@dataclass
class Instances:
    """Instances of one shape."""

    shape: Shape
    kernel: Kernel
    rows: Indices
    weights: Vector
    leaves: Indices  # slots, by leaf and instance
    level: int = 0
    slot: int = 0  # of the first instance's value
    # Where derivative k of instance i lands in the buffer: offset + k * by_entry + i * by_instance.
    offset: int = 0
    by_entry: int = 0
    by_instance: int = 0

    @property
    def slots(self) -> slice:
        return slice(self.slot, self.slot + len(self.rows))

    @property
    def entries(self) -> int:
        return len(self.kernel.gradient) + len(self.kernel.hessian)


@dataclass
class Off:
    """What counts as 0, even where it is undefined."""

    kept: list[Mask]  # by level, the entries that do not
    derivatives: Indices
    outputs: Indices = field(default_factory=lambda: np.zeros(0, np.intp))


class _ArrayBatch:
    """Many instances of one shape, evaluated together."""

    def __init__(self, terms: Instances, slot: int, offset: int) -> None:
        count = len(terms.rows)
        terms.offset, terms.by_entry, terms.by_instance = offset, count, 1
        self.terms, terms.slot = terms, slot
        self.slots = slice(slot, slot + count)
        self.buffer = slice(offset, offset + count * terms.entries)

    def evaluate(self, slots: Vector, varying: Mask) -> Any:
        kernel, leaves = self.terms.kernel, self.terms.leaves
        told = [varying[leaves]] if kernel.selective else []
        running = kernel.on_arrays(*told, *slots[leaves])
        slots[self.slots] = self._advance(running)
        return running

    def differentiate(self, running: Any, buffer: Vector) -> None:
        table = buffer[self.buffer].reshape(-1, self.terms.by_entry)
        for k, derivative in enumerate(self._advance(running)):
            table[k] = derivative

    def _advance(self, running: Iterator[Any]) -> Any:
        try:
            return next(running)
        except CallbackFailure as failure:
            failure.row = int(self.terms.rows[failure.instance])
            raise


class _FloatBatch:
    """The shapes of a level that have few instances, evaluated as one code on floats."""

    def __init__(self, groups: list[Instances], slot: int, offset: int) -> None:
        self.leaves = np.concatenate([terms.leaves.T.ravel() for terms in groups])
        parts: list[tuple[Code, int]] = []
        end = offset
        for terms in groups:
            terms.offset, terms.by_entry, terms.by_instance = end, 1, terms.entries
            terms.slot, (width, count) = slot + len(parts), terms.leaves.shape
            end += count * terms.entries
            assert terms.kernel.code
            parts += [(terms.kernel.code, width)] * count
        self.code = side_by_side(parts)
        self.slots, self.buffer = slice(slot, slot + len(parts)), slice(offset, end)

    def evaluate(self, slots: Vector, varying: Mask) -> Any:
        registers = slots[self.leaves].tolist() + self.code.rest
        slots[self.slots] = self._run(self.code.for_values, registers, self.code.values)
        return registers

    def differentiate(self, registers: Any, buffer: Vector) -> None:
        buffer[self.buffer] = self._run(self.code.for_derivatives, registers, self.code.derivatives)

    @staticmethod
    def _run(
        operations: list[Instruction], registers: list[Any], results: list[int]
    ) -> list[float]:
        try:
            run(operations, registers, ON_FLOATS)
        except (ArithmeticError, ValueError):
            registers[:] = np.array(registers, float)  # NumPy's floats give NaN instead
            run(operations, registers, ON_ARRAYS)
        return [registers[k] for k in results]


@dataclass
class _Level:
    rows: Indices
    terms: list[Instances] = field(default_factory=list)
    batches: list[_ArrayBatch | _FloatBatch] = field(default_factory=list)
    # slots[targets] += weights * slots[sources]
    targets: Indices = field(init=False)
    sources: Indices = field(init=False)
    weights: Vector = field(init=False)

    def entries(self, kept: Mask | None) -> tuple[Indices, Indices, Vector]:
        if kept is None:
            return self.targets, self.sources, self.weights
        return self.targets[kept], self.sources[kept], self.weights[kept]


class Program:
    """Computes every slot of a tape. Level 0 comes first; the last level holds the outputs."""

    def __init__(self, tape: Tape) -> None:
        split_rare_shapes(tape)
        self.outputs, self.shapes = tape.outputs, set(tape.terms)
        self.chain_rules: dict[Any, Any] | None = None  # if programs share them; see shared.py
        self.seconds = 0.0  # spent on values and derivatives since the data were last read
        self.variable_slots = np.array(tape.variable_slots, np.intp)
        self.data_slots = np.array(tape.data_slots, np.intp)
        self.leaf_slots = np.concatenate([self.variable_slots, self.data_slots])
        self.memo = Memo()  # It has what follows from the tape alone, whatever the data are.
        linear = np.array(tape.linear).reshape(-1, 3)
        self.linear_rows, self.linear_sources = linear[:, :2].T.astype(np.intp, order="C")
        self.linear_weights = linear[:, 2].copy()
        shapes, constants = _read_terms(tape)
        rows = np.array(tape.rows, np.intp)
        self.level_of = self._find_levels(rows, shapes, len(constants))
        self.depth = int(self.level_of[0]) + 1
        self.terms = [part for terms in shapes for part in self._by_level(terms)]
        self.buffer_size = 1  # entry 0 is the derivative of a linear entry: 1
        self.rows = rows
        self.levels = [_Level(rows[part]) for part in group_by(self.level_of[rows], self.depth)]
        self.slots = np.concatenate([constants, np.zeros(self._make_batches(len(constants)))])

    def run(self, slots: Vector, varying: Mask, off: Off | None) -> list[Any]:
        """Fill in the rows of `slots`, which holds the leaves and the rows' constants.

        Returns what each batch keeps for its derivatives.
        """
        running, began = [], time.perf_counter()
        for number, level in enumerate(self.levels):
            for batch in level.batches:
                running.append(batch.evaluate(slots, varying))
            add_product(slots, *level.entries(off.kept[number] if off else None), slots)
        if off:
            slots[off.outputs] = 0.0
        self.seconds += time.perf_counter() - began
        return running

    def terms_of(self, slots: Vector, off: Off | None) -> Vector:
        """Return by output the sum of the magnitudes of its terms, for `slots` that have been run.

        A bracket that has come out as exactly 0 adds nothing, however large its factor is.
        """
        sizes = np.abs(slots)
        sizes[self.rows] = np.abs(self.slots[self.rows])
        has_zeros = self.depth > 1 and not slots[self.rows[self.outputs :]].all()
        for number, level in enumerate(self.levels):
            targets, sources, weights = level.entries(off.kept[number] if off else None)
            add_product(sizes, targets, sources, np.abs(weights), sizes)
            if has_zeros and level is not self.levels[-1]:
                sizes[level.rows[slots[level.rows] == 0]] = 0.0
        if off:
            sizes[off.outputs] = 0.0
        return sizes[: self.outputs]

    def differentiate(self, running: list[Any]) -> Vector:
        """Return the derivatives of each term with respect to its own leaves."""
        buffer, began, kept = np.empty(self.buffer_size), time.perf_counter(), iter(running)
        buffer[0] = 1.0
        for level in self.levels:
            for batch in level.batches:
                batch.differentiate(next(kept), buffer)
        self.seconds += time.perf_counter() - began
        return buffer

    def below(self, rows: Indices) -> Mask:
        """Return by slot whether one of these outputs uses it."""
        is_used = np.zeros(len(self.slots), bool)
        is_used[rows] = True
        for level in reversed(self.levels):
            is_used[level.sources[is_used[level.targets]]] = True
            for terms in level.terms:
                is_used[terms.leaves[:, is_used[terms.slots]]] = True
        return is_used

    @functools.cached_property
    def users(self) -> Indices:
        """By slot, the first output that uses it."""
        found = np.minimum(np.arange(len(self.slots)), self.outputs - 1)
        for level in reversed(self.levels):
            np.minimum.at(found, level.sources, found[level.targets])
            for terms in level.terms:
                np.minimum.at(
                    found, terms.leaves.ravel(), np.tile(found[terms.rows], len(terms.leaves))
                )
        return found

    def _find_levels(self, rows: Indices, shapes: list[Instances], size: int) -> Indices:
        """Return the level of each slot, or -1 for a leaf. Rows come late, so that like terms share one."""
        level = np.full(size, -1, np.intp)
        level[rows] = 0
        if len(rows) == self.outputs:
            return level
        users = np.concatenate(
            [self.linear_rows, *(t.rows for t in shapes for _ in range(len(t.leaves)))]
        )
        used = np.concatenate([self.linear_sources, *(t.leaves.ravel() for t in shapes)])
        between_rows = level[used] == 0
        users, used, height = users[between_rows], used[between_rows], 0
        while len(used):  # the edges left are those whose user lies at least so deep
            height += 1
            level[used] = height
            deeper = level[users] == height
            if deeper.all():
                raise ModelError("A named Expression contains itself.")
            users, used = users[deeper], used[deeper]
        level[rows] = height - level[rows]
        return level

    def _by_level(self, terms: Instances) -> Iterator[Instances]:
        if self.depth == 1:
            yield terms
            return
        levels = self.level_of[terms.rows]
        found = sorted(set(levels.tolist()))
        if len(found) == 1:
            terms.level = found[0]
            yield terms
            return
        for level, part in zip(
            found, group_by(np.searchsorted(found, levels), len(found)), strict=True
        ):
            leaves = np.ascontiguousarray(terms.leaves[:, part])
            rows, weights = terms.rows[part], terms.weights[part]
            yield Instances(terms.shape, terms.kernel, rows, weights, leaves, level)

    def _make_batches(self, first_slot: int) -> int:
        """Give each term a slot and a place in the buffer. Returns the number of terms."""
        for terms in self.terms:
            self.levels[terms.level].terms.append(terms)
        linear = group_by(self.level_of[self.linear_rows], self.depth)
        slot = first_slot
        for level, entries in zip(self.levels, linear, strict=True):
            start, few, many = slot, [], []
            for terms in level.terms:
                if terms.kernel.code and len(terms.rows) <= FEW_INSTANCES:
                    few.append(terms)
                else:
                    many.append(terms)
                    level.batches.append(_ArrayBatch(terms, slot, self.buffer_size))
                    slot, self.buffer_size = _ends(level.batches[-1])
            if few:
                level.batches.append(_FloatBatch(few, slot, self.buffer_size))
                slot, self.buffer_size = _ends(level.batches[-1])
            level.targets = np.concatenate(
                [self.linear_rows[entries], *(t.rows for t in many + few)]
            )
            level.sources = np.concatenate([self.linear_sources[entries], np.arange(start, slot)])
            level.weights = np.concatenate(
                [self.linear_weights[entries], *(t.weights for t in many + few)]
            )
        return slot - first_slot


def _ends(batch: _ArrayBatch | _FloatBatch) -> tuple[int, int]:
    return batch.slots.stop, batch.buffer.stop


def group_by(keys: Indices, count: int) -> list[Any]:
    """Return for each key from 0 to count - 1 an index of its places in `keys`, in their order."""
    if count == 1:
        return [slice(None)]
    order, ends = keys.argsort(kind="stable"), np.bincount(keys, minlength=count).cumsum().tolist()
    return [order[start:end] for start, end in itertools.pairwise([0, *ends])]


def _read_terms(tape: Tape) -> tuple[list[Instances], Vector]:
    """Return the terms as arrays, and the slots' first values. Literals get slots of their own here."""
    values, size, shapes = [np.array(tape.values)], len(tape.values), []
    for shape, flat in tape.terms.items():
        kinds = leaves_of(shape)
        table = np.array(flat).reshape(-1, HEAD + len(kinds)).T
        count = table.shape[1]
        for k, kind in enumerate(kinds, HEAD):
            if kind == LITERAL:
                values.append(table[k].copy())
                table[k] = np.arange(size, size + count)
                size += count
        leaves = table[HEAD:].astype(np.intp, order="C")
        rows, weights = table[0].astype(np.intp), table[1].copy()
        shapes.append(Instances(shape, kernel_for(shape), rows, weights, leaves))
    return shapes, np.concatenate(values)
