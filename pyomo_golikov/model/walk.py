"""One pass over Pyomo expression trees, without recursion, that writes a `Tape`.

Constant factors are pushed through sums, and what is left is cut into small terms. Each cut is an
intermediate row that is walked once however often it is used, which keeps the cost linear.
Every number is made a float first, since NumPy's narrow types would pass their width on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core.expr.numeric_expr import MonomialTermExpression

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
from ..derivatives.tape import INPUT, LITERAL, PARAMETER, POWERS, SMOOTH, SUMS, Tape
from ..errors import ModelError

LARGEST_SHAPE = 28  # tokens; Pyomo's second derivatives grow with about the square of this
TICK_EVERY = 2048  # terms and rows between two looks at the clock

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
        self._pending: list[tuple[int, Weighted]] = []
        self._output = 0
        self._data_token = INPUT if data_as_inputs else PARAMETER
        self._tick, self._until_tick = tick, TICK_EVERY
        try:
            for self._output, parts in enumerate(outputs):
                self._row(self._output, parts)
                while self._pending:
                    self._row(*self._pending.pop())
        except ModelError as error:
            raise ModelError(f"In {label(self._output)}: {error}.") from None
        del self._slots, self._expanded, self._tick

    def _row(self, row: int, stack: Weighted) -> None:
        """Add the weighted expressions on `stack` to `row`."""
        kinds, slots, expanded = KINDS, self._slots, self._expanded
        linear, pop, push = self.tape.linear, stack.pop, stack.append
        constant = 0.0
        self._until_tick -= 1
        if self._until_tick < 0:
            self._look_at_clock()
        while stack:
            weight, node = pop()
            try:
                kind = kinds[node.__class__]
            except KeyError:
                kind = kind_of(node)
            if kind is VARIABLE:
                linear += (row, slots.get(id(node)) or self._variable(node), weight)
            elif kind is PRODUCT:
                left, right = node.args
                if (kinds.get(left.__class__) or kind_of(left)) is NUMBER:
                    slot = slots.get(id(right))
                    if slot:
                        linear += (row, slot, weight * float(left))
                    else:
                        push((weight * float(left), right))
                elif (kinds.get(right.__class__) or kind_of(right)) is NUMBER:
                    push((weight * float(right), left))
                else:
                    self._term(row, weight, node)
            elif kind is SUM or kind is NAMED:
                key = id(node)
                if key in expanded:  # shared: expanding it again could take exponential time
                    linear += (row, self._slot(node, kind), weight)
                    continue
                expanded.add(key)
                if kind is NAMED:
                    push((weight, self._content(node)))
                    continue
                args, done = node.args, 0
                count = len(args)
                while done < count:  # most terms are a number times a Var, and need no stack
                    arg = args[done]
                    if arg.__class__ is MonomialTermExpression:
                        factor, arg = arg.args
                        if factor.__class__ is not float and factor.__class__ is not int:
                            break
                        factor *= weight
                    elif kinds.get(arg.__class__) is VARIABLE:
                        factor = weight
                    else:
                        break
                    linear += (row, slots.get(id(arg)) or self._variable(arg), factor)
                    done += 1
                while done < count:
                    count -= 1
                    push((weight, args[count]))
            elif kind is NUMBER:
                constant += weight * float(node)
            elif kind is NEGATION:
                push((-weight, node.args[0]))
            elif kind is DATA:
                linear += (row, self._slot(node, kind), weight)
            elif kind is DIVISION and kind_of(node.args[1]) is NUMBER and node.args[1]:
                push((weight / float(node.args[1]), node.args[0]))
            elif id(node) in self._stand_ins:
                stack += [(weight * factor, part) for factor, part in self._stand_ins[id(node)]]
            elif kind is EXTERNAL:
                call = ExternalCall.of(node)
                self._special(row, weight, call, call.numeric(node.args))
            elif kind is SPECIAL or (kind is FUNCTION and node.getname() not in SMOOTH):
                self._special(row, weight, special_name(node), node.args)
            else:
                self._term(row, weight, node)
        self.tape.values[row] = constant

    def _term(self, row: int, weight: float, node: Any) -> None:
        """Add `weight * node` to `row` as one instance of a shape."""
        kinds, slots, stand_ins = KINDS, self._slots, self._stand_ins
        shape: list[Any] = []
        leaves: list[float] = []
        inputs: dict[int, int] = {}  # slot -> its number among the leaves
        stack = [node]
        token, pop, push = shape.append, stack.pop, stack.append
        size = 1  # of the shape, with the nodes on the stack
        while stack:
            node = pop()
            try:
                kind = kinds[node.__class__]
            except KeyError:
                kind = kind_of(node)
            if kind is VARIABLE:
                slot = slots.get(id(node)) or self._variable(node)
            elif kind is NUMBER:
                token(LITERAL)
                leaves.append(float(node))
                continue
            else:
                if size > LARGEST_SHAPE or (stand_ins and id(node) in stand_ins):
                    pass
                elif kind is PRODUCT or kind is DIVISION:
                    token(kind)
                    left, right = node.args
                    push(right)
                    push(left)
                    size += 2
                    continue
                elif kind is SUM:
                    count = node.nargs()
                    if count in SUMS:
                        token(SUMS[count])
                        stack += node.args[::-1]
                        size += count
                        continue
                elif kind is POWER:
                    base, exponent = node.args
                    plain = (kinds.get(exponent.__class__) or kind_of(exponent)) is NUMBER
                    if plain and exponent in POWERS:
                        token(POWERS[exponent])
                    else:
                        token(kind)
                        push(exponent)
                        size += 1
                    push(base)
                    size += 1
                    continue
                elif kind is NEGATION or (kind is FUNCTION and node.getname() in SMOOTH):
                    token(kind if kind is NEGATION else node.getname())
                    push(node.args[0])
                    size += 1
                    continue
                slot = slots.get(id(node)) or self._slot(node, kind)
            if slot in inputs:
                token(inputs[slot])
            else:
                inputs[slot] = len(leaves)
                token(self._data_token if kind is DATA else INPUT)
                leaves.append(slot)
        terms = self.tape.terms[tuple(shape)]
        terms += (row, weight)
        terms += leaves
        self._until_tick -= 1
        if self._until_tick < 0:
            self._look_at_clock()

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
            self._pending.append((slot, [(1.0, part) for part in reversed(parts)]))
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
        content = named.expr
        if content is None:
            raise ModelError(f"Expression '{named.name}' has no value")
        self.named.append((named, content))
        return content

    def _look_at_clock(self) -> None:
        self._until_tick = TICK_EVERY
        self._tick()
