"""The reductions that come before every solve. They are applied in order, and inverted in reverse."""

from __future__ import annotations

from dataclasses import replace

from ..nlp.context import Context
from ..nlp.feasibility import is_false
from ..nlp.options import Options
from ..nlp.problem import Multipliers, Problem
from ..nlp.reductions.forcing import Forcing
from ..nlp.reductions.long_sums import LongSums
from ..nlp.reductions.objective_variable import Substitution
from ..nlp.reductions.presolve import Presolve
from ..nlp.reductions.reduction import Reduction
from ..nlp.result import Proof, Result, WarmStart
from ..nlp.scales.scaling import inside_bounds
from ..nlp.status import Status


class Chain:
    """Substitutes the Var that names the objective, pins forced Vars, and drops constant rows."""

    def __init__(self, given: Problem, options: Options) -> None:
        self.given, self._options, self._problem = given, options, given
        self._reductions: list[Reduction] = []
        may_substitute = options.may_rewrite and options.p0 is None
        self._named = Substitution.find(given) if may_substitute else None
        if self._named:
            self._add(self._named)
        if given.long_sums:
            self._add(LongSums(self._problem))
        self._whole = self._problem  # It still has all of its rows.
        if not options.fixed_tau:
            self._add(Forcing(self._problem))
        self._presolve = Presolve(self._problem, given.limited_domain and not options.fixed_tau)
        self._add(self._presolve)
        self.evaluated = self._presolve.evaluated

    def _add(self, reduction: Reduction) -> None:
        self._reductions.append(reduction)
        self._problem = reduction.apply()

    def apply(self) -> Problem:
        return self._problem

    def forward(self, warm: WarmStart | None) -> WarmStart | None:
        return warm and warm._replace(multipliers=self._presolve.forward(warm.multipliers))

    def observed(self, context: Context) -> Context:
        """Return a context whose history is that of the given problem."""
        if not self._named:
            return context
        context.observer.say("Rewritten: the Var that names the objective is substituted.")
        return replace(context, inverses=(self._named.invert_step, *context.inverses))

    def invert(self, result: Result) -> Result:
        for reduction in reversed(self._reductions):
            result = reduction.invert(result)
        return result

    def conflict(self) -> Result | None:
        """Return the proof of infeasibility, if a constant row is false."""
        if not self.evaluated:
            return None
        whole = self._whole
        false = self._presolve.constant_rows & is_false(whole, self.evaluated[1], self._options)
        if not false.any():
            return None
        weights = replace(Multipliers.zeros(whole), rows=1.0 * false)
        found = at_start(whole, Status.INFEASIBLE).with_evidence(proof=Proof.TANGENTS)
        return self.invert(replace(found, multipliers=weights))


def at_start(problem: Problem, status: Status) -> Result:
    x = inside_bounds(problem, problem.start, 0.0)
    return Result.of(status, x, problem.functions.at(x).values)
