"""Finds the active objective and constraints of a model, and refuses what cannot be solved."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core.base import Block, BooleanVar, Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.sos import ISOS
from pyomo.core.kernel.suffix import ISuffix

from ...nlp.errors import ModelError
from .grey_box import GreyBox, GreyObjective

_GREY_BOX = "ExternalGreyBoxBlock"
COMPLEMENTARITIES = "_golikov_complementarities"  # the attribute of the model of an NL file
TABLE = "PiecewiseLinearFunction"
_CHOICE = "Ipopt is for continuous models, so use the solver 'golikov'"
_DAE = "discretise it first, with 'dae.collocation' or 'dae.finite_difference'"
# By the name of the ctype, so that pyomo.gdp, pyomo.dae and the others need not be imported.
_CHOICES = "Disjunct", "Disjunction", "LogicalConstraint", "SOSConstraint", TABLE
_REMEDIES = {
    **dict.fromkeys(_CHOICES, _CHOICE),
    "Arc": "apply the transformation 'network.expand_arcs'",
    "DerivativeVar": _DAE,
    "Integral": _DAE,
}


Condition = tuple[tuple[Any, int], ...]  # Each of these binaries must have its value.


class Numbered(NamedTuple):
    """This stands for an ordered set that is only given by a number in the suffix `sosno`."""

    name: str = "sosno"
    level: int = 1


@dataclass
class Components:
    objective: Any | None
    constraints: list[Any]
    suffixes: list[Any]  # those of outer blocks first
    block: weakref.ref[Any]  # what is solved; a cache must not keep it alive
    grey_boxes: list[GreyBox]  # their rows are the last of the constraints
    complementarities: list[Any]
    # These are the disjunctions, logical constraints, tables and ordered sets that are yet to be
    # restated, and the BooleanVars that are declared beside them.
    choices: list[Any] = field(default_factory=list)
    booleans: list[Any] = field(default_factory=list)
    is_restated: bool = False  # Some rows and Vars are ours, and not the user's.
    binaries: list[tuple[Any, Any]] = field(default_factory=list)  # Each follows its BooleanVar.
    # Each component that was restated comes with the disjuncts that must be chosen for it to hold.
    rules: list[tuple[Any, tuple[Any, ...]]] = field(default_factory=list)
    conditions: dict[int, Condition] = field(default_factory=dict)  # They go by the id of a row.
    added: list[Any] = field(default_factory=list)  # These are the rows and Vars that are ours.
    # By id, a relation in a formula has a binary.
    atoms: dict[int, Any] = field(default_factory=dict)

    def is_outermost(self, suffix: Any) -> bool:
        block = self.block()
        return (suffix.parent if isinstance(block, IBlock) else suffix.parent_block()) is block

    def imported(self, look_again: bool = False) -> dict[str, Any]:
        """Return the suffixes that take results, by name. The outermost of a name counts."""
        suffixes, block = self.suffixes, self.block()
        if look_again and isinstance(block, BlockData):
            own = block.component_objects(Suffix, active=True, descend_into=False)
            suffixes = [*own, *suffixes]
        return {s.local_name: s for s in reversed(suffixes) if _flag(s.import_enabled)}

    def exported(self, name: str) -> Iterator[tuple[Any, Any]]:
        """Yield each component with the value that the suffixes `name` export. Later pairs prevail."""
        for suffix in reversed(self.suffixes):
            if suffix.local_name == name and _flag(suffix.export_enabled):
                for component, value in suffix.items():
                    indexed = hasattr(component, "values") and not hasattr(component, "value")
                    for member in component.values() if indexed else [component]:
                        yield member, value


def _flag(flag: Any) -> bool:
    return bool(flag() if callable(flag) else flag)  # a property in pyomo.kernel, else a method


def is_ordered_set(choice: Any) -> bool:
    return isinstance(choice, (Numbered, ISOS)) or choice.ctype is SOSConstraint


def find_components(model: Any, allows_choices: bool = False) -> Components:
    boxes: list[GreyBox] = []
    choices: list[Any] = []
    booleans: list[Any] = []
    conditions: list[Any] = list(getattr(model, "__dict__", {}).get(COMPLEMENTARITIES, ()))
    if isinstance(model, IBlock):
        objectives, constraints, suffixes = _from_kernel(model)
        choices += model.components(ctype=ISOS, active=True)
    elif isinstance(model, (BlockData, Block)):
        objectives, constraints, suffixes = _from_blocks(
            model, boxes, conditions, choices, booleans
        )
    else:
        raise ModelError(f"Expected a Pyomo model or Block, not a {type(model).__name__}.")
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(f"More than one objective is active: {names}. Deactivate all but one.")
    constraints += [row for box in boxes for row in box.rows]
    objectives += [GreyObjective(box.block.name) for box in boxes if box.has_objective]
    objective = objectives[0] if objectives else None
    block = weakref.ref(model)
    found = Components(
        objective, constraints, suffixes, block, boxes, conditions, choices, booleans
    )
    for item in () if allows_choices else choices:
        kind = "SOSConstraint" if is_ordered_set(item) else item.ctype.__name__
        raise ModelError(f"{kind} '{item.name}' cannot be solved as it is: {_CHOICE}.")
    for var, number in found.exported("sosno"):  # the NL writer's own way to state such a set
        if number and not allows_choices:
            raise ModelError(f"The suffix 'sosno' is set on '{var.name}': {_CHOICE}.")
        if number:
            choices.append(Numbered())
            break
    return found


def _from_blocks(
    model: Any, boxes: list[GreyBox], conditions: list[Any], choices: list[Any], booleans: list[Any]
) -> tuple[list[Any], list[Any], list[Any]]:
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"Model '{model.name}' is not constructed. For an AbstractModel, solve the result of "
            "create_instance()."
        )
    # Dictionaries, because References can show a component twice.
    found: dict[Any, dict[int, Any]] = {Objective: {}, Constraint: {}}
    blocks = list(model.values()) if model.is_indexed() else [model]
    seen, suffixes = set(map(id, blocks)), []
    for block in blocks:  # grows as it goes
        if block.ctype.__name__ == _GREY_BOX:
            boxes.append(GreyBox(block))
        for component in block.component_objects(active=True, descend_into=False):
            ctype = component.ctype
            if ctype is Constraint and "_complementarity" in vars(component):
                conditions.append(component)  # `mpec.nl` has marked it, for the NL writer to read
            elif ctype in found:
                found[ctype].update(
                    {id(item): item for item in _members(component) if item._active}
                )
            elif ctype is Block or ctype.__name__ == _GREY_BOX:
                fresh = [b for b in component.values() if b.active and id(b) not in seen]
                seen.update(map(id, fresh))
                blocks += fresh
            elif ctype is Suffix:
                suffixes.append(component)
            elif ctype is BooleanVar:
                booleans += component.values()
            elif ctype.__name__ == "Complementarity":
                conditions += [c for c in component.values() if c.active and hasattr(c, "_args")]
            elif ctype.__name__ == "Integral" and _is_discretised(component):
                continue
            elif ctype.__name__ in _CHOICES:
                choices += [item for item in component.values() if item.active]
            elif isinstance(component, ActiveComponent) or ctype.__name__ in _REMEDIES:
                _refuse(component)
    return list(found[Objective].values()), list(found[Constraint].values()), suffixes


def _is_discretised(integral: Any) -> bool:
    """Return whether an Integral is already a sum over the points of a discretised set.

    One that is declared afterwards keeps its type, but is already a sum over the final points.
    """
    return "scheme" in integral.get_continuousset().get_discretization_info()


def _members(component: Any) -> Iterable[Any]:
    """Return the members. `values` would look each index up again, which is a twentieth of a re-solve."""
    data = getattr(component, "_data", None)
    return data.values() if data.__class__ is dict else component.values()  # type: ignore[union-attr]


def _refuse(component: Any) -> None:
    kind = component.ctype.__name__
    for item in component.values() if hasattr(component, "values") else [component]:
        if getattr(item, "active", True):
            remedy = _REMEDIES.get(kind, "deactivate it, or transform it into Constraints")
            raise ModelError(f"{kind} '{item.name}' cannot be solved as it is: {remedy}.")


def _from_kernel(model: Any) -> tuple[list[Any], list[Any], list[Any]]:
    objectives, constraints, suffixes = (
        list(model.components(ctype=ctype, active=True))
        for ctype in (IObjective, IConstraint, ISuffix)
    )
    return objectives, constraints, suffixes
