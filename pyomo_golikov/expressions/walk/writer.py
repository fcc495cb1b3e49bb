"""Writes Pyomo expressions onto a `Tape`, node by node.

Constant factors are pushed through sums, and what is left is cut into small terms. Each cut is an
intermediate row that is walked once however often it is used, which keeps the cost linear.
Every number is made a float first, since NumPy's narrow types would pass their width on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...nlp.errors import ModelError
from ...nlp.problem import Tick
from ..terms.external import ExternalCall
from ..terms.nodes import (
    DATA,
    DIVISION,
    EXTERNAL,
    FUNCTION,
    HAS_FIELDS,
    KINDS,
    NAMED,
    NEGATION,
    NUMBER,
    POWER,
    PRODUCT,
    SPECIAL,
    SUM,
    VARIABLE,
    kind_of,
    special_name,
)
from ..terms.tape import HEAD, INPUT, LARGEST_SHAPE, LITERAL, PARAMETER, POWERS, SMOOTH, SUMS, Tape
from .brackets import is_bracket

DEEPEST = 40  # sums within sums that are followed at once; deeper ones wait, to spare the stack
MANY_TERMS = 32  # terms, from which a sum is left to be walked with others
TICK_EVERY = 2048  # terms between two looks at the clock

Weighted = list[tuple[float, Any]]
Sum = tuple[int, float, Sequence[Any]]  # to be added to a row: the row, a factor, the nodes


class Writer:
    """A tape, and the Pyomo objects behind its slots."""

    def __init__(self, outputs: int, tick: Tick) -> None:
        self.tape = Tape(outputs)
        self.variables: list[Any] = []
        self.data: list[Any] = []
        self.named: list[tuple[Any, Any]] = []  # each named Expression, with what it held
        self.first_user: dict[int, int] = {}  # slot of a datum or a cut -> the row that reached it
        self.row = 0  # the one in hand, for errors
        self.slots: dict[int, int] = {}  # id(node) -> slot
        self.expanded: set[int] = set()  # ids of the sums and named Expressions that were met
        self.pending: list[Sum] = []
        self.long_sums: list[Sum] = []
        self.tick, self._until_tick = tick, TICK_EVERY

    def write(self, row: int, weight: float, node: Any) -> None:
        """Add `weight * node` to `row`. Cuts and long sums are left for later."""
        self.row = row
        self._add(row, weight, (node,), 0)

    def write_pending(self) -> None:
        pending = self.pending
        while pending:
            row, factor, nodes = pending.pop()
            self.row = row
            self._add(row, factor, nodes, 0)

    def _add(self, row: int, factor: float, nodes: Sequence[Any], depth: int) -> None:
        """Add `factor` times the sum of `nodes` to `row`."""
        slots, linear = self.slots, self.tape.linear.fromlist
        for node in nodes:
            weight = factor
            while True:  # down through constant factors
                try:
                    kind = KINDS[node.__class__]
                except KeyError:
                    kind = kind_of(node)
                if kind is VARIABLE:
                    linear([row, slots.get(id(node)) or self._variable(node), weight])
                elif kind is PRODUCT:
                    left, right = (node._l_arg, node._r_arg) if HAS_FIELDS else node.args
                    if (KINDS.get(left.__class__) or kind_of(left)) is NUMBER:
                        weight, node = weight * float(left), right
                        continue
                    if (KINDS.get(right.__class__) or kind_of(right)) is NUMBER:
                        weight, node = weight * float(right), left
                        continue
                    self.term(row, weight, node)
                elif kind is SUM or kind is NAMED:
                    key = id(node)
                    # To expand a shared sum again could take for ever.
                    if key in self.expanded or (kind is SUM and is_bracket(weight, node.args)):
                        linear([row, slots.get(key) or self.slot(node, kind), weight])
                        break
                    self.expanded.add(key)
                    if kind is NAMED:
                        node = self.content(node)
                        continue
                    args = node.args
                    if len(args) >= MANY_TERMS:
                        self.long_sums.append((row, weight, args))
                    elif depth < DEEPEST:
                        self._add(row, weight, args, depth + 1)
                    else:
                        self.pending.append((row, weight, args))
                elif kind is NUMBER:
                    self.tape.values[row] += weight * float(node)
                elif kind is NEGATION:
                    weight, (node,) = -weight, node.args
                    continue
                elif kind is DIVISION and kind_of(node.args[1]) is NUMBER and node.args[1]:
                    weight, node = weight / float(node.args[1]), node.args[0]
                    continue
                elif kind is DATA:
                    linear([row, self.slot(node, kind), weight])
                elif kind is EXTERNAL:
                    call = ExternalCall.of(node)
                    self._special(row, weight, call, call.numeric(node.args))
                elif kind is SPECIAL or (kind is FUNCTION and node._name not in SMOOTH):
                    self._special(row, weight, special_name(node), node.args)
                else:
                    self.term(row, weight, node)
                break

    def term(self, row: int, weight: float, node: Any) -> None:
        """Add `weight * node` to `row` as one instance of a shape."""
        slots = self.slots
        shape: list[Any] = []
        term = [row, weight]
        inputs: dict[int, int] = {}  # slot -> its number among the leaves
        stack: list[Any] = []
        size = 1  # of the shape, with the nodes on the stack
        while True:
            try:
                kind = KINDS[node.__class__]
            except KeyError:
                kind = kind_of(node)
            if kind is NUMBER:
                shape.append(LITERAL)
                term.append(float(node))
            else:
                if kind is VARIABLE or size > LARGEST_SHAPE:
                    pass
                elif kind is PRODUCT or kind is DIVISION:
                    shape.append(kind)
                    node, right = (node._l_arg, node._r_arg) if HAS_FIELDS else node.args
                    stack.append(right)
                    size += 2
                    continue
                elif kind is SUM:
                    if node.nargs() in SUMS:
                        args = node.args
                        shape.append(SUMS[len(args)])
                        stack += args[:0:-1]
                        node, size = args[0], size + len(args)
                        continue
                elif kind is POWER:
                    node, exponent = node.args
                    plain = (KINDS.get(exponent.__class__) or kind_of(exponent)) is NUMBER
                    if plain and exponent in POWERS:
                        shape.append(POWERS[exponent])
                        size += 1
                    else:
                        shape.append(kind)
                        stack.append(exponent)
                        size += 2
                    continue
                elif kind is NEGATION or (kind is FUNCTION and (name := node._name) in SMOOTH):
                    shape.append(kind if kind is NEGATION else name)
                    (node,) = node.args
                    size += 1
                    continue
                slot = slots.get(id(node)) or self.slot(node, kind)
                if slot in inputs:
                    shape.append(inputs[slot])
                else:
                    inputs[slot] = len(term) - HEAD
                    shape.append(PARAMETER if kind is DATA else INPUT)
                    term.append(slot)
            if not stack:
                break
            node = stack.pop()
        self.tape.terms[tuple(shape)].fromlist(term)
        self._until_tick -= 1
        if self._until_tick < 0:
            self._until_tick = TICK_EVERY
            self.tick()

    def _special(self, row: int, weight: float, rule: Any, args: Sequence[Any]) -> None:
        """Add a node with a derivative rule of our own. It is a shape by itself."""
        shape, leaves = [rule], [row, weight]
        for arg in args:
            kind = kind_of(arg)
            shape.append(LITERAL if kind is NUMBER else PARAMETER if kind is DATA else INPUT)
            leaves.append(float(arg) if kind is NUMBER else self.slot(arg, kind))
        self.tape.terms[tuple(shape)].fromlist(leaves)

    def slot(self, node: Any, kind: str) -> int:
        """Return the slot of a leaf or of a cut. It is never 0, which is the first output."""
        slot = self.slots.get(id(node))
        if slot:
            return slot
        tape = self.tape
        if kind is VARIABLE:
            return self._variable(node)
        if kind is DATA:
            slot = tape.new_slot()
            self.data.append(node)
            tape.data_slots.append(slot)
        else:
            slot = tape.new_row()
            self.expanded.add(id(node))
            parts = node.args if kind is SUM else [self.content(node) if kind is NAMED else node]
            (self.pending if len(parts) < MANY_TERMS else self.long_sums).append((slot, 1.0, parts))
        self.first_user[slot] = self.row
        self.slots[id(node)] = slot
        return slot

    def _variable(self, var: Any) -> int:
        """Return the slot of a Var that is met for the first time."""
        tape = self.tape
        slot = self.slots[id(var)] = len(tape.values)
        tape.values.append(0.0)
        tape.variable_slots.append(slot)
        self.variables.append(var)
        return slot

    def add_variables(self, variables: dict[int, Any]) -> None:
        """Give slots to many new Vars, which go by their ids."""
        slots = self.tape.new_slots(len(variables)).tolist()
        self.slots.update(zip(variables, slots, strict=True))
        self.tape.variable_slots += slots
        self.variables += variables.values()

    def content(self, named: Any) -> Any:
        (content,) = named.args
        if content is None:
            raise ModelError(f"Expression '{named.name}' has no value")
        self.named.append((named, content))
        return content
