"""The reductions that come before every solve, as one."""

from __future__ import annotations

from dataclasses import replace

from pyomo_golikov.nlp.context import Context
from pyomo_golikov.nlp.feasibility import is_false
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Multipliers, Problem
from pyomo_golikov.nlp.reductions.forcing import Forcing
from pyomo_golikov.nlp.reductions.objective_variable import Substitution
from pyomo_golikov.nlp.reductions.presolve import Presolve
from pyomo_golikov.nlp.result import Proof, Result, Status, WarmStart
from pyomo_golikov.nlp.scaling import inside_bounds


class Chain:
    """Substitutes the Var that names the objective, pins forced Vars, and drops constant rows."""

    def __init__(self, given: Problem, options: Options) -> None:
        self.given, self._options = given, options
        substitutes = options.may_rewrite and options.p0 is None
        self._named = Substitution.find(given) if substitutes else None
        self._whole = whole = self._named.apply() if self._named else given
        self._forcing = None if options.fixed_tau else Forcing(whole)
        self._presolve = Presolve(
            self._forcing.apply() if self._forcing else whole,
            guards=whole.limited_domain and not options.fixed_tau,
        )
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
        result = self._presolve.invert(result)
        return self._from_whole(self._forcing.invert(result) if self._forcing else result)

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
