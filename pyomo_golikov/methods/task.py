"""Runs from a given point, in given units, and rescales on the way if that is needed."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_golikov.linalg.vectors import Vector, is_finite, largest, typical
from pyomo_golikov.nlp.context import Monitor
from pyomo_golikov.nlp.problem import Evaluation, Multipliers, Problem, Solution, Status
from pyomo_golikov.nlp.scaling import by_gradients, inside_bounds, unscaled
from pyomo_golikov.nlp.sizes import with_sizes
from pyomo_golikov.nlp.verdict.check import Verdict
from pyomo_golikov.nlp.verdict.feasibility import out_of_reach, violations
from pyomo_golikov.nlp.verdict.proof import is_proof

from .minimiser.form import Form, Point
from .minimiser.layout import Layout
from .multipliers import start
from .multipliers.run import Run
from .multipliers.schedule import is_to_the_letter
from .multipliers.signs import MANY, PATIENCE
from .multipliers.start import Plan
from .paper.phi import Choice

NO_PUSH = 1e-14  # off the bounds, for a start that is to be kept
ACCEPTED_RESCALINGS = 2  # from a point that is already acceptable; each only buys digits
PLAINLY_INFEASIBLE = 1e-3  # share of its terms, by which no row is violated near a solution
RETRIED = (Status.INFEASIBLE, Status.STALLED)


@dataclass
class Request:
    """What a solve needs besides the problem."""

    choice: Choice
    # Moves an x at which something is undefined, or raises. It keeps x inside the bounds.
    mend: Callable[[Problem, Vector], Vector]
    refute: Callable[[Problem, Solution], bool]  # tries to prove a local conflict
    warm: Multipliers | None = None
    p0: Vector | None = None
    warm_tau: float = 0.0  # This is the τ with which the `warm` multipliers were found.
    retry: bool = True  # whether to try other starts after a failure
    first_attempts_only: bool = False  # since other starts are waiting
    layout: Layout | None = None  # of an earlier solve, if there was one


class Runner:
    """`given` is the problem in the modeller's units, and `problem` in those of the runs."""

    def __init__(
        self,
        given: Problem,
        layout: Layout,
        request: Request,
        monitor: Monitor,
        verdict: Callable[[Solution, float], Verdict],
        known: tuple[Vector, Evaluation] | None = None,
    ) -> None:
        self.layout, self.request, self.monitor = layout, request, monitor
        self.verdict = verdict  # of the one check, on the problem as it was written
        options = monitor.options
        self.options = options
        if options.method == "level":  # where there is no level, the simple iteration stands in
            self.options = dataclasses.replace(options, method="simple", tau=None)
        self._sizing = options.scaling == "gradient" and not options.fixed_tau
        self.given = given
        self.results: list[Solution] = []  # of every run, those that were only tries included
        self._last = known  # a point with its evaluation

    @functools.cached_property
    def problem(self) -> Problem:
        if self._sizing and self.layout.n:
            return with_sizes(self.given, self.options.bound_push, self.at)
        return self.given

    def at(self, x: Vector) -> Evaluation:
        """The start is looked at several times, and evaluated once."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x, self.given.functions.at(x)
        return self._last[1]

    def started_at(self, x: Vector, **changes: Any) -> Runner:
        """For the first attempts from x, with nothing that was guessed at the present start."""
        request = dataclasses.replace(
            self.request, warm=None, warm_tau=0.0, first_attempts_only=True
        )
        problem = dataclasses.replace(self.given, start=x, **changes)
        return Runner(problem, self.layout, request, self.monitor, self.verdict)

    def declared(self, proposal: Solution) -> Solution:
        """The proposal with the status that the check gives it. Other results pass unchanged."""
        if not proposal.status.solved:
            return proposal
        status, fault = self.verdict(proposal, self.given.sense)
        if not fault:
            return proposal if status is proposal.status else replace(proposal, status=status)
        self.monitor.say(f"The check refuses that point: {fault}.")
        return Solution(status, proposal.x, proposal.values, proposal.multipliers)

    def in_own_units(self) -> Runner:
        other = copy.copy(self)
        other.problem = self.given
        return other

    def form_at(self, x: Vector, push: float, resumed: bool = False) -> tuple[Form, Point]:
        """`resumed`: the last run on this layout ended at x."""
        problem = self.problem
        x = inside_bounds(problem, x, push)
        at_x = self.at(x)
        if not is_smooth(at_x):
            x = self.request.mend(problem, x)
            at_x = problem.functions.at(x)
        scaled = self.options.scaling == "gradient"
        scales = by_gradients(problem, x, at_x) if scaled else unscaled(problem)
        form = Form(problem, self.layout, scales)
        form.system.restart(alike=resumed)
        return form, form.from_user(x, at_x)

    def cold(self, x: Vector, push: float, plan: Plan, barrier: float | None = None) -> Solution:
        form, point = self.form_at(x, push)
        options, p0 = self.options, self.request.p0
        if barrier:
            options = dataclasses.replace(options, mu_init=barrier)
        plan = dataclasses.replace(plan, estimate=p0 is None)
        return self._run(start.cold(form, self.request.choice, options, point, p0), plan)

    def warm(
        self, form: Form, point: Point, given: Multipliers, plan: Plan, barrier: float | None = None
    ) -> Solution:
        options = dataclasses.replace(self.options, mu_init=barrier) if barrier else self.options
        choice, tau = self.request.choice, self.request.warm_tau
        return self._run(start.warm(form, choice, options, point, given, tau), plan)

    def _run(self, first: start.Start, plan: Plan) -> Solution:
        may_rescale = self._sizing and not is_to_the_letter(self.options)
        plan = dataclasses.replace(plan, may_rescale=may_rescale)
        solution, handover = Run(first, self.monitor, plan).solve()
        accepted = 0
        for count in range(1, MANY + 1):
            accepted += solution.status.solved
            # Where the multipliers do not exist, no sizes will bring (2) within `tol`.
            if not handover or accepted > ACCEPTED_RESCALINGS or len(solution.rows_without_duals):
                break
            self.monitor.say("Going on in the sizes that the solution has.")
            plan = Plan(
                steps=PATIENCE,
                infeasible_steps=plan.infeasible_steps,
                tentative=plan.tentative and not solution.status.solved,
                follows_a_solution=solution.status.solved,
                may_rescale=count < MANY,
            )
            rescaled = handover.start(self.request.choice, self.options, solution.tau)
            found, handover = Run(rescaled, self.monitor, plan).solve()
            if solution.status.solved and self._is_a_setback(solution, found):
                break
            has_moved = not np.allclose(found.x, solution.x, rtol=self.options.tol, atol=0.0)
            solution = found
            if not has_moved:  # so the sizes are the same, and the next run would be too
                break
        if solution.status in RETRIED and self._nearly_holds(solution.x):
            solution.status = Status.STALLED
        elif solution.status is Status.INFEASIBLE:
            solution.proved = is_proof(self.problem, solution.x, solution.multipliers.rows)
        if solution.status in RETRIED and (proof := out_of_reach(self.problem, solution.x)):
            solution.status, solution.multipliers, solution.proved = Status.INFEASIBLE, proof, True
        self.results.append(solution)
        return solution

    def _is_a_setback(self, solved: Solution, later: Solution) -> bool:
        """Along a ray of solutions, a run can drift to where rounding spoils the rows."""
        if later.status is not Status.ACCEPTABLE:
            return later.status in RETRIED
        before, after = (largest(violations(self.problem, end.values)) for end in (solved, later))
        return after > max(before, self.options.acceptable_tol)

    def is_nearly_feasible(self, x: Vector) -> bool:
        at_x = self.at(x)
        allowed = PLAINLY_INFEASIBLE * np.maximum(1.0, at_x.terms())
        return bool((violations(self.given, at_x.values) <= allowed).all())

    def _nearly_holds(self, x: Vector) -> bool:
        """Data such as 1e-16 for 0 make conflicts that nobody could measure."""
        return largest(violations(self.problem, self.at(x).values)) <= self.options.tol * typical(x)


def settles(solution: Solution) -> bool:
    """Whether no further attempt should follow."""
    return solution.status not in RETRIED or solution.proved or solution.is_final


def is_smooth(at_x: Evaluation) -> bool:
    return is_finite(at_x.values) and is_finite(at_x.strict_jacobian())
