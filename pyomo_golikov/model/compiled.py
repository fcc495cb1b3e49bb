"""A Pyomo model, walked once, that yields a `Problem` for its current data."""

from __future__ import annotations

import copy
import dataclasses
import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..expressions.convexity.rows import Convexity
from ..expressions.derivatives.chain import LARGEST_BLOCK, TooDense
from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.derivatives.shared import program_of
from ..expressions.terms.nodes import VARIABLE, kind_of
from ..expressions.terms.rules import JUMPING
from ..expressions.terms.tape import LIMITED
from ..expressions.walk.walk import Walk
from ..expressions.walk.writer import Weighted
from ..linalg.vectors import Mask, Vector
from ..nlp.context import Workspace
from ..nlp.errors import EvaluationError, ModelError
from ..nlp.functions import ConvexRows, Functions
from ..nlp.problem import Problem, Squares, Tick
from .collector import no_garbage_collection
from .complementarity import Complement
from .components import Components
from .convexity.restated import WithRestatedParts
from .data import number, undefined_data
from .grey_box import WithGreyBoxes
from .lifting import HelperRow, HelperVar, Lifting, owner_of
from .rows import RowBounds, Sides, expressions_of, sides_of
from .squares import SumOfSquares
from .trees import nodes_below
from .variables import among, read_variables


class CompiledModel:
    """Row 0 is the objective, and row i + 1 is constraint i. Columns are the free Vars.

    Helpers follow the `own_rows` and `own_columns`: those of `lifting`, then those of long sums.
    """

    def __init__(
        self,
        components: Components,
        tick: Tick = lambda: None,
        split_sums: bool = True,
        lifting: Lifting | None = None,
    ) -> None:
        self.components, self.split_sums = components, split_sums
        self.lifting = lifting or Lifting()
        self.rows: list[Any] = [components.objective, *components.constraints]
        self.own_rows = len(self.rows)
        self._expressions = self._current_expressions()
        self.rows += self.lifting.rows
        lower, outputs, upper = zip(*self.sides(), strict=True)
        self._row_bounds = RowBounds(lower, upper)
        outputs[0].extend((1.0, box.mention) for box in components.grey_boxes)
        if not self.lifting:  # A Var that is only in a complementarity is a column all the same.
            conditions = Complement.all_of(components.complementarities)
            nodes = nodes_below([side for one in conditions for side in (one.body, one.other)])
            outputs[0].extend((0.0, node) for node in nodes if kind_of(node) is VARIABLE)
        self._walk = Walk(outputs, self.label, tick, stand_ins=self.lifting.stand_ins)
        tick()
        self.program = program_of(self._walk.tape)
        tick()
        self.shapes = self.program.shapes
        self._limited_domain = any(not LIMITED.isdisjoint(shape) for shape in self.shapes)
        self._may_jump = any(shape[0] in JUMPING for shape in self.shapes)
        self._has_infinite_number = bool(np.isinf(self.program.slots).any())
        del self._walk.tape
        self.all_variables = self._walk.variables
        self.variables: list[Any] = []  # the free ones
        self._fixed: Mask | None = None
        self.workspace = Workspace()

    def lifted(self, lifting: Lifting, tick: Tick) -> CompiledModel:
        """Its first columns are those of this one."""
        other = CompiledModel(self.components, tick, self.split_sums, lifting)
        place = {id(var): k for k, var in enumerate(self.all_variables)}
        keys = [place.get(id(v), len(place) + (type(v) is HelperVar)) for v in other.all_variables]
        order = np.argsort(keys, kind="stable")
        other.all_variables = [other.all_variables[k] for k in order.tolist()]
        other.program.variable_slots = other.program.variable_slots[order]
        return other

    @property
    def sense(self) -> float:
        objective = self.components.objective
        return float(bool(self.lifting.pairs) if objective is None else int(objective.sense))

    def label(self, row: int) -> str:
        owner = owner_of(self.rows[row])
        return f"{'objective' if owner is owner_of(self.rows[0]) else 'constraint'} '{owner.name}'"

    def row_of_slot(self, slot: int) -> int:
        """A row of the problem that uses this slot of the tape."""
        return self._walk.output_of(slot)

    def adopt(self, components: Components) -> bool:
        """Take over `components` if they are the very expressions that were walked."""
        rows = [components.objective, *components.constraints]
        same = (
            len(rows) == self.own_rows
            and all(map(operator.is_, rows, self.rows))
            and all(map(operator.is_, self._current_expressions(), self._expressions))
            and all(named.args[0] is content for named, content in self._walk.named)
        )
        if same:
            self.components = components
        return same

    def problem(self, faults: list[ModelError] | None = None) -> Problem:
        """The problem for the model's present values, bounds, Params and fixed Vars.

        Params without a usable value raise an error, or are put on `faults` if that is given.
        """
        data = read_variables(self.all_variables)
        self.discrete = data.discrete
        values = np.array([number(item) for item in self._walk.data])
        self.program = copy.copy(self.program)  # An earlier problem keeps its own data.
        slots = self.program.slots = self.program.slots.copy()
        self.program.seconds = 0.0
        slots[self.program.variable_slots] = data.values
        slots[self.program.data_slots] = values
        if self._fixed is None or not np.array_equal(data.fixed, self._fixed):
            self._index(data.fixed)
        pinned = np.where(data.lower == data.upper, data.lower, np.nan)
        integers = among(self.variables[: len(pinned)], data.discrete) if data.discrete else None
        self.functions: TapeFunctions = self.functions.on(self.program, pinned, integers)
        start = data.values[~data.fixed]
        sums = len(self.functions.long_sums)

        def padded(vector: Vector, value: float) -> Vector:
            return np.concatenate([vector, np.full(sums, value)]) if sums else vector

        start = padded(np.where(np.isfinite(start), start, 0.0), 0.0)
        lower, upper = padded(data.lower, -np.inf), padded(data.upper, np.inf)
        row_lower, row_upper = self._row_bounds.read(
            self.label, lambda bound, row: _report(self._undefined(bound, row), faults)
        )
        if self._has_infinite_number or not np.isfinite(values).all():
            self._excuse(values, row_lower, row_upper, faults)
        functions: Functions = self.functions
        if boxes := self.components.grey_boxes:
            x = np.clip(start, lower, upper)
            functions = WithGreyBoxes(self.functions, boxes, self.rows, self.variables, x)
        return Problem(
            functions,
            self.sense,
            start,
            lower,
            upper,
            padded(row_lower, 0.0),
            padded(row_upper, 0.0),
            limited_domain=self._limited_domain,
            may_jump=self._may_jump,
            long_sums=sums,
            convexity=None if boxes else functools.partial(self._convexity, self.functions),
            squares=None if boxes or self.lifting else self.squares,
        )

    def _convexity(self, functions: TapeFunctions, lower: Vector, upper: Vector) -> ConvexRows:
        plain = Convexity(functions, lower, upper)
        if all({"sqrt", "**", "/"}.isdisjoint(shape) for shape in self.shapes):
            return plain
        stand_ins = self.lifting.stand_ins
        return WithRestatedParts(plain, self.parts, stand_ins, self.variables, lower, upper)

    def parts(self, row: int) -> Weighted:
        """Return the body of a row, as expressions with their weights."""
        if row >= self.own_rows:
            return self.rows[row].parts
        if row:
            return sides_of(self.rows[row], self._expressions[row])[1]
        own = [] if self.rows[0] is None else [(1.0, self._expressions[0])]
        return own + self.lifting.penalty(self.sense)

    @no_garbage_collection()
    def squares(self, row: int, fewest: int, tick: Tick) -> Squares | None:
        """Return a row as a sum of at least `fewest` squares. Few models are ever asked for that."""
        if row not in self._squares:
            self._squares[row] = SumOfSquares.find(self.parts(row))
        found = self._squares[row]
        if not found or len(found.residuals) < fewest:
            return None
        return found.squares(self.variables, tick)

    def _index(self, fixed: Mask) -> None:
        program = self.program
        try:
            self.functions = TapeFunctions(program, program.variable_slots[~fixed], self.split_sums)
        except TooDense as error:
            raise ModelError(
                f"The {self.label(self.row_of_slot(error.args[0]))} has {error.args[1]:,} "
                f"derivatives through a long sum, and the limit is {LARGEST_BLOCK:,}."
                + ("" if self.split_sums else " With rewrite=True such a sum stays sparse.")
            ) from None
        sums = self.functions.long_sums.tolist()
        owners = [owner_of(self.rows[self.row_of_slot(slot)]) for slot in sums]
        self.rows = self.rows[: program.outputs] + [HelperRow(owner) for owner in owners]
        free = list(itertools.compress(self.all_variables, (~fixed).tolist()))
        self.own_columns = len(free) - (
            sum(type(v) is HelperVar for v in free) if self.lifting else 0
        )
        self.variables = free + [HelperVar(owner) for owner in owners]
        self.fixed_variables = list(itertools.compress(self.all_variables, fixed.tolist()))
        self._fixed = fixed
        self._squares: dict[int, SumOfSquares | None] = {}  # by row

    def values_of(self, nodes: Sequence[Any], x: Vector) -> Vector:
        """Of some subexpressions, without touching the model."""
        given = dict(zip(map(id, self.variables), x.tolist(), strict=True))
        return np.array([number(node, given) for node in nodes])

    def with_factors(self, problem: Problem) -> Problem:
        """The problem with the user's `scaling_factor`."""
        if not self.components.suffixes:
            return problem
        factors = []
        for items in (self.rows, self.variables):
            given = self.suffix("scaling_factor", items)
            if given is not None:
                for k in np.flatnonzero((given == 0) | np.isinf(given)):
                    raise ModelError(f"The scaling_factor of '{items[k].name}' is {given[k]}.")
            factors.append(None if given is None else np.abs(given))
        return dataclasses.replace(problem, row_factors=factors[0], column_factors=factors[1])

    def suffix(self, name: str, items: list[Any]) -> Vector | None:
        """By `items`, what the suffixes `name` export: NaN where nothing, None if nothing at all."""
        given = {id(item): value for item, value in self.components.exported(name)}
        if not given:
            return None
        values = np.array([number(given.get(id(item), np.nan)) for item in items])
        return None if np.isnan(values).all() else values

    def _current_expressions(self) -> list[Any]:
        objective, *rows = self.rows[: self.own_rows]
        return [None if objective is None else objective.expr, *expressions_of(rows)]

    def sides(self) -> list[Sides]:
        return [
            (None, self.parts(0), None),
            *map(sides_of, self.rows[1 : self.own_rows], self._expressions[1:]),
            *((row.lower, row.parts, row.upper) for row in self.rows[self.own_rows :]),
        ]

    def _undefined(self, item: Any, row: int) -> ModelError:
        return undefined_data(item, self.label(row), self.rows[row])

    def _excuse(
        self, values: Vector, lower: Vector, upper: Vector, faults: list[ModelError] | None
    ) -> None:
        """Frees the rows that an infinite limit switches off, and reports other unusable data.

        Where those may be in a branch not taken or a term switched off, they are left to the start.
        """
        with np.errstate(all="ignore"):
            constants = self.functions.find_constants()
        known = constants.outputs
        freed = np.isinf(known) & ((known == lower) | (known == upper))
        freed[0] = False
        lower[freed], upper[freed], constants.off.outputs = -np.inf, np.inf, np.flatnonzero(freed)
        branching = any(shape[0] in ("Expr_if", "max", "min") for shape in self.shapes)
        hidden = branching or len(constants.off.derivatives) or freed.any()
        for k in np.flatnonzero(~np.isfinite(values)):
            row = self.row_of_slot(int(self.program.data_slots[k]))
            error = self._undefined(self._walk.data[k], row)
            if not (hidden and isinstance(error, EvaluationError)):
                _report(error, faults)


def _report(error: ModelError, faults: list[ModelError] | None) -> None:
    if faults is None:
        raise error
    faults.append(error)
