"""Folds a graph into the shapes of a tape, so that it can be evaluated and differentiated."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...graph.graph import ONE, SUM, Graph, Scaled
from ...graph.operations import POWER
from ...linalg.vectors import Indices, Mask, Vector
from ..derivatives.functions import TapeFunctions
from ..derivatives.shared import program_of
from ..terms.rules import has_own_rule
from ..terms.tape import INPUT, LARGEST_SHAPE, LITERAL, PARAMETER, POWERS, SUMS, Shape, Tape

LITERAL_KEY, DATA_KEY, INPUT_KEY = range(3)  # These keys are for the leaves of a shape.


def functions_of(
    graph: Graph, values: Vector, columns: Indices, split_sums: bool = False
) -> TapeFunctions:
    """Return the outputs as functions of the leaves at the places `columns`. The others have `values`."""
    is_variable = np.zeros(len(graph.leaves), bool)
    is_variable[columns] = True
    program, slots = (
        program_of(tape_of(graph, is_variable)),
        len(graph.outputs.nodes) + np.arange(len(graph.leaves)),
    )
    program.slots[slots[: len(values)]] = values
    return TapeFunctions(program, slots[columns], split_sums)


def tape_of(graph: Graph, is_variable: Mask) -> Tape:
    """Return the tape, whose slots begin with the outputs and the leaves. Other leaves are data."""
    return _Folder(graph, is_variable).tape


class _Folder:
    """A node with a single user is written out where it is used. Any other gets a row."""

    def __init__(self, graph: Graph, is_variable: Mask) -> None:
        self._graph, outputs = graph, graph.outputs
        self.tape = tape = Tape(len(outputs.nodes))
        self._slots = np.zeros(graph.size, np.intp)  # This array and the next two go by node.
        self._slots[graph.leaves] = slots = tape.new_slots(len(graph.leaves))
        tape.variable_slots, tape.data_slots = (
            slots[is_variable].tolist(),
            slots[~is_variable].tolist(),
        )
        used = np.concatenate([outputs.nodes, *(group.edges.terms.nodes for group in graph.groups)])
        self._is_single = (np.bincount(used, minlength=graph.size) == 1) & (
            graph.counts[: graph.size] > 0
        )
        self._keys, self._tokens = (
            np.full(graph.size, INPUT_KEY),
            [(LITERAL, 0), (PARAMETER, 0), (INPUT, 0)],
        )
        self._keys[ONE], self._keys[graph.leaves[~is_variable]] = LITERAL_KEY, DATA_KEY
        for operation, nodes, _ in graph.groups:
            counts = graph.counts[nodes]
            if operation is SUM:
                self._name(nodes, counts, {count: (token, count) for count, token in SUMS.items()})
                continue
            self._name(
                nodes, counts, {counts[0]: (getattr(operation, "call", operation.name), counts[0])}
            )
            if operation is POWER:
                self._name(
                    nodes, graph.operand(nodes, 1).value(), {k: (t, 1) for k, t in POWERS.items()}
                )
        is_smooth = np.array([not has_own_rule((token,)) for token, _ in self._tokens])
        self._is_inner = (self._is_single & is_smooth[self._keys]) | (self._keys < INPUT_KEY)
        self._waiting = [(np.arange(tape.outputs), outputs, self._is_single[outputs.nodes])]
        while self._waiting:
            (rows, expressions, are_own), self._waiting = zip(*self._waiting, strict=True), []
            self._write(np.concatenate(rows), Scaled.joined(expressions), np.concatenate(are_own))

    def _name(self, nodes: Indices, kinds: Any, tokens: dict[Any, tuple[Any, int]]) -> None:
        """Give each node the token for its kind, together with the number of its operands."""
        for kind in tokens.keys() & set(kinds.tolist()):
            self._tokens += [] if tokens[kind] in self._tokens else [tokens[kind]]
            self._keys[nodes[kinds == kind]] = self._tokens.index(tokens[kind])

    def _new_rows(self, expressions: Scaled, is_own: Mask) -> Indices:
        rows = self.tape.new_slots(len(is_own))
        self.tape.rows += rows.tolist()
        self._waiting.append((rows, expressions, is_own))
        return rows

    def _linked(self, nodes: Indices) -> Indices:
        """Return the slots of these nodes. One that has none gets a row."""
        if len(new := np.unique(nodes[self._slots[nodes] == 0])):
            self._slots[new] = self._new_rows(Scaled.of(new), np.ones(len(new), bool))
        return self._slots[nodes]

    def _write(self, rows: Indices, expressions: Scaled, is_own: Mask) -> None:
        """Add each expression to its row. One that `is_own` is written out, and the others are linked."""
        graph = self._graph
        is_sum = is_own & graph.is_a(expressions.nodes, SUM)
        owners, terms = graph.operands(expressions.nodes[is_sum])
        is_own = np.concatenate(
            [is_own[~is_sum], self._is_single[terms.nodes] & ~graph.is_a(terms.nodes, SUM)]
        )
        rows = np.concatenate([rows[~is_sum], rows[is_sum][owners]])
        nodes, weights = Scaled.joined(
            [expressions.take(~is_sum), terms.times(expressions.weights[is_sum][owners])]
        )
        self.tape.add_constants(rows[is_number := nodes == ONE], weights[is_number])
        own = ~(is_number | is_own)
        self.tape.add_linear(rows[own], self._linked(nodes[own]), weights[own])
        if is_own.any():
            self._write_terms((), [rows[is_own], weights[is_own]], [Scaled.of(nodes[is_own])])

    def _write_terms(self, shape: Shape, columns: list[Any], stack: list[Scaled]) -> None:
        """Add terms that begin with this shape. They part ways wherever their tokens differ."""
        while stack:
            nodes, weights = operand = stack.pop()
            keys, is_flat = self._keys[nodes], bool(shape) and has_own_rule(shape)
            if shape:
                is_open = not is_flat and len(shape) + len(stack) < LARGEST_SHAPE
                keys = np.where(
                    self._is_inner[nodes] if is_open else keys < INPUT_KEY, keys, INPUT_KEY
                )
            if (keys != keys[0]).any():
                for own in (keys == key for key in np.unique(keys)):
                    self._write_terms(
                        shape,
                        [column[own] for column in columns],
                        [s.take(own) for s in (*stack, operand)],
                    )
                return
            token, count = self._tokens[keys[0]]
            if token == LITERAL:
                columns = [*columns, weights]
            elif is_flat and (weights != 1).any():
                token, columns = INPUT, [*columns, self._new_rows(operand, self._is_single[nodes])]
            else:
                if (weights == -1).all():
                    shape += ("neg",)
                elif (weights != 1).any():
                    shape, columns = (*shape, "*", LITERAL), [*columns, weights]
                columns = columns if count else [*columns, self._linked(nodes)]
                stack += [self._graph.operand(nodes, k) for k in reversed(range(count))]
            shape += (token,)
        self.tape.add_terms(shape, *columns)
