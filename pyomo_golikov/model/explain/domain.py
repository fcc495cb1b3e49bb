"""Finds the operation that is undefined at a point, and moves the point into its domain."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...expressions.graphs.folding import functions_of
from ...expressions.terms.external import Call
from ...graph.graph import Scaled
from ...graph.intervals import EVERYTHING, POSITIVE
from ...graph.kinds import Operation, UnaryFunction
from ...graph.operations import BRANCH
from ...graph.passes.text import as_text
from ...linalg.vectors import Indices, Vector, accumulate
from ...nlp.errors import EvaluationError
from ...nlp.functions import Evaluation
from ...nlp.problem import Problem, Tick
from ..compiled import CompiledModel

ROUNDS = 60
INSET = 0.5  # An argument is aimed this far inside a half line. The margin shrinks if that fails.
NUDGE = 0.1  # This is the first random move, where the graph does not say which way to go.
# These are shares of the start, and of the way to a bound.
SHRINKS, NEARLY = (
    (0.0, 0.1, 1e-3),
    0.999,
)
MODERATE = -30.0, 30.0  # The argument of a function that overflows is brought into this range.
MOST_VALUES = 6


class Fault(NamedTuple):
    """A node in `row` that has no value, or no derivative, although its operands do."""

    row: int
    node: int
    has_value: bool


class Inspection:
    """The value and the gradient of every node below some rows, as they are written."""

    def __init__(self, compiled: CompiledModel, problem: Problem, rows: Sequence[int]) -> None:
        self._compiled, self.rows, structure = compiled, rows, compiled.structure
        self.graph = graph = structure.written(np.array(rows, np.intp))
        nodes = Scaled.of(np.arange(graph.size)).times(1.0 * graph.reached(graph.outputs.nodes))
        self._functions = functions_of(graph.part(nodes), structure.values, structure.places)
        self._movable = problem.lower < problem.upper

    def look(self, x: Vector) -> None:
        at_x, rows, columns = (
            self._functions.at(x),
            self._functions.jacobian_rows,
            self._functions.jacobian_columns,
        )
        self.values, slopes = (
            at_x.values,
            np.where(self._movable[columns], at_x.strict_jacobian(), 0.0),
        )
        self._is_smooth = np.isfinite(self.values + accumulate(rows, slopes, len(self.values)))
        self.gradients = sp.csr_array((slopes, (rows, columns)), (len(self.values), len(x)))

    def parts(self, node: int) -> tuple[Operation, Scaled, Vector]:
        """Return the node's operation, its operands, and their values."""
        graph = self.graph
        operands = graph.operands(np.array([node])).terms
        return (
            graph.operations[graph.codes[node]],
            operands,
            operands.weights * self.values[operands.nodes],
        )

    def faults(self) -> Iterator[Fault]:
        roots = zip(self.rows, self.graph.outputs.nodes.tolist(), strict=True)
        seen, stack = set(), [(row, node) for row, node in roots if not self._is_smooth[node]][::-1]
        while stack:
            row, node = stack.pop()
            if node in seen:
                continue
            seen.add(node)
            has_value, (operation, (args, _), values) = (
                math.isfinite(self.values[node]),
                self.parts(node),
            )
            args = args[[0, 1 if values[0] else 2]] if operation is BRANCH else args
            below = args[~(self._is_smooth[args] if has_value else np.isfinite(self.values[args]))]
            stack += [(row, arg) for arg in below[::-1].tolist()]
            if not len(below):
                yield Fault(row, node, has_value)

    def text(self, node: int) -> str:
        leaves = self._compiled.leaves
        return as_text(self.graph, node, lambda leaf: str(leaves[leaf]))

    def error(self, fault: Fault) -> EvaluationError:
        compiled, graph, text = self._compiled, self.graph, self.text(fault.node)
        places = np.flatnonzero(graph.reached(np.array([fault.node]))[graph.leaves]).tolist()
        items, found = compiled.leaves, self.values[graph.leaves].tolist()
        places.sort(key=lambda k: text.find(str(items[k])))
        values = {str(items[k]): found[k] for k in places}
        given = [
            f"{items[k]} = {found[k]:g}" + " (fixed)" * getattr(items[k], "fixed", False)
            for k in places[:MOST_VALUES]
        ]
        lacks = "has no finite derivative" if fault.has_value else "is undefined"
        message = f"Cannot evaluate {compiled.label(fault.row)}: {text} {lacks}"
        message += f" at {', '.join(given)}." if given else "."
        operation, _, arguments = self.parts(fault.node)
        if isinstance(operation, Call):
            try:
                operation.call.value(arguments)
            except Exception as raised:
                message += f" The function raised {type(raised).__name__}: {raised}"
        return EvaluationError(message, compiled.rows[fault.row], text, values)


def undefined_rows(problem: Problem, at_x: Evaluation) -> list[int]:
    functions = problem.functions
    movable = (problem.lower < problem.upper)[functions.jacobian_columns]
    slopes = np.where(movable, at_x.strict_jacobian(), 0.0)
    total = at_x.values + accumulate(functions.jacobian_rows, slopes, len(at_x.values))
    return np.flatnonzero(~np.isfinite(total[: problem.own_rows])).tolist()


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
    """Return a point near `start` and within the bounds where all is defined, or raise an error.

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
    node: int,
    x: Vector,
    problem: Problem,
    attempt: int,
    random: np.random.Generator,
) -> tuple[Indices, Vector]:
    """Return a move of some variables that should bring the operand of `node` into its domain."""
    operation, operands, values = probe.parts(node)
    ends, _, has_pole, place = operation.domain(*zip(values, values, strict=True))
    domain = POSITIVE if has_pole else tuple(map(float, ends))
    if domain == EVERYTHING and isinstance(operation, UnaryFunction):
        domain = MODERATE
    # Where the operand lies well inside the domain, the fault is an overflow, with no known cure.
    is_known = domain != EVERYTHING and not domain[0] + INSET < values[place] < domain[1] - INSET
    gradient = (
        operands.weights[place] * probe.gradients[[operands.nodes[place]]]
        if is_known
        else probe.gradients[[node]]
    )
    columns, slopes = gradient.indices, gradient.data
    movable = (problem.lower < problem.upper)[columns]
    columns, slopes = columns[movable], slopes[movable]
    units = problem.units[columns]
    if is_known and slopes.any() and np.isfinite(slopes).all():
        # Margins that differ from one operation to the next keep x - y off 0 when both move.
        margin = INSET * 0.7**attempt * (random.uniform(1, 1.5) if attempt else 1)
        change = np.clip(values[place], domain[0] + margin, domain[1] - margin) - values[place]
        down, up = (side[columns] for side in _room(problem, x))
        reach = np.minimum(
            np.where(slopes * change > 0, up, -down), np.maximum(units, np.abs(x[columns]))
        )
        return columns, change * slopes * reach / (slopes @ (slopes * reach) or 1.0)
    # Zero is the usual cause and positive values the usual cure, so the first moves go upwards.
    size = NUDGE * 1.5**attempt * np.maximum(units, np.abs(x[columns]) * (attempt < 10))
    return columns, size * random.uniform(1 if attempt < 8 else -2, 2, len(columns))
