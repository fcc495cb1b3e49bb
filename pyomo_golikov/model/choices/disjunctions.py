"""Reads a model through its disjunctions, and restates each choice that it meets on the way.

The model is only read. As in Pyomo's own transformations, a disjunction within a disjunct that is not
chosen is idle: its rows need not hold, and its indicators are free.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.core.base import Block
from pyomo.core.expr.numeric_expr import SumExpression

from ...nlp.errors import ModelError
from ...nlp.problem import Tick
from ..reading.components import TABLE, Components, find_components
from ..reading.rows import as_one_body
from .conditions import EVERYWHERE, RestatedRows, Scope
from .logic import Logic
from .ordered_sets import add_ordered_set, sets_of
from .tables import Tables


def without_choices(found: Components, earlier: Components | None, tick: Tick) -> Components:
    """Return the components with each choice restated by binaries, and by rows that may have conditions."""
    reader = _Reader(earlier, tick)
    reader.read(found)
    rows, objective = reader.rows, found.objective
    if reader.tables and objective is not None and hasattr(objective, "ctype"):
        body = reader.tables.replaced_in(objective.expr, EVERYWHERE)
        objective = (
            objective if body is objective.expr else rows.restated(objective, None, body, None)
        )
    grey_rows = [row for box in found.grey_boxes for row in box.rows]  # They must stay the last.
    return replace(
        found,
        objective=objective,
        constraints=rows.rows + grey_rows,
        suffixes=[suffix for part, _ in reader.parts for suffix in part.suffixes],
        choices=[],
        is_restated=bool(rows.added),
        binaries=reader.logic.binaries,
        rules=reader.rules,
        conditions=rows.conditions,
        added=rows.added,
        atoms=reader.logic.atoms,
    )


class _Reader:
    def __init__(self, earlier: Components | None, tick: Tick) -> None:
        self.rows, self._tick = RestatedRows(earlier), tick
        self.rules: list[tuple[Any, tuple[Any, ...]]] = []  # See `Components`.
        self.logic = Logic(self.rows)
        self.tables: Tables | None = None
        self.parts: list[tuple[Components, Scope]] = []
        self._placed: set[int] = set()  # These are the ids of the disjuncts of some disjunction.

    def read(self, found: Components) -> None:
        self.parts.append((found, EVERYWHERE))
        for part, scope in self.parts:  # The list grows as it is read.
            self._read_choices(part, scope)
        for part, scope in self.parts:
            self._tick()
            for item in _of_kind(part, "Disjunct"):
                if id(item) not in self._placed:
                    raise ModelError(
                        f"Disjunct '{item.name}' is active, but in no active Disjunction. Put it "
                        "into one, or deactivate it."
                    )
            for row in part.constraints:
                if hasattr(row, "ctype"):  # The rows of a grey box are no components.
                    self._add_constraint(row, scope)
            for boolean in part.booleans:
                self.logic.declare(boolean)

    def _read_choices(self, part: Components, scope: Scope) -> None:
        if _of_kind(part, TABLE):
            self.tables = self.tables or Tables(self.rows)
        for disjunction in _of_kind(part, "Disjunction"):
            self._tick()
            self._add_disjunction(disjunction, scope)
            self.rules.append((disjunction, scope.disjuncts))
        for rule in _of_kind(part, "LogicalConstraint"):
            self._tick()
            self.logic.require(rule, scope)
            self.rules.append((rule, scope.disjuncts))
        for ordered in sets_of(part):
            add_ordered_set(self.rows, ordered, scope)
            self.rules.append((ordered, scope.disjuncts))

    def _add_disjunction(self, disjunction: Any, scope: Scope) -> None:
        chosen = SumExpression([one.binary_indicator_var for one in disjunction.disjuncts])
        self.rows.add(disjunction, 1, chosen, 1 if disjunction.xor else None, scope)
        for disjunct in disjunction.disjuncts:
            self._placed.add(id(disjunct))
            binary = disjunct.binary_indicator_var
            if binary.fixed and binary.value == 0:
                within = Block, disjunct.ctype
                for inner in disjunct.component_data_objects(
                    disjunction.ctype, None, False, within
                ):
                    self._placed.update(map(id, inner.disjuncts))
            elif any(disjunct is outer for outer in scope.disjuncts):
                raise ModelError(f"Disjunct '{disjunct.name}' is a part of itself.")
            else:
                self.parts.append((_content_of(disjunct), scope.inside(disjunct)))

    def _add_constraint(self, row: Any, scope: Scope) -> None:
        if self.tables:
            lower, written, upper = as_one_body(row)
            if (body := self.tables.replaced_in(written, scope)) is not written:
                self.rows.add(row, lower, body, upper, scope)
                self.rules.append((row, scope.disjuncts))
                return
        self.rows.keep(row, scope)
        self.rules += [(row, scope.disjuncts)] * bool(scope.condition)


def _of_kind(part: Components, kind: str) -> list[Any]:
    return [item for item in part.choices if hasattr(item, "ctype") and item.ctype.__name__ == kind]


def _content_of(disjunct: Any) -> Components:
    if not disjunct.active:
        raise ModelError(
            f"Disjunct '{disjunct.name}' is deactivated, but its indicator_var is not fixed at False. "
            "Activate it, or fix that."
        )
    found = find_components(disjunct, allows_choices=True)
    boxes = [box.block for box in found.grey_boxes]
    for item in [found.objective, *found.complementarities, *boxes]:
        if item is not None:
            raise ModelError(
                f"'{item.name}' cannot be solved inside Disjunct '{disjunct.name}'. Move it out of "
                "the disjunct, or deactivate it."
            )
    return found
