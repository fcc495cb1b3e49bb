"""Walks many expressions in batches, and writes what `Writer` would, in another order.

The rows of a large model come from a few rules, so the nodes at one place of them are alike. Python's
builtins then take each step for all of them at once. Groups too small for that go to the `Writer`.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...linalg.vectors import Indices, Vector
from ..terms.nodes import (
    DATA,
    DIVISION,
    FUNCTION,
    HAS_FIELDS,
    KINDS,
    NAMED,
    NEGATION,
    NUMBER,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
    kind_of,
)
from ..terms.tape import (
    INPUT,
    LARGEST_SHAPE,
    LITERAL,
    PARAMETER,
    POWERS,
    SMOOTH,
    SUMS,
    Shape,
    arity,
)
from .brackets import is_bracket
from .writer import MANY_TERMS, Weighted, Writer

SMALLEST_BATCH = 48  # nodes, below which the fixed cost of a step for all of them does not pay

Nodes = NDArray[np.object_]  # made by `fromiter`, since `array` asks each node if it is a sequence
Places = Indices | slice
ALL = slice(None)
_count, _name = operator.attrgetter("_nargs"), operator.attrgetter("_name")


class Parts(NamedTuple):
    """Each node, times its weight, is to be added to its row."""

    rows: Indices
    weights: Vector
    nodes: Nodes

    @classmethod
    def of_outputs(cls, first: int, outputs: Sequence[Weighted]) -> Parts:
        rows = np.arange(first, first + len(outputs)).repeat(list(map(len, outputs)))
        pairs = list(itertools.chain.from_iterable(outputs))
        return cls(rows, _column(pairs, 0).astype(float), _column(pairs, 1))

    @classmethod
    def left_by(cls, writer: Writer) -> Parts:
        """Take over all that the writer has left for later."""
        sums = writer.pending + writer.long_sums
        writer.pending.clear()
        writer.long_sums.clear()
        rows, weights = _column(sums, 0).astype(np.intp), _column(sums, 1).astype(float)
        return _flattened(rows, weights, _column(sums, 2).tolist())

    def take(self, group: Any) -> Parts:
        return self if group is ALL else Parts(*(array[group] for array in self))


@dataclass
class _Prefix:
    """Terms that agree in the first tokens of their shapes."""

    parts: Parts
    stack: list[Nodes]  # what is still to be read
    shape: Shape = ()
    leaves: tuple[tuple[str, Any], ...] = ()  # the token of each, and its numbers or slots
    size: int = 1  # of the shape, with the nodes on the stack

    def take(self, group: Places) -> _Prefix:
        stack = [nodes[group] for nodes in self.stack]
        leaves = tuple((token, numbers[group]) for token, numbers in self.leaves)
        return _Prefix(self.parts.take(group), stack, self.shape, leaves, self.size)

    def add_leaf(self, token: str, numbers: Any) -> None:
        self.shape += (token,)
        self.leaves += ((token, numbers),)


def write_in_batches(writer: Writer, parts: Parts) -> None:
    """Write the `parts`, and all that the `writer` has left for later."""
    batches = _Batches(writer)
    with np.errstate(all="ignore"):
        while True:
            batches.add(parts)
            if len(writer.pending) < SMALLEST_BATCH:
                writer.write_pending()
            if not (writer.pending or writer.long_sums):
                return
            parts = Parts.left_by(writer)


class _Batches:
    def __init__(self, writer: Writer) -> None:
        self._writer, self._tape = writer, writer.tape

    def add(self, parts: Parts) -> None:
        """Go down through the sums and constant factors to the terms, as `Writer.write` does."""
        waiting = [parts]
        while waiting:
            self._writer.tick()
            parts = waiting.pop()
            if len(parts.rows) < SMALLEST_BATCH:
                self._one_by_one(parts)
                continue
            for kind, group in self._kinds(parts.nodes, parts.rows):
                waiting += self._opened(kind, parts.take(group))

    def _opened(self, kind: str, parts: Parts) -> Iterator[Parts]:
        """Write what can be written of these parts of one kind, and yield the parts below them."""
        rows, weights, nodes = parts
        if len(rows) < SMALLEST_BATCH:
            self._one_by_one(parts)
        elif kind is VARIABLE or kind is DATA:
            self._tape.add_linear(rows, self._slots(kind, nodes, rows), weights)
        elif kind is NUMBER:
            self._tape.add_constants(rows, weights * nodes.astype(float))
        elif kind is SUM:
            yield from _summands(self._unshared(kind, parts))
        elif kind is NAMED:
            rows, weights, nodes = self._unshared(kind, parts)
            contents = self._each(self._writer.content, nodes, rows)
            yield Parts(rows, weights, np.fromiter(contents, object, len(contents)))
        elif kind is NEGATION:
            yield Parts(rows, -weights, _children(kind, nodes, 1)[0])
        elif kind is PRODUCT or kind is DIVISION:
            yield from self._without_factors(kind, parts)
        elif kind is POWER:
            self._write_terms(parts)
        elif kind is FUNCTION:
            for name, group in _groups(_tokens(kind, nodes)):
                (self._write_terms if name else self._one_by_one)(parts.take(group))
        else:
            self._one_by_one(parts)

    def _one_by_one(self, parts: Parts) -> None:
        for part in zip(*(array.tolist() for array in parts), strict=True):
            self._writer.write(*part)

    def _unshared(self, kind: str, parts: Parts) -> Parts:
        """Give a row of its own to each bracket and to each sum that was met before. Return the rest."""
        met, keys = self._writer.expanded, list(map(id, parts.nodes.tolist()))
        if kind is SUM:
            sums = map(operator.attrgetter("args"), parts.nodes.tolist())
            met.update(itertools.compress(keys, map(is_bracket, parts.weights.tolist(), sums)))
        if met.isdisjoint(keys) and len(distinct := set(keys)) == len(keys):
            met |= distinct
            return parts
        is_shared = np.zeros(len(keys), bool)
        for k, key in enumerate(keys):
            is_shared[k] = key in met
            met.add(key)
        rows, weights, nodes = parts.take(is_shared)
        self._tape.add_linear(rows, self._slots(kind, nodes, rows), weights)
        return parts.take(~is_shared)

    def _without_factors(self, kind: str, parts: Parts) -> Iterator[Parts]:
        rows, weights, nodes = parts
        operands, is_term = _children(kind, nodes, 2), np.ones(len(rows), bool)
        for side in (0, 1) if kind is PRODUCT else (1,):
            is_factor = np.zeros(len(rows), bool)
            for own, group in self._kinds(operands[side], rows):
                is_factor[group] = own is NUMBER
            (found,) = (is_factor & is_term).nonzero()
            numbers = operands[side][found].astype(float)
            if kind is DIVISION:
                found, numbers = found[numbers != 0], numbers[numbers != 0]
            if len(found):
                scaled = weights[found] * numbers if kind is PRODUCT else weights[found] / numbers
                yield Parts(rows[found], scaled, operands[1 - side][found])
                is_term[found] = False
            if not is_term.any():
                return
        self._write_terms(parts if is_term.all() else parts.take(is_term))

    def _write_terms(self, parts: Parts) -> None:
        """Write these terms as `Writer.term` does. They part ways wherever their tokens differ."""
        writer, waiting = self._writer, [_Prefix(parts, [parts.nodes])]
        while waiting:
            writer.tick()
            prefix = waiting.pop()
            rows, weights, _ = prefix.parts
            if not prefix.stack:
                leaves = (numbers for _, numbers in prefix.leaves)
                self._tape.add_terms(prefix.shape, rows, weights, *leaves)
            elif len(rows) < SMALLEST_BATCH:
                for row, weight, node in zip(*(a.tolist() for a in prefix.parts), strict=True):
                    writer.row = row
                    writer.term(row, weight, node)
            else:
                for kind, group in self._kinds(prefix.stack[-1], rows):
                    waiting += self._longer(kind, prefix if group is ALL else prefix.take(group))

    def _longer(self, kind: str, prefix: _Prefix) -> Iterator[_Prefix]:
        """Yield the prefixes that are one token longer, for nodes of one kind."""
        if kind is NUMBER:
            prefix.add_leaf(LITERAL, prefix.stack.pop().astype(float))
            yield prefix
            return
        tokens = _tokens(kind, prefix.stack[-1]) if prefix.size <= LARGEST_SHAPE else [None]
        for token, group in _groups(tokens):
            own = prefix if group is ALL else prefix.take(group)
            nodes = own.stack.pop()
            if token is None:
                yield from self._with_slots(kind, own, self._slots(kind, nodes, own.parts.rows))
            else:
                own.stack += reversed(_children(kind, nodes, arity(token)))
                own.shape, own.size = (*own.shape, token), own.size + arity(token)
                yield own

    def _with_slots(self, kind: str, prefix: _Prefix, slots: Indices) -> Iterator[_Prefix]:
        repeats = np.full(len(slots), -1)
        for number, (token, earlier) in enumerate(prefix.leaves):
            if token != LITERAL:
                repeats[earlier == slots] = number
        for number, group in _groups(repeats.tolist()):
            own = prefix if group is ALL else prefix.take(group)
            if number < 0:
                own.add_leaf(PARAMETER if kind is DATA else INPUT, slots[group])
            else:
                own.shape += (number,)
            yield own

    def _kinds(self, nodes: Nodes, rows: Indices) -> Iterable[tuple[str, Places]]:
        classes = list(map(type, nodes.tolist()))
        is_uniform = classes.count(classes[0]) == len(classes)
        met = classes[:1] if is_uniform else dict.fromkeys(classes)
        if new := [classes.index(cls) for cls in met if cls not in KINDS]:
            self._each(kind_of, nodes[new], rows[new])  # which enters their classes in KINDS
        return (
            [(KINDS[classes[0]], ALL)]
            if is_uniform
            else _groups(list(map(KINDS.__getitem__, classes)))
        )

    def _slots(self, kind: str, nodes: Nodes, rows: Indices) -> Indices:
        writer, listed = self._writer, nodes.tolist()
        keys = list(map(id, listed))
        slots = np.fromiter(map(writer.slots.get, keys, itertools.repeat(0)), np.intp, len(keys))
        (new,) = (slots == 0).nonzero()
        if not len(new):
            return slots
        if kind is VARIABLE:
            keys = keys if len(new) == len(keys) else list(map(id, nodes[new].tolist()))
            writer.add_variables(dict(zip(keys, nodes[new].tolist(), strict=True)))
            slots[new] = list(map(writer.slots.__getitem__, keys))
        else:
            slots[new] = self._each(lambda node: writer.slot(node, kind), nodes[new], rows[new])
        return slots

    def _each(self, function: Callable[[Any], Any], nodes: Nodes, rows: Indices) -> list[Any]:
        """Apply a function to each node, with its row noted in case the function raises."""
        writer, results = self._writer, []
        for writer.row, node in zip(rows.tolist(), nodes.tolist(), strict=True):
            results.append(function(node))
        return results


def _tokens(kind: str, nodes: Nodes) -> list[str | None]:
    """Return the token of each node, or one for all. It is None for a leaf of a shape."""
    if kind is SUM:
        return list(map(SUMS.get, map(_count, nodes.tolist())))
    if kind is FUNCTION:
        return [name if name in SMOOTH else None for name in map(_name, nodes.tolist())]
    if kind is POWER:
        exponents = _children(kind, nodes, 2)[1].tolist()
        return [POWERS.get(k, kind) if kind_of(k) is NUMBER else kind for k in exponents]
    return [kind if kind in (PRODUCT, DIVISION, NEGATION) else None]


def _groups(keys: list[Any]) -> list[tuple[Any, Places]]:
    """Return each distinct key with its places."""
    if keys.count(keys[0]) == len(keys):
        return [(keys[0], ALL)]
    codes: dict[Hashable, int] = dict(zip(dict.fromkeys(keys), itertools.count()))
    coded = np.frombuffer(bytes(map(codes.__getitem__, keys)), np.uint8)
    return [(key, (coded == code).nonzero()[0]) for key, code in codes.items()]


def _column(records: Sequence[Any], place: int) -> Nodes:
    return np.fromiter(map(operator.itemgetter(place), records), object, len(records))


def _children(kind: str, nodes: Nodes, count: int) -> list[Nodes]:
    """Return the first operands."""
    listed = nodes.tolist()
    if kind is SUM or not HAS_FIELDS:
        operands = list(map(operator.attrgetter("_args" if HAS_FIELDS else "args"), listed))
        return [_column(operands, place) for place in range(count)]
    fields = ("_arg",) if kind in (NEGATION, FUNCTION) else ("_l_arg", "_r_arg")[:count]
    return [np.fromiter(map(operator.attrgetter(f), listed), object, len(listed)) for f in fields]


def _flattened(rows: Indices, weights: Vector, sums: list[Sequence[Any]]) -> Parts:
    counts = np.fromiter(map(len, sums), np.intp, len(sums))
    nodes = np.fromiter(itertools.chain.from_iterable(sums), object, counts.sum())
    return Parts(rows.repeat(counts), weights.repeat(counts), nodes)


def _summands(sums: Parts) -> Iterator[Parts]:
    """Yield the terms of these sums. Those of one length go place by place, where they are often alike."""
    rows, weights, nodes = sums
    counts = np.fromiter(map(_count, nodes.tolist()), np.intp, len(nodes))
    is_odd = np.ones(len(nodes), bool)
    is_common = np.bincount(counts[counts < MANY_TERMS]) >= SMALLEST_BATCH
    for count in is_common.nonzero()[0].tolist():
        group = counts == count
        is_odd[group] = False
        own = sums.take(group)
        for column in reversed(_children(SUM, own.nodes, count)):
            yield Parts(own.rows, own.weights, column)
    if is_odd.any():
        yield _flattened(rows[is_odd], weights[is_odd], [s.args for s in nodes[is_odd].tolist()])
