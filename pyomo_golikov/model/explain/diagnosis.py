"""A report on a model that has not been solved."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...nlp.errors import ModelError
from ...nlp.problem import Problem
from ...nlp.sizes import sizes_of
from ...nlp.structure import Matching, independent_parts
from ...nlp.verdict.convex import rows_in_doubt
from ...nlp.words import MOST_NAMED, count, listing
from ..choices import restated_components
from ..compiled import CompiledModel
from ..domain import errors_at
from ..lifting import owners
from .scales import extreme_columns, extreme_rows


@dataclass
class Diagnosis:
    """What `diagnose` found. The lists hold Pyomo components; the scales come with their size."""

    name: str
    variables: int = 0
    equalities: int = 0
    inequalities: int = 0
    parts: list[int] = field(default_factory=list)  # variables in each independent part
    overdetermined_constraints: list[Any] = field(default_factory=list)
    overdetermined_variables: list[Any] = field(default_factory=list)
    underdetermined_constraints: list[Any] = field(default_factory=list)
    underdetermined_variables: list[Any] = field(default_factory=list)
    undefined: list[ModelError] = field(default_factory=list)
    extreme_constraints: list[tuple[Any, float]] = field(default_factory=list)
    extreme_variables: list[tuple[Any, float]] = field(default_factory=list)
    sizes: list[tuple[Any, float]] = field(
        default_factory=list
    )  # of each Var, farthest from 1 first
    nonconvex: list[Any] = field(default_factory=list)  # or at least not known to be convex

    @property
    def convex(self) -> bool:
        return not self.nonconvex

    @property
    def degrees_of_freedom(self) -> int:
        return self.variables - self.equalities

    def rows(self) -> list[tuple[str, str]]:
        """The report as (heading, text)."""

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
            *(("" if k else "Undefined", text) for k, text in enumerate(undefined)),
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

    def __repr__(self) -> str:
        return "\n".join([f"Model {self.name}", *(f"  {a:<19} {b}" for a, b in self.rows())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (cell("th", html.escape(a)) + cell("td", html.escape(b)) for a, b in self.rows())
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        # The classes keep MathJax from reading a $ in a name.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption>Model {html.escape(self.name)}</caption>{body}</table>"
        )


def diagnose(model: Any) -> Diagnosis:
    """Report on the structure of `model`, and on its values and slopes at the present point.

    Nothing is solved and the model is not changed. Vars without a value count as 0, or as their
    nearest bound.
    """
    compiled = CompiledModel(restated_components(model))
    report = Diagnosis(str(model.name))
    with np.errstate(all="ignore"):
        problem = compiled.problem(faults=report.undefined)
        x = np.clip(problem.start, problem.lower, problem.upper)
        report.undefined += errors_at(compiled, problem, x)
        slopes = problem.functions.at(x).jacobian()
        rows, columns = extreme_rows(problem, slopes), extreme_columns(problem, slopes)
        units = sizes_of(compiled.with_factors(problem))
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
    """Variables that can move, equalities and inequalities."""
    equalities = int(np.count_nonzero(problem.row_lower == problem.row_upper))
    variables = int(np.count_nonzero(problem.lower < problem.upper))
    sums = problem.long_sums
    return variables - sums, equalities - sums, len(problem.row_lower) - 1 - equalities


def structure_for_log(compiled: CompiledModel, problem: Problem) -> str:
    matching, parts = Matching(problem), independent_parts(problem)
    text = (
        f"Structure: {count(len(parts), 'independent part')}; a matching of the equalities leaves "
        f"over {count(len(matching.spare_columns), 'variable')} and "
        f"{count(len(matching.spare_rows), 'equality')}"
    )
    spare = listing([compiled.rows[row] for row in matching.spare_rows])
    return text + (f" ({spare})." if spare else ".")
