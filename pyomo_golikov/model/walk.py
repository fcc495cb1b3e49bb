"""One pass over Pyomo expression trees, that writes a `Tape`.

Constant factors are pushed through sums, and what is left is cut into small terms. Each cut is an
intermediate row that is walked once however often it is used, which keeps the cost linear.
Every number is made a float first, since NumPy's narrow types would pass their width on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..derivatives.external import ExternalCall
from ..derivatives.nodes import (
    DATA,
    DIVISION,
    EXTERNAL,
    FUNCTION,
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
from ..derivatives.tape import HEAD, INPUT, LITERAL, PARAMETER, POWERS, SMOOTH, SUMS, Tape
from ..errors import ModelError

LARGEST_SHAPE = 28  # tokens; the second derivatives grow with about the square of this
DEEPEST = 40  # sums within sums that are followed at once; deeper ones wait, to spare the stack
TICK_EVERY = 2048  # terms or outputs between two looks at the clock

Weighted = list[tuple[float, Any]]


class Walk:
    """The tape of some expressions, and the Pyomo objects behind its slots.

    Each output is a list of (coefficient, expression). `label` names an output in errors, and
    `tick` is called now and then so that it can end a walk that takes too long. With
    `data_as_inputs`, terms are differentiated with respect to their Params too. `stand_ins` holds
    what to walk in the place of a function, by its id.
    """

    def __init__(
        self,
        outputs: Sequence[Weighted],
        label: Callable[[int], str],
        tick: Callable[[], None] = lambda: None,
        data_as_inputs: bool = False,
        stand_ins: dict[int, Weighted] | None = None,
    ) -> None:
        self._stand_ins = stand_ins or {}
        self.tape = Tape(len(outputs), [0.0] * len(outputs), list(range(len(outputs))))
        self.variables: list[Any] = []
        self.data: list[Any] = []
        self.named: list[tuple[Any, Any]] = []  # each named Expression, with what it held
        self.first_user: dict[int, int] = {}  # slot of a datum or a cut -> output that reached it
        self._slots: dict[int, int] = {}  # id(node) -> slot
        self._expanded: set[int] = set()
        self._pending: list[tuple[int, float, Sequence[Any]]] = []  # row, factor, nodes
        self._output = 0
        self._data_token = INPUT if data_as_inputs else PARAMETER
        self._tick, self._until_tick = tick, TICK_EVERY
        try:
            for self._output, parts in enumerate(outputs):
                for weight, node in reversed(parts):
                    self._add(self._output, weight, (node,), 0)
                while self._pending:
                    self._add(*self._pending.pop(), 0)
                if not self._output % TICK_EVERY:
                    tick()
        except ModelError as error:
            raise ModelError(f"In {label(self._output)}: {error}.") from None
        del self._slots, self._expanded, self._tick

    def _add(self, row: int, factor: float, nodes: Sequence[Any], depth: int) -> None:
        """Add `factor` times the sum of `nodes` to `row`."""
        slots, linear = self._slots, self.tape.linear
        for node in nodes:
            weight = factor
            while True:  # down through constant factors
                try:
                    kind = KINDS[node.__class__]
                except KeyError:
                    kind = kind_of(node)
                if kind is VARIABLE:
                    linear += (row, slots.get(id(node)) or self._variable(node), weight)
                elif kind is PRODUCT:
                    left, right = node.args
                    if (KINDS.get(left.__class__) or kind_of(left)) is NUMBER:
                        weight, node = weight * float(left), right
                        continue
                    if (KINDS.get(right.__class__) or kind_of(right)) is NUMBER:
                        weight, node = weight * float(right), left
                        continue
                    self._term(row, weight, node)
                elif kind is SUM or kind is NAMED:
                    key = id(node)
                    if key in self._expanded:  # shared: to expand it again could take for ever
                        linear += (row, slots.get(key) or self._slot(node, kind), weight)
                        break
                    self._expanded.add(key)
                    if kind is NAMED:
                        node = self._content(node)
                        continue
                    if depth < DEEPEST:
                        self._add(row, weight, node.args, depth + 1)
                    else:
                        self._pending.append((row, weight, node.args))
                elif kind is NUMBER:
                    self.tape.values[row] += weight * float(node)
                elif kind is NEGATION:
                    weight, (node,) = -weight, node.args
                    continue
                elif kind is DIVISION and kind_of(node.args[1]) is NUMBER and node.args[1]:
                    weight, node = weight / float(node.args[1]), node.args[0]
                    continue
                elif kind is DATA:
                    linear += (row, self._slot(node, kind), weight)
                elif self._stand_ins and id(node) in self._stand_ins:
                    for share, part in reversed(self._stand_ins[id(node)]):
                        self._pending.append((row, weight * share, (part,)))
                elif kind is EXTERNAL:
                    call = ExternalCall.of(node)
                    self._special(row, weight, call, call.numeric(node.args))
                elif kind is SPECIAL or (kind is FUNCTION and node.getname() not in SMOOTH):
                    self._special(row, weight, special_name(node), node.args)
                else:
                    self._term(row, weight, node)
                break

    def _term(self, row: int, weight: float, node: Any) -> None:
        """Add `weight * node` to `row` as one instance of a shape."""
        slots, stand_ins = self._slots, self._stand_ins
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
                if (
                    kind is VARIABLE
                    or size > LARGEST_SHAPE
                    or (stand_ins and id(node) in stand_ins)
                ):
                    pass
                elif kind is PRODUCT or kind is DIVISION:
                    shape.append(kind)
                    node, right = node.args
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
                elif kind is NEGATION or (kind is FUNCTION and (name := node.getname()) in SMOOTH):
                    shape.append(kind if kind is NEGATION else name)
                    (node,) = node.args
                    size += 1
                    continue
                slot = slots.get(id(node)) or self._slot(node, kind)
                if slot in inputs:
                    shape.append(inputs[slot])
                else:
                    inputs[slot] = len(term) - HEAD
                    shape.append(self._data_token if kind is DATA else INPUT)
                    term.append(slot)
            if not stack:
                break
            node = stack.pop()
        self.tape.terms[tuple(shape)] += term
        self._until_tick -= 1
        if self._until_tick < 0:
            self._until_tick = TICK_EVERY
            self._tick()

    def _special(self, row: int, weight: float, rule: Any, args: Sequence[Any]) -> None:
        """Add a node with a derivative rule of our own. It is a shape by itself."""
        shape, leaves = [rule], [row, weight]
        for arg in args:
            kind = kind_of(arg)
            shape.append(LITERAL if kind is NUMBER else self._data_token if kind is DATA else INPUT)
            leaves.append(float(arg) if kind is NUMBER else self._slot(arg, kind))
        self.tape.terms[tuple(shape)] += leaves

    def _slot(self, node: Any, kind: str) -> int:
        """The slot of a leaf or of a cut. It is never 0, which is the first output."""
        slot = self._slots.get(id(node))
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
            self._expanded.add(id(node))
            parts = node.args if kind is SUM else [self._content(node) if kind is NAMED else node]
            self._pending.append((slot, 1.0, parts))
        self.first_user[slot] = self._output
        self._slots[id(node)] = slot
        return slot

    def _variable(self, var: Any) -> int:
        """The slot of a Var that is met for the first time."""
        tape = self.tape
        slot = self._slots[id(var)] = len(tape.values)
        tape.values.append(0.0)
        tape.variable_slots.append(slot)
        self.variables.append(var)
        return slot

    def _content(self, named: Any) -> Any:
        (content,) = named.args
        if content is None:
            raise ModelError(f"Expression '{named.name}' has no value")
        self.named.append((named, content))
        return content
