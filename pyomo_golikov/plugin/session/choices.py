"""Searches a model that has integers or is to be proved, and puts the outcome into words."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...linalg.vectors import accumulate
from ...model.choices.big_m import with_big_m
from ...model.choices.check import EXACT, WrittenModel
from ...model.choices.integers import with_integers
from ...model.compiled import CompiledModel
from ...model.evaluation_errors import naming_failures
from ...model.explain.explanation import Explanation
from ...model.explain.obstacles import obstacle_in_words
from ...model.helpers import owner_of
from ...model.statement import ModelStatement
from ...nlp.context import Context
from ...nlp.errors import EvaluationError
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import Result
from ...nlp.status import Status
from ...nlp.verdict.check import limits_of
from ...nlp.words import count
from ...solver.door import Prepared, Solved, search

ExplainChoice = Callable[[Solved], tuple[Result, Explanation]]


class Choices:
    """The search of a model. `solved` is its best point, if it has found one."""

    def __init__(
        self, compiled: CompiledModel, problem: Problem, context: Context, first: Solved | None
    ) -> None:
        """Search. A model without integers comes with the result of its `first`, ordinary solve."""
        none = np.zeros(len(problem.start), bool)
        self._problem = (
            replace(problem, integers=none) if first else with_integers(compiled, problem)
        )
        self._compiled, self._context, self._first = compiled, context, first
        self._written = WrittenModel(compiled, self._problem)
        is_complete, root = not compiled.components.complementarities, first and first.of(problem)
        self._solver = solver = Prepared(ModelStatement(compiled, context.options))
        with naming_failures(compiled):
            self.searched = search(solver, self._problem, context, self._confirm, is_complete, root)
            found = list(map(self._with_reduced_costs, self.searched.found))
        self.searched = self.searched._replace(found=found)
        self.solved = self._at(self.searched.found[0]) if self.searched.found else None

    def _confirm(self, found: Result) -> Result | None:
        if self._first and found.x is self._first.result.x:  # A local solve would return it too.
            return found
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

    def part_of(self, solved: Solved) -> Solved:
        """Return a result in the rows that must hold for it, and in the Vars of those."""
        if not solved.problem.conditions:
            return solved
        chosen = self._solver.chosen(solved.problem)
        compiled, result = chosen.statement.compiled, chosen.restricted(solved.result)
        return solved._replace(compiled=compiled, problem=chosen.apply(), result=result)

    @property
    def bound(self) -> float | None:
        """The bound that is proved for the objective, in the model's own sense."""
        bound, sense = self.searched.bound, self._problem.sense
        return float(sense * bound) + 0.0 if sense and math.isfinite(bound) else None

    def explained(self, explain: ExplainChoice) -> tuple[Status, Explanation]:
        searched = self.searched
        if not self.solved:
            return self._without_a_point(explain)
        if (
            searched.is_proved
            and self.solved.result.status is Status.STALLED
            and FAR_INTEGERS not in self.solved.result.notes
        ):
            # The bound shows what no multipliers can, as at a jump or on the edge of a domain.
            result = replace(self.solved.result, multipliers=Multipliers.zeros(self._problem))
            self.solved = self.solved._replace(result=result)
            lines = [f"{Status.OPTIMAL.value}.", self._how_far_it_holds(result), NO_DUALS]
            return Status.OPTIMAL, Explanation("solved", lines)
        result, explanation = explain(self.part_of(self.solved))
        lines, nodes = explanation.lines, count(searched.nodes, "node")
        if searched.stop:
            lines[0] = f"{searched.stop.value}. The result is the best point found in {nodes}."
        if self._problem.sense and result.status is not Status.UNBOUNDED:
            lines.insert(1, self._how_far_it_holds(result))
        return searched.stop or result.status, explanation

    def _why_not(self) -> str:
        """Return the clause that says what has kept the search from a proof, if anything is known."""
        compiled, searched = self._compiled, self.searched
        reason = obstacle_in_words(compiled, searched.obstacle)
        return (
            f", since {reason}"
            if reason and not (searched.is_convex or searched.stop and self.bound)
            else ""
        )

    def _hint(self) -> str:
        may_help = not (
            self._context.options.prove or self.searched.stop or self.searched.is_convex
        )
        return " The option prove=True searches on." * (may_help and not self._why_not())

    def _how_far_it_holds(self, best: Result) -> str:
        if (bound := self.bound) is None:
            return f"The answer is not proved{self._why_not()}. A better point may exist.{self._hint()}"
        if self.searched.is_proved:
            convex = "the model is convex, and " * self.searched.is_convex
            return f"This is proved: {convex}no point can beat {bound:.8g}."
        gap = abs(best.values[0] - bound)
        by = f"{gap / abs(best.values[0]):.2g} of it" if gap < abs(best.values[0]) else f"{gap:.2g}"
        return (
            f"The answer is not proved{self._why_not()}. No point can beat {bound:.8g}, which leaves "
            f"a gap of {by}.{self._hint()}"
        )

    def _without_a_point(self, explain: ExplainChoice) -> tuple[Status, Explanation]:
        searched = self.searched
        proved = searched.bound == math.inf
        if self._first:
            return self._after_a_failure(explain, self._first, proved)
        if searched.stop:
            line = f"{searched.stop.value}, before any choice of the integers was found feasible."
            return searched.stop, Explanation("unknown", [line, UNCHANGED])
        relaxation = (solved := self._relaxed()) and solved.result
        if solved and solved.result.status is Status.INFEASIBLE:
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
        doubt = f"The finding is local: it is not proved{self._why_not()}."
        lines += [PROVED if proved else doubt, UNCHANGED]
        return Status.INFEASIBLE, Explanation("infeasible", lines, proved=proved)

    def _relaxed(self) -> Solved | None:
        """Return the result with fractional integers, which may name a conflict."""
        compiled, context, found = self._compiled, self._context, self.searched.relaxation
        if not compiled.components.conditions:
            return Solved(compiled, self._problem, found, context, False) if found else None
        if self._problem.never_relaxed is not None or not (
            options := context.budget.left(context.options)
        ):
            return None
        compiled = CompiledModel(with_big_m(compiled.components))
        problem, silent = (
            compiled.problem(),
            Context.silent(replace(options, p0=None), context.hooks),
        )
        with contextlib.suppress(EvaluationError):
            return Prepared(ModelStatement(compiled, silent.options)).solve(problem, silent)
        return None

    def _after_a_failure(
        self, explain: ExplainChoice, first: Solved, proved: bool
    ) -> tuple[Status, Explanation]:
        """Explain the first solve of a continuous model, for which the search has found no point either."""
        self.solved, (result, explanation), stop = first, explain(first), self.searched.stop
        if not proved:
            ending = f" {stop.value}." if stop else ""
            explanation.lines.append(
                f"The search has found no point and no proof{self._why_not()}.{ending}"
            )
            return stop or result.status, explanation
        named = [line for line in explanation.lines if line.startswith("  ")]
        heading = ["These stood in the way at the last point:"] * bool(named)
        lines = [NO_POINT, *heading, *named, "This is proved, by a search of all the bounds allow."]
        return Status.INFEASIBLE, replace(explanation, cause="infeasible", lines=lines, proved=True)


FAR_INTEGERS = "Likely cause: some integers have run so far that rounding hides their neighbours."
NO_DUALS = "Note: no duals were found at this point, so they are given as 0."
NO_POINT = "Infeasible: no point satisfies all of the constraints."
NO_CHOICE = "Infeasible: no choice of the integers satisfies the constraints."
PROVED = "This is proved for every choice of the integers."
UNCHANGED = "No values were loaded."
