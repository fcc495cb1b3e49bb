"""The reductions that come before every solve, as one."""

from __future__ import annotations

from dataclasses import replace

from ..nlp.context import Context
from ..nlp.feasibility import is_false
from ..nlp.options import Options
from ..nlp.problem import Multipliers, Problem
from ..nlp.reductions.forcing import Forcing
from ..nlp.reductions.objective_variable import Substitution
from ..nlp.reductions.presolve import Presolve
from ..nlp.reductions.reduction import Reduction
from ..nlp.result import Proof, Result, WarmStart
from ..nlp.scales.scaling import inside_bounds
from ..nlp.status import Status


class Chain:
    """Substitutes the Var that names the objective, pins forced Vars, and drops constant rows."""

    def __init__(self, given: Problem, options: Options) -> None:
        self.given, self._options = given, options
        self._named = None
        if options.may_rewrite and options.p0 is None:
            self._named = Substitution.find(given)
        self._whole = whole = self._named.apply() if self._named else given
        forcing: list[Reduction] = [] if options.fixed_tau else [Forcing(whole)]
        guards = whole.limited_domain and not options.fixed_tau
        self._presolve = Presolve(forcing[0].apply() if forcing else whole, guards)
        self._on_whole = [*forcing, self._presolve]
        self.evaluated = self._presolve.evaluated

    def apply(self) -> Problem:
        return self._presolve.apply()

    def forward(self, warm: WarmStart | None) -> WarmStart | None:
        return warm and warm._replace(multipliers=self._presolve.forward(warm.multipliers))

    def observed(self, context: Context) -> Context:
        """Return a context whose history is that of the given problem."""
        if not self._named:
            return context
        context.observer.say("Rewritten: the Var that names the objective is substituted.")
        return replace(context, inverses=(self._named.invert_step, *context.inverses))

    def invert(self, result: Result) -> Result:
        for reduction in reversed(self._on_whole):
            result = reduction.invert(result)
        return self._from_whole(result)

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
        return self._from_whole(replace(found, multipliers=weights))

    def _from_whole(self, result: Result) -> Result:
        if self.given.long_sums:  # Their columns have only added up the steps.
            result = replace(result, x=self.given.own_point(result.x))
        return self._named.invert(result) if self._named else result


def at_start(problem: Problem, status: Status) -> Result:
    x = inside_bounds(problem, problem.start, 0.0)
    return Result.of(status, x, problem.functions.at(x).values)
