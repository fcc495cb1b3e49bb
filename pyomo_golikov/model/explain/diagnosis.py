"""A report on a model that has not been solved."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...nlp.errors import ModelError
from ...nlp.incidence import Matching, independent_parts
from ...nlp.problem import Problem
from ...nlp.scales.sizes import sizes_of
from ...nlp.verdict.convex import rows_in_doubt
from ...nlp.words import MOST_NAMED, count, listing
from ..choices.restate import restated_components
from ..compiled import CompiledModel
from ..helpers import owners
from .domain import errors_at
from .readable import Readable, under
from .scales import extreme_columns, extreme_rows


@dataclass(repr=False)
class Diagnosis(Readable):
    """What `diagnose` returns. It prints as a table, and its lists hold Pyomo components.

    Attributes
    ----------
    name
        The model's name.
    variables, equalities, inequalities
        How many free Vars and active constraints of each kind there are.
    degrees_of_freedom
        The free Vars minus the equalities.
    parts
        The number of Vars in each part of the model that nothing joins to the rest.
    overdetermined_constraints, overdetermined_variables
        Equalities that share too few Vars, and those Vars.
    underdetermined_constraints, underdetermined_variables
        Equalities that are too few for their Vars, and those Vars.
    undefined
        An error for each constraint that cannot be evaluated at the present values.
    extreme_constraints, extreme_variables
        Pairs of a component and its steepest derivative, where that is very large or very small.
    sizes
        Pairs of a Var and the order of magnitude that a solve would assume for it.
    convex, nonconvex
        Whether the model is known to be convex, and the components that stand in the way. Integer
        Vars count as continuous here.
    """

    name: str
    variables: int = 0
    equalities: int = 0
    inequalities: int = 0
    parts: list[int] = field(default_factory=list)
    overdetermined_constraints: list[Any] = field(default_factory=list)
    overdetermined_variables: list[Any] = field(default_factory=list)
    underdetermined_constraints: list[Any] = field(default_factory=list)
    underdetermined_variables: list[Any] = field(default_factory=list)
    undefined: list[ModelError] = field(default_factory=list)
    extreme_constraints: list[tuple[Any, float]] = field(default_factory=list)
    extreme_variables: list[tuple[Any, float]] = field(default_factory=list)
    sizes: list[tuple[Any, float]] = field(default_factory=list)
    nonconvex: list[Any] = field(default_factory=list)

    @property
    def convex(self) -> bool:
        return not self.nonconvex

    @property
    def degrees_of_freedom(self) -> int:
        return self.variables - self.equalities

    def rows(self) -> list[tuple[str, str]]:
        def part(rows: list[Any], variables: list[Any]) -> str:
            sides = (("equality", rows), ("variable", variables))
            named = [
                f"{count(len(items), noun)} ({listing(items)})" for noun, items in sides if items
            ]
            return " in ".join(named) or "none"

        sizes = (self.variables, "free variable"), (self.equalities, "equality")
        extreme = self.extreme_constraints + self.extreme_variables
        undefined = [str(error) for error in self.undefined[:MOST_NAMED]] or ["none"]
        if len(self.undefined) > MOST_NAMED:
            undefined.append(f"and {len(self.undefined) - MOST_NAMED} more")
        return [
            (
                "Size",
                ", ".join(count(*size) for size in (*sizes, (self.inequalities, "inequality"))),
            ),
            ("Degrees of freedom", str(self.degrees_of_freedom)),
            ("Independent parts", f"{len(self.parts)} (variables: {listing(self.parts)})"),
            (
                "Over-determined",
                part(self.overdetermined_constraints, self.overdetermined_variables),
            ),
            (
                "Under-determined",
                part(self.underdetermined_constraints, self.underdetermined_variables),
            ),
            (
                "Convex",
                "yes" if self.convex else f"not known, because of {listing(self.nonconvex)}",
            ),
            *under("Undefined", undefined),
            (
                "Extreme slopes",
                listing([f"{item.name} ({size:.1e})" for item, size in extreme]) or "none",
            ),
            (
                "Sizes",
                listing([f"{var.name} ({size:.0e})" for var, size in self.sizes if size != 1])
                or "the model's own units",
            ),
        ]

    def title(self) -> str:
        return f"Model {self.name}"


def diagnose(model: Any) -> Diagnosis:
    """Report on a model's structure, and on its values and derivatives, without solving it.

    Parameters
    ----------
    model
        A Pyomo model or Block. It is not changed. A Var without a value counts as 0, or as its
        nearest bound.

    Returns
    -------
    A `Diagnosis`.

    Raises
    ------
    ModelError
        The model holds something that the solver cannot take.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.y = pyo.Var(), pyo.Var()
    >>> m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    >>> pyomo_golikov.diagnose(m).degrees_of_freedom
    1
    """
    compiled = CompiledModel(restated_components(model, is_relaxed=True))
    report = Diagnosis(str(model.name))
    with np.errstate(all="ignore"):
        problem = compiled.problem(faults=report.undefined)
        x = np.clip(problem.start, problem.lower, problem.upper)
        report.undefined += errors_at(compiled, problem, x)
        slopes = problem.functions.at(x).jacobian()
        rows, columns = extreme_rows(problem, slopes), extreme_columns(problem, slopes)
        units = sizes_of(dataclasses.replace(problem, **compiled.scaling_factors()))
        doubts = rows_in_doubt(problem).tolist()
    pairs = [getattr(item, "owner", item) for item in compiled.components.complementarities]
    report.nonconvex = owners([*(compiled.rows[row] for row in doubts), *pairs])
    order = np.argsort(-np.abs(np.log(units)), kind="stable")
    report.sizes = [
        (compiled.variables[k], float(units[k])) for k in order[order < compiled.own_columns]
    ]
    report.extreme_constraints = [(compiled.rows[row], size) for row, size in rows]
    report.extreme_variables = [
        (compiled.variables[k], size) for k, size in columns if k < compiled.own_columns
    ]
    matching = Matching(problem)
    report.variables, report.equalities, report.inequalities = sizes(problem)
    report.parts = independent_parts(problem)
    (over_rows, over), (under_rows, under) = matching.overdetermined(), matching.underdetermined()
    report.overdetermined_constraints = [
        compiled.rows[row] for row in over_rows if row < compiled.own_rows
    ]
    report.overdetermined_variables = [
        compiled.variables[k] for k in over if k < compiled.own_columns
    ]
    report.underdetermined_constraints = [
        compiled.rows[row] for row in under_rows if row < compiled.own_rows
    ]
    report.underdetermined_variables = [
        compiled.variables[k] for k in under if k < compiled.own_columns
    ]
    return report


def sizes(problem: Problem) -> tuple[int, int, int]:
    """Return variables that can move, equalities and inequalities."""
    equalities = int(np.count_nonzero(problem.row_lower == problem.row_upper))
    variables = int(np.count_nonzero(problem.lower < problem.upper))
    sums = problem.long_sums
    return variables - sums, equalities - sums, len(problem.row_lower) - 1 - equalities


def structure_for_log(compiled: CompiledModel, problem: Problem) -> str:
    matching, parts = Matching(problem), independent_parts(problem)
    free = count(len(matching.spare_columns), "variable")
    text = (
        f"The model has {count(len(parts), 'independent part')}. Its equalities leave {free} free."
    )
    spare = listing([compiled.rows[row] for row in matching.spare_rows])
    return f"{text} These equalities are surplus: {spare}." if spare else text
