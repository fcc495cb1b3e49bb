"""Finds the operation that is undefined at a point, and moves the point into its domain."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.visitor import expression_to_string

from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.terms.external import ExternalCall
from ..expressions.terms.nodes import (
    DATA,
    DIVISION,
    EXTERNAL,
    FUNCTION,
    NUMBER,
    POWER,
    VARIABLE,
    kind_of,
)
from ..expressions.walk.walk import Walk
from ..linalg.vectors import Vector, accumulate
from ..nlp.errors import EvaluationError
from ..nlp.functions import Evaluation
from ..nlp.problem import Problem, Tick
from .compiled import CompiledModel
from .data import loaded_program
from .trees import children, nodes_below

ROUNDS = 60
MARGIN = 0.5  # an argument is aimed this far inside a half line; the margin shrinks if that fails
NUDGE = 0.1  # the first random move, where the tree does not say which way to go
SHRINKS, NEARLY = (0.0, 0.1, 1e-3), 0.999  # of the start, and of the way to a bound
LARGE_EXPONENT = 30.0  # an overflowing exp is brought down to this
LONGEST_TEXT, MOST_VALUES = 200, 6

_POSITIVE, _UNIT = (0.0, math.inf), (-1.0, 1.0)
_DOMAINS = {
    **dict.fromkeys(["log", "log10", "sqrt"], _POSITIVE),
    **dict.fromkeys(["asin", "acos", "atanh"], _UNIT),
    **dict.fromkeys(["sinh", "cosh"], (-LARGE_EXPONENT, LARGE_EXPONENT)),
    "acosh": (1.0, math.inf),
    "exp": (-math.inf, LARGE_EXPONENT),
}


@dataclass
class Fault:
    """An operation in `row` that has no value, or no derivative, although its arguments do."""

    row: int
    node: Any
    has_value: bool


class Inspection:
    """The value and gradient of every subexpression of some rows, without touching the model."""

    def __init__(self, compiled: CompiledModel, problem: Problem, rows: Sequence[int]) -> None:
        self._compiled = compiled
        sides = compiled.sides()
        self._roots = [(row, node) for row in rows for _, node in sides[row][1]]
        self.nodes = nodes_below([node for _, node in self._roots])
        self._place = {id(node): k for k, node in enumerate(self.nodes, 1)}
        walk = Walk([[], *([(1.0, node)] for node in self.nodes)], str)
        program = loaded_program(walk)
        column = {id(var): k for k, var in enumerate(compiled.variables)}
        free = np.array([id(var) in column for var in walk.variables], bool)
        self.columns = np.array([column[id(v)] for v in walk.variables if id(v) in column], np.intp)
        self._functions = TapeFunctions(program, program.variable_slots[free])
        self._movable = (problem.lower < problem.upper)[self.columns]

    def look(self, x: Vector) -> None:
        functions = self._functions
        at_x = functions.at(x[self.columns])
        self._values = at_x.values
        slopes = np.where(self._movable[functions.jacobian_columns], at_x.strict_jacobian(), 0.0)
        rows, columns = functions.jacobian_rows, self.columns[functions.jacobian_columns]
        self._smooth = np.isfinite(accumulate(rows, slopes, len(self._values)))
        self._gradients = sp.csr_array((slopes, (rows, columns)), (len(self._values), len(x)))

    def value(self, node: Any) -> float:
        return float(node if kind_of(node) is NUMBER else self._values[self._place[id(node)]])

    def gradient(self, node: Any) -> tuple[np.ndarray, Vector]:
        """The columns and entries."""
        k = self._place.get(id(node), 0)
        part = slice(*self._gradients.indptr[k : k + 2])
        return self._gradients.indices[part], self._gradients.data[part]

    def by_row(self) -> Iterator[tuple[int, Any]]:
        """Each node once, with a row that holds it."""
        seen: dict[int, Any] = {}
        for row, root in self._roots:
            yield from ((row, node) for node in nodes_below([root], seen))

    def faults(self) -> Iterator[Fault]:
        seen = set()
        stack = [(row, node) for row, node in reversed(self._roots) if not self._is_sound(node)]
        while stack:
            row, node = stack.pop()
            if id(node) in seen:
                continue
            seen.add(id(node))
            has_value, args = math.isfinite(self.value(node)), children(node)
            if args and isinstance(node, Expr_ifExpression):
                args = [args[0], args[1] if self.value(args[0]) else args[2]]
            below = [arg for arg in args if not self._is_sound(arg, has_value)]
            stack += [(row, arg) for arg in reversed(below)]
            if not below:
                yield Fault(row, node, has_value)

    def _is_sound(self, node: Any, with_gradient: bool = True) -> bool:
        smooth = not with_gradient or self._smooth[self._place.get(id(node), 0)]
        return bool(smooth) and math.isfinite(self.value(node))

    def error(self, fault: Fault) -> EvaluationError:
        compiled, below = self._compiled, nodes_below([fault.node])
        leaves = [node for node in below if kind_of(node) in (VARIABLE, DATA)]
        values = {str(leaf): self.value(leaf) for leaf in leaves}
        given = [
            f"{leaf} = {self.value(leaf):g}" + (" (fixed)" if getattr(leaf, "fixed", False) else "")
            for leaf in leaves[:MOST_VALUES]
        ]
        text = as_text(fault.node)
        lacks = "has no finite derivative" if fault.has_value else "is undefined"
        message = f"Cannot evaluate {compiled.label(fault.row)}: {text} {lacks}"
        message += f" at {', '.join(given)}." if given else "."
        if kind_of(fault.node) is EXTERNAL:
            arguments = np.array([self.value(arg) for arg in children(fault.node)])
            try:
                ExternalCall.of(fault.node).value(arguments)
            except Exception as raised:
                message += f" The function raised {type(raised).__name__}: {raised}"
        return EvaluationError(message, compiled.rows[fault.row], text, values)


def as_text(node: Any) -> str:
    """A short form of the expression. Shared parts can make the whole text exponentially long."""
    size, stack = 0, [node]
    while stack and size <= LONGEST_TEXT:
        size += 1
        stack += children(stack.pop())
    if stack:
        return f"{node.getname()}(a long expression)"
    text = expression_to_string(node)
    return text if len(text) <= LONGEST_TEXT else text[:LONGEST_TEXT] + "..."


def undefined_rows(problem: Problem, at_x: Evaluation) -> list[int]:
    functions = problem.functions
    movable = (problem.lower < problem.upper)[functions.jacobian_columns]
    slopes = np.where(movable, at_x.strict_jacobian(), 0.0)
    total = at_x.values + accumulate(functions.jacobian_rows, slopes, len(at_x.values))
    return np.flatnonzero(~np.isfinite(total)).tolist()


def errors_at(compiled: CompiledModel, problem: Problem, x: Vector) -> list[EvaluationError]:
    rows = undefined_rows(problem, problem.functions.at(x))
    if not rows:
        return []
    probe = Inspection(compiled, problem, rows)
    probe.look(x)
    errors = [probe.error(fault) for fault in probe.faults()]
    message = f"Cannot evaluate {compiled.label(rows[0])}: it holds a number that is not finite."
    return errors or [EvaluationError(message, compiled.rows[rows[0]])]


def into_domain(compiled: CompiledModel, problem: Problem, start: Vector, tick: Tick) -> Vector:
    """A point near `start` and inside the bounds where all is defined. Raises if none is found.

    Only variables under an undefined operation move. If that fails, plain points such as 0 are tried.
    """
    x, random = start.copy(), np.random.default_rng(0)
    usable, probed, probe = None, set(), None
    for attempt in range(ROUNDS):
        tick()
        at_x = problem.functions.at(x)
        rows = undefined_rows(problem, at_x)
        if not rows:
            return x
        if usable is None and np.isfinite(at_x.values.sum() + at_x.jacobian().sum()):
            usable = x.copy()  # if no move helps, a derivative is 0 * inf for good, and so 0
        if probe is None or not probed.issuperset(rows):
            probed.update(rows)
            probe = Inspection(compiled, problem, sorted(probed))
        probe.look(x)
        moves, votes = np.zeros((2, len(x)))
        for fault in probe.faults():
            columns, move = _remedy(probe, fault.node, x, problem, attempt, random)
            moves[columns] += move
            votes[columns] += move != 0
        if not votes.any() or (usable is not None and attempt > 3):
            break
        x += np.clip(moves / np.maximum(votes, 1), *_room(problem, x))
    if usable is not None:
        return usable
    for plain in [share * start for share in SHRINKS] + [problem.units]:
        x = start + np.clip(plain - start, *_room(problem, start, NEARLY))
        if not undefined_rows(problem, problem.functions.at(x)):
            return x
    error = errors_at(compiled, problem, start)[0]
    if attempt:
        error.args = (f"{error} No point was found within the bounds where all is defined.",)
    raise error


def _room(problem: Problem, x: Vector, share: float = 0.9) -> tuple[Vector, Vector]:
    return share * (problem.lower - x), share * (problem.upper - x)


def _remedy(
    probe: Inspection,
    node: Any,
    x: Vector,
    problem: Problem,
    attempt: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, Vector]:
    """A move of some variables that should bring the argument of `node` into its domain."""
    args, kind = children(node), kind_of(node)
    if kind is DIVISION:
        argument, domain = args[1], _POSITIVE
    elif kind is POWER and probe.value(args[0]) <= 0:
        argument, domain = args[0], _POSITIVE
    elif kind is FUNCTION and node.getname() in _DOMAINS:
        argument, domain = args[0], _DOMAINS[node.getname()]
    else:
        argument, domain = node, None
    columns, slopes = probe.gradient(argument)
    movable = (problem.lower < problem.upper)[columns]
    columns, slopes = columns[movable], slopes[movable]
    units = problem.units[columns]
    if domain and slopes.any() and np.isfinite(slopes).all():
        # Margins that differ from one operation to the next keep x - y off 0 when both move.
        margin = MARGIN * 0.7**attempt * (random.uniform(1, 1.5) if attempt else 1)
        value = probe.value(argument)
        change = np.clip(value, domain[0] + margin, domain[1] - margin) - value
        down, up = (side[columns] for side in _room(problem, x))
        reach = np.minimum(
            np.where(slopes * change > 0, up, -down), np.maximum(units, np.abs(x[columns]))
        )
        return columns, change * slopes * reach / (slopes @ (slopes * reach) or 1.0)
    # Zero is the usual cause and positive values the usual cure, so the first moves go upwards.
    size = NUDGE * 1.5**attempt * np.maximum(units, np.abs(x[columns]) * (attempt < 10))
    return columns, size * random.uniform(1 if attempt < 8 else -2, 2, len(columns))
