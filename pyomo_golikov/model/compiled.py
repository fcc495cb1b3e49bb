"""A Pyomo model, walked once, that yields a `Problem` for its current data."""

from __future__ import annotations

import copy
import itertools
import operator
from dataclasses import replace
from typing import Any

import numpy as np

from ..expressions.derivatives.chain import LARGEST_BLOCK, TooDense
from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.derivatives.parts import tape_of_rows
from ..expressions.derivatives.shared import program_of
from ..expressions.graphs.structure import GraphStructure
from ..expressions.terms.nodes import VARIABLE, kind_of
from ..expressions.terms.tape import Tape
from ..expressions.walk.walk import Walk
from ..graph.kinds import Branch, Extreme
from ..graph.operations import OPERATIONS, is_limited
from ..linalg.vectors import Mask, Vector
from ..nlp.context import Workspace
from ..nlp.errors import EvaluationError, ModelError
from ..nlp.functions import Functions
from ..nlp.problem import Problem, Tick
from .helpers import HelperRow, HelperVar, owner_of
from .reading.complementarity import Complement
from .reading.components import Components
from .reading.data import number, undefined_data
from .reading.grey_box import WithGreyBoxes
from .reading.rows import RowBounds, Sides, expressions_of, sides_of
from .reading.trees import nodes_below
from .reading.variables import among, read_variables

LEAST_PART = 0.5  # A smaller share of the rows is walked, since a part costs as much as its whole.


class CompiledModel:
    """Row 0 is the objective, and row i + 1 is constraint i. Columns are the free Vars.

    Helpers follow the `own_rows` and `own_columns`: those of a lifting, then those of long sums.
    """

    def __init__(
        self, components: Components, tick: Tick = lambda: None, split_sums: bool = True
    ) -> None:
        self.components, self.split_sums = components, split_sums
        self.rows: list[Any] = [components.objective, *components.constraints]
        self.own_rows, self.is_lifted = len(self.rows), False
        self._expressions = self._current_expressions()
        lower, outputs, upper = zip(*self.sides(), strict=True)
        self._row_bounds = RowBounds(lower, upper)
        outputs[0].extend((1.0, box.mention) for box in components.grey_boxes)
        # A Var that is only in a complementarity is a column all the same.
        conditions = Complement.all_of(components.complementarities)
        nodes = nodes_below([side for one in conditions for side in one.sides if side is not None])
        outputs[0].extend((0.0, node) for node in nodes if kind_of(node) is VARIABLE)
        walk = Walk(outputs, self.label, tick)
        self.all_variables, self.data, self._named = walk.variables, walk.data, walk.named
        # This is the sense where only the prices of a lifting make an objective.
        self._paying = 0.0
        self._whole: CompiledModel | None = None  # It has been walked, if this is a part of it.
        self._load(walk.tape, tick)

    def _load(self, tape: Tape, tick: Tick) -> None:
        tick()
        self.program = program_of(tape)
        tick()
        tokens = set(itertools.chain.from_iterable(self.program.shapes))
        self.operations = {OPERATIONS[token] for token in tokens & OPERATIONS.keys()}
        self._has_infinite_number = bool(np.isinf(self.program.slots).any())
        self.variables: list[Any] = []  # These are the free ones.
        self._fixed: Mask | None = None
        self.workspace = Workspace()

    def with_helpers(
        self,
        tape: Tape,
        helpers: list[Any],
        data: list[Any],
        rows: list[HelperRow],
        sense: float,
        tick: Tick,
    ) -> CompiledModel:
        """Return a lifted form of this model, whose tape has these further variables and rows."""
        other = copy.copy(self)
        other.rows, other.all_variables = (
            self.rows[: self.own_rows] + rows,
            self.all_variables + helpers,
        )
        other._row_bounds = self._row_bounds.with_rows([row.lower for row in rows])
        other.data, other.is_lifted, other._paying = data, True, sense
        other._load(tape, tick)
        return other

    def part(self, components: Components, tick: Tick) -> CompiledModel | None:
        """Return the model of `components` without a walk, if they are most of the walked rows."""
        whole, rows = self._whole or self, [components.objective, *components.constraints]
        is_plain = not any(
            own.grey_boxes or own.complementarities for own in (whole.components, components)
        )
        if not (is_plain and rows[0] is whole.rows[0] and len(rows) >= LEAST_PART * whole.own_rows):
            return None
        place = dict(zip(map(id, whole.rows), range(whole.own_rows), strict=False))
        kept = [place.get(id(row), -1) for row in rows]
        other = whole._with_rows(components, kept)
        return (
            other._cut_from(whole, kept, tick)
            if -1 not in kept and other.adopt(components)
            else None
        )

    def of_rows(self, kept: list[int]) -> CompiledModel:
        """Return the model of only these rows, which begin with the objective, and which always hold."""
        components = replace(
            self.components, constraints=[self.rows[k] for k in kept[1:]], conditions={}
        )
        if components.grey_boxes or components.complementarities:
            return CompiledModel(components, split_sums=self.split_sums)
        return self._with_rows(components, kept)._cut_from(self, kept, lambda: None)

    def _with_rows(self, components: Components, kept: list[int]) -> CompiledModel:
        other, rows = copy.copy(self), [components.objective, *components.constraints]
        other._whole, other.components, other.rows, other.own_rows = (
            self,
            components,
            rows,
            len(rows),
        )
        other._expressions = [self._expressions[row] for row in kept]
        return other

    def _cut_from(self, whole: CompiledModel, kept: list[int], tick: Tick) -> CompiledModel:
        tape, is_used = tape_of_rows(whole.program, np.array(kept))
        count = len(whole.all_variables)
        self.all_variables = list(itertools.compress(whole.all_variables, is_used[:count]))
        self.data = list(itertools.compress(whole.data, is_used[count:]))
        self._row_bounds = whole._row_bounds.of_rows(np.array(kept))
        self._load(tape, tick)
        return self

    @property
    def sense(self) -> float:
        objective = self.components.objective
        return self._paying if objective is None else float(int(objective.sense))

    @property
    def leaves(self) -> list[Any]:
        """The Vars and the data, in the order of the graph's leaves."""
        return self.all_variables + self.data

    @property
    def has_limits(self) -> Mask:
        """By side and row, whether the row can have a limit there."""
        return self._row_bounds.has_limits

    def label(self, row: int) -> str:
        owner = owner_of(self.rows[row])
        return f"{'objective' if owner is owner_of(self.rows[0]) else 'constraint'} '{owner.name}'"

    def row_of_slot(self, slot: int) -> int:
        """Return a row of the problem that uses this slot of the tape."""
        return int(self.program.users[slot])

    def adopt(self, components: Components) -> bool:
        """Take over `components` if they are the very expressions that were walked."""
        rows = [components.objective, *components.constraints]
        same = (
            len(rows) == self.own_rows
            and all(map(operator.is_, rows, self.rows))
            and all(map(operator.is_, self._current_expressions(), self._expressions))
            and all(named.args[0] is content for named, content in self._named)
        )
        if same:
            self.components = components
        return same

    def problem(self, faults: list[ModelError] | None = None) -> Problem:
        """Return the problem for the model's present values, bounds, Params and fixed Vars.

        Params without a usable value raise an error, or are put on `faults` if that is given.
        """
        data = read_variables(self.all_variables)
        self.discrete = data.discrete
        values = np.array([number(item) for item in self.data])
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
        incomplete = np.zeros(self.program.outputs, bool)
        if boxes := self.components.grey_boxes:
            x = np.clip(start, lower, upper)
            functions = WithGreyBoxes(self.functions, boxes, self.rows, self.variables, x)
            incomplete[np.concatenate([box.rows for box in functions.placed])] = True
        self.structure = GraphStructure(self.functions, incomplete, self.is_lifted)
        return Problem(
            functions,
            self.sense,
            start,
            lower,
            upper,
            padded(row_lower, 0.0),
            padded(row_upper, 0.0),
            limited_domain=any(map(is_limited, self.operations)),
            may_jump=any(operation.jumps for operation in self.operations),
            long_sums=sums,
            structure=self.structure,
        )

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
        if owners or len(self.rows) > program.outputs:
            self.rows = self.rows[: program.outputs] + [HelperRow(owner) for owner in owners]
        free = list(itertools.compress(self.all_variables, (~fixed).tolist()))
        self.own_columns = len(free) - (
            sum(type(v) is HelperVar for v in free) if self.is_lifted else 0
        )
        self.variables = free + [HelperVar(owner) for owner in owners]
        self.fixed_variables = list(itertools.compress(self.all_variables, fixed.tolist()))
        self._fixed, self.workspace.sizes = fixed, None

    def scaling_factors(self) -> dict[str, Any]:
        """Return the user's `scaling_factor`, by the fields of a `Problem` that take any."""
        factors = {}
        for field, items in ("row_factors", self.rows), ("column_factors", self.variables):
            if (given := self.suffix("scaling_factor", items)) is not None:
                for k in np.flatnonzero((given == 0) | np.isinf(given)):
                    raise ModelError(f"The scaling_factor of '{items[k].name}' is {given[k]}.")
                factors[field] = np.abs(given)
        return factors

    def suffix(self, name: str, items: list[Any]) -> Vector | None:
        """Return by item what the suffixes `name` export, or NaN. It is None if they export nothing."""
        given = {id(item): value for item, value in self.components.exported(name)}
        if not given:
            return None
        values = np.array([number(given.get(id(item), np.nan)) for item in items])
        return None if np.isnan(values).all() else values

    def _current_expressions(self) -> list[Any]:
        objective, *rows = self.rows[: self.own_rows]
        return [None if objective is None else objective.expr, *expressions_of(rows)]

    def sides(self) -> list[Sides]:
        """Return the limits and the body of each of the model's own rows."""
        objective = [] if self.rows[0] is None else [(1.0, self._expressions[0])]
        return [
            (None, objective, None),
            *map(sides_of, self.rows[1 : self.own_rows], self._expressions[1:]),
        ]

    def _undefined(self, item: Any, row: int) -> ModelError:
        return undefined_data(item, self.label(row), self.rows[row])

    def _excuse(
        self, values: Vector, lower: Vector, upper: Vector, faults: list[ModelError] | None
    ) -> None:
        """Free the rows that an infinite limit switches off, and report other unusable data.

        Where those may be in a branch not taken or a term switched off, they are left to the start.
        """
        with np.errstate(all="ignore"):
            constants = self.functions.find_constants()
        known = constants.outputs
        freed = np.isinf(known) & ((known == lower) | (known == upper))
        freed[0] = False
        lower[freed], upper[freed], constants.off.outputs = -np.inf, np.inf, np.flatnonzero(freed)
        branching = any(isinstance(operation, (Branch, Extreme)) for operation in self.operations)
        hidden = branching or len(constants.off.derivatives) or freed.any()
        for k in np.flatnonzero(~np.isfinite(values)):
            row = self.row_of_slot(int(self.program.data_slots[k]))
            error = self._undefined(self.data[k], row)
            if not (hidden and isinstance(error, EvaluationError)):
                _report(error, faults)


def _report(error: ModelError, faults: list[ModelError] | None) -> None:
    if faults is None:
        raise error
    faults.append(error)
