"""States disjunctions, logical constraints and piecewise linear functions by binaries and rows.

Pyomo's own transformations do that, on a copy of the model. What they add is then written in the user's
own Vars and Params, so that the rest of the solver never sees the copy.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyomo.common.errors import MouseTrap
from pyomo.core.base import (
    Block,
    BooleanVar,
    Constraint,
    LogicalConstraint,
    Param,
    TransformationFactory,
    Var,
)
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from ..expressions.terms.nodes import VARIABLE, kind_of
from ..nlp.errors import ModelError
from ..nlp.words import listing
from .components import TABLE, Components, find_components, is_ordered_set
from .integers import implied_bounds
from .lifting import AddedVar, Restated
from .trees import nodes_below

WITHIN = {"descend_into": (Block, Disjunct)}
# Each of these becomes rows and disjunctions, which the big M then restates with the user's own.
TRANSFORMATIONS = {
    TABLE: "contrib.piecewise.inner_repn_gdp",
    "LogicalConstraint": "contrib.logical_to_disjunctive",
}
REFUSALS = GDP_Error, MouseTrap, ValueError, RuntimeError, ArithmeticError


def without_disjunctions(model: Any, found: Components) -> Components:
    """Return the components with all choices restated, but for the special ordered sets."""
    if model.is_indexed():
        raise ModelError(
            f"'{found.choices[0].name}' cannot be solved as a part of the indexed Block "
            f"'{model.name}'. Solve the Block that holds it, or one of its members."
        )
    copy = _Copy(model, found)
    restated = find_components(copy.model, allows_choices=True)
    for item in restated.choices:
        if not is_ordered_set(item):
            raise ModelError(
                f"{item.ctype.__name__} '{copy.owner_of(item).name}' is active, but in no active "
                "Disjunction. Put it into one, or deactivate it."
            )
    objective = found.objective
    if copy.has_tables and restated.objective is not None and hasattr(objective, "ctype"):
        objective = Restated(objective, None, copy.translated(restated.objective.expr), None)
    rows = [copy.row(row) for row in restated.constraints if hasattr(row, "ctype")]
    return replace(
        found,
        objective=objective,
        constraints=rows + [row for box in found.grey_boxes for row in box.rows],
        choices=list(filter(is_ordered_set, found.choices)),
        is_restated=True,
        booleans=copy.booleans,
        copy=copy.model,
    )


class _Copy:
    """A transformed copy of a model, which knows what each of its parts stands for."""

    def __init__(self, model: Any, found: Components) -> None:
        self.model, self._first = model.clone(), found.choices[0]
        # The user's components go by the ids of their twins, and of the blocks that restate them.
        pairs = list(zip(_members(self.model), _members(model), strict=True))
        self._own = {id(twin): item for twin, item in pairs}
        self._owners: dict[int, Any] = {}
        parts = self.model.component_objects(active=True, **WITHIN)
        parts = [part for part in parts if part.ctype.__name__ in TRANSFORMATIONS]
        parts = [part for part in parts if any(member.active for member in part.values())]
        self.has_tables = any(part.ctype.__name__ == TABLE for part in parts)
        if not self.has_tables:
            _complete_bounds(pairs, implied_bounds(found))
        try:
            self._transform(parts, model)
        except REFUSALS as error:
            raise ModelError(self._refusal(" ".join(str(error).split()))) from error
        self.booleans = self._add_variables()
        self._visitor = ExpressionReplacementVisitor(self._own, remove_named_expressions=True)

    def _transform(self, parts: list[Any], model: Any) -> None:
        for part in parts:
            self._first = model.find_component(part.getname(True, relative_to=self.model))
            TransformationFactory(TRANSFORMATIONS[part.ctype.__name__]).apply_to(
                self.model, targets=[part]
            )
            *_, added = part.parent_block().component_objects(Block, descend_into=False)
            self._owners[id(added)] = self._first
        # A disjunct that is decided needs no M, and so no bounds.
        certain = {}
        self._first = next(model.component_data_objects(Disjunction, True, **WITHIN), self._first)
        for disjunct in list(self.model.component_data_objects(Disjunct, active=True, **WITHIN)):
            if _is_fixed_at(False, disjunct):
                disjunct.deactivate()
            elif all(_is_fixed_at(True, b) for b in _ancestors(disjunct) if b.ctype is Disjunct):
                certain.update(
                    dict.fromkeys(disjunct.component_data_objects(Constraint, True), 0.0)
                )
        self._big_m = TransformationFactory("gdp.bigm")
        self._big_m.apply_to(self.model, bigM=certain, assume_fixed_vars_permanent=True)
        for disjunction in self.model.component_data_objects(Disjunction, **WITHIN):
            self._owners[id(disjunction.algebraic_constraint)] = self.owner_of(disjunction)

    def _refusal(self, said: str) -> str:
        """Return an error of Pyomo's in our own words, if it is about a missing big M."""
        if not (named := re.search(r"Cannot estimate M.*constraint '(.*)'\)", said)):
            return f"'{self._first.name}' cannot be restated with binaries: {said}"
        rows = self.model.component_data_objects(Constraint, **WITHIN)
        row = next(row for row in rows if row.name == named[1])
        nodes = [node for node in nodes_below([row.body]) if kind_of(node) is VARIABLE]
        loose = [
            self._own[id(v)]
            for v in nodes
            if id(v) in self._own and not v.fixed and None in v.bounds
        ]
        remedy = f"Give {listing(loose)} both bounds" if loose else "Narrow the bounds of its Vars"
        owner = self.owner_of(row)
        return (
            f"{owner.ctype.__name__} '{owner.name}' can be switched off, but it has no finite range "
            f"from which to find a big M. {remedy}, or give M in a Suffix named BigM."
        )

    def _add_variables(self) -> list[tuple[Any, Any]]:
        """Give each new Var a helper, and return the user's BooleanVars with their binaries."""
        twins = self.model.component_data_objects(BooleanVar, **WITHIN)
        pairs: list[tuple[Any, Any]] = [
            (self._own.get(id(twin)), twin.get_associated_binary()) for twin in twins
        ]
        pairs = [(own, binary) for own, binary in pairs if own is not None and binary is not None]
        self._owners.update({id(binary): own for own, binary in pairs})
        for var in self.model.component_data_objects(Var, **WITHIN):
            if id(var) not in self._own:
                self._own[id(var)] = added = AddedVar(self.owner_of(var), var.domain, var.bounds)
                added.set_value(var.value, skip_validation=True)
                added.fixed = var.fixed
        for own, binary in pairs:
            if isinstance(added := self._own[id(binary)], AddedVar) and own.value is not None:
                added.set_value(int(own.value))
        return [(own, self._own[id(binary)]) for own, binary in pairs if not own.fixed]

    def owner_of(self, part: Any) -> Any:
        """Return the user's component that a part of the copy is, or that it helps to restate."""
        if id(part) in self._own:
            return self._own[id(part)]
        for item in _ancestors(part):
            if id(item) in self._owners:
                return self._owners[id(item)]
        with contextlib.suppress(GDP_Error, AttributeError):
            return self.owner_of(self._big_m.get_src_constraint(part))
        return self._first

    def translated(self, expression: Any) -> Any:
        return None if expression is None else self._visitor.walk_expression(expression)

    def row(self, twin: Any) -> Any:
        """Return the user's own constraint if it is sure to be unchanged, and else a restated one."""
        if id(twin) in self._own and not self.has_tables:
            return self._own[id(twin)]
        return Restated(
            self.owner_of(twin), *map(self.translated, (twin.lower, twin.body, twin.upper))
        )


def _members(model: Any) -> Iterator[Any]:
    """Yield what the rows and the results may refer to, in an order that a copy shares."""
    for ctype in Var, BooleanVar, Constraint, Disjunct, Disjunction, LogicalConstraint:
        yield from model.component_data_objects(ctype, **WITHIN)
    for param in model.component_objects(Param, **WITHIN):
        yield from param.sparse_values() if param.mutable else ()


def _complete_bounds(pairs: list[tuple[Any, Any]], implied: dict[int, tuple[float, float]]) -> None:
    """Give the twins the bounds that the user has only written as constraints."""
    for twin, var in pairs:
        if id(var) in implied and None in var.bounds:
            twin.bounds = implied[id(var)]


def _ancestors(part: Any) -> Iterator[Any]:
    """Yield the part, and then each block around it."""
    while part is not None:
        yield part
        part = part.parent_block()


def _is_fixed_at(value: bool, disjunct: Any) -> bool:
    return bool(disjunct.indicator_var.fixed and disjunct.indicator_var.value == value)
