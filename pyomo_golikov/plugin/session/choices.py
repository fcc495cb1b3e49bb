"""Solves a compiled model that has integers, and puts the end of the search into words."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...linalg.vectors import accumulate
from ...model.choices.check import EXACT, WrittenModel
from ...model.choices.integers import with_integers
from ...model.compiled import CompiledModel
from ...model.evaluation_errors import naming_failures
from ...model.explain.explanation import Explanation
from ...model.helpers import owner_of
from ...model.statement import ModelStatement
from ...nlp.context import Context
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import Result
from ...nlp.status import Status
from ...nlp.verdict.check import limits_of
from ...nlp.words import count, listing
from ...solver.door import Prepared, Solved, search

ExplainChoice = Callable[[Solved], tuple[Result, Explanation]]


class Choices:
    """The search over a model's integers. `solved` is its best point, if it has found one."""

    def __init__(self, compiled: CompiledModel, problem: Problem, context: Context) -> None:
        self._compiled, self._problem = compiled, with_integers(compiled, problem)
        self._context = context
        self._written = WrittenModel(compiled, self._problem)
        may_be_convex = not compiled.components.complementarities
        solver = Prepared(ModelStatement(compiled, context.options))
        with naming_failures(compiled):
            self.searched = search(solver, self._problem, context, self._confirm, may_be_convex)
            found = list(map(self._with_reduced_costs, self.searched.found))
        self.searched = self.searched._replace(found=found)
        if compiled.components.given_m:  # Too small an M would have cut points off.
            self.searched = self.searched._replace(bound=-math.inf, is_proved=False)
        self.solved = self._at(self.searched.found[0]) if self.searched.found else None

    def _confirm(self, found: Result) -> Result | None:
        limits = limits_of(self._context.options)[found.status is Status.ACCEPTABLE]
        if not (confirmed := self._written.confirmed(found.x, limits)):
            return None
        x, objective = confirmed
        values = found.values.copy()
        values[0] = objective if hasattr(owner_of(self._compiled.rows[0]), "ctype") else values[0]
        found, problem = replace(found, x=x, values=values), self._problem
        assert problem.integers is not None
        is_lost = (
            problem.integers & (np.abs(x) >= EXACT) & (problem.lower < x) & (x < problem.upper)
        )
        return found.with_status(Status.STALLED).noting(FAR_INTEGERS) if is_lost.any() else found

    def _with_reduced_costs(self, found: Result) -> Result:
        """Give each integer the slope of the Lagrangian, which a solve that holds it leaves out."""
        problem, given = self._problem, found.multipliers
        assert problem.integers is not None
        functions, weights = problem.functions, np.concatenate([[problem.sense], given.rows[1:]])
        pulls = weights[functions.jacobian_rows] * functions.at(found.x).jacobian()
        slopes = accumulate(functions.jacobian_columns, np.nan_to_num(pulls), len(found.x))
        lower, upper = (
            np.where(problem.integers, np.maximum(sign * slopes, 0.0), own)
            for sign, own in ((1, given.lower), (-1, given.upper))
        )
        return replace(found, multipliers=Multipliers(given.rows, lower, upper))

    def _at(self, found: Result) -> Solved:
        problem, integers = self._problem, self._problem.integers
        assert integers is not None
        bounds = (np.where(integers, found.x, side) for side in (problem.lower, problem.upper))
        return Solved(self._compiled, problem.with_bounds(*bounds), found, self._context, False)

    @property
    def bound(self) -> float | None:
        """The bound that is proved for the objective, in the model's own sense."""
        bound, sense = self.searched.bound, self._problem.sense
        return float(sense * bound) if sense and math.isfinite(bound) else None

    def explained(self, explain: ExplainChoice) -> tuple[Status, Explanation]:
        searched = self.searched
        if not self.solved:
            return self._without_a_point(explain)
        result, explanation = explain(self.solved)
        lines, nodes = explanation.lines, count(searched.nodes, "node")
        if searched.stop:
            lines[0] = f"{searched.stop.value}. The result is the best point found in {nodes}."
        if self._problem.sense and result.status is not Status.UNBOUNDED:
            lines.insert(1, self._how_far_it_holds(result))
        return searched.stop or result.status, explanation

    @property
    def _given_m(self) -> str:
        rows = self._compiled.components.given_m
        return f", since it rests on the BigM that you gave for {listing(rows)}" if rows else ""

    def _how_far_it_holds(self, best: Result) -> str:
        if (bound := self.bound) is None:
            reason = ", since the model is not known to be convex" * (not self.searched.is_convex)
            return (
                f"The answer is not proved{self._given_m or reason}. Another choice of the integers "
                "may be better."
            )
        gap = abs(best.values[0] - bound)
        by = f"{gap / abs(best.values[0]):.2g} of it" if gap < abs(best.values[0]) else f"{gap:.2g}"
        if self.searched.is_proved:
            return f"This is proved: the model is convex, and no point can beat {bound:.8g}."
        return (
            f"The answer is not proved. No point can beat {bound:.8g}, which leaves a gap of {by}."
        )

    def _without_a_point(self, explain: ExplainChoice) -> tuple[Status, Explanation]:
        searched, relaxation = self.searched, self.searched.relaxation
        if searched.stop:
            line = f"{searched.stop.value}, before any choice of the integers was found feasible."
            return searched.stop, Explanation("unknown", [line, UNCHANGED])
        proved = searched.bound == math.inf
        if relaxation and relaxation.status is Status.INFEASIBLE and not self._given_m:
            solved = Solved(self._compiled, self._problem, relaxation, self._context, False)
            explanation = explain(solved)[1]
            lines = explanation.lines
            lines.insert(1, "They conflict even if the integers may be fractional.")
            # The search has proved what the relaxation could not.
            if proved and not explanation.proved:
                lines[:2] = (
                    NO_CHOICE,
                    "Even with fractional integers, these were found to conflict:",
                )
                lines[-1], explanation.proved = PROVED, True
            lines.append(UNCHANGED)
            return Status.INFEASIBLE, explanation
        lines = [
            NO_CHOICE
            if proved
            else "Locally infeasible: no choice of the integers was found to satisfy the constraints."
        ]
        if relaxation and relaxation.status.solved:
            lines.append("They can be met if the integers may be fractional.")
        doubt = f"The finding is local: it is not proved{self._given_m}."
        lines += [PROVED if proved else doubt, UNCHANGED]
        return Status.INFEASIBLE, Explanation("infeasible", lines, proved=proved)


FAR_INTEGERS = "Likely cause: some integers have run so far that rounding hides their neighbours."
NO_CHOICE = "Infeasible: no choice of the integers satisfies the constraints."
PROVED = "This is proved for every choice of the integers."
UNCHANGED = "No values were loaded."
