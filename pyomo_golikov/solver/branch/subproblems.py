"""The local solves of a search. Each is a further solve by the prepared solver."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
from dataclasses import replace

import numpy as np

from ...graph.propagation import Box
from ...linalg.vectors import Vector, clipped
from ...nlp.context import Budget, Confirm, Context, Effort, Observer
from ...nlp.errors import EvaluationError
from ...nlp.options import Options
from ...nlp.problem import Problem
from ...nlp.result import OuterStep, Proof, Result, WarmStart
from ...nlp.status import Status, Stop
from ...nlp.verdict.check import is_feasible, limits_of
from ...nlp.verdict.convex import bound_of, convex_relaxation
from ..linear import solved_linear
from ..prepared import Prepared
from .frontier import NO_BOUND, NO_POINT, Proved
from .ledger import Ledger

RELAXED_TOL = 1e-6  # A relaxation only guides the search, so it needs fewer digits.
NODE_STEPS = 150  # A subproblem gets so many Newton steps, once the root has been solved.
FIRST_STEPS = 400  # Without a root, it gets so many until one has been solved.
SOLVE_WORK = 10  # Setting up a subproblem costs about as much as this many Newton steps.
REMEMBERED = 10_000  # So many choices of the integers are remembered, and not solved twice.
# At a limit, the last point of HiGHS is still solved for, within this share of the time so far.
GRACE = 0.1
GRACE_SECONDS = 0.1, 1.0  # That time is kept within this range.
ENDING = Status.TIME_LIMIT, Status.CPU_LIMIT, Status.CALLBACK, Status.INTERRUPTED


class _Unlogged(Observer):
    """Follows a subproblem. The log shows none of its steps, but the search's own lines go on."""

    def __init__(self, options: Options, ledger: Ledger) -> None:
        super().__init__(options)
        self._ledger = ledger

    def record(self, step: OuterStep) -> bool:
        self._ledger.show()
        return super().record(step)


class Subproblems:
    """A problem `is_complete` if its rows say all that a point must meet, which complementarity does not."""

    def __init__(
        self, ledger: Ledger, solver: Prepared, confirm: Confirm, is_complete: bool
    ) -> None:
        self._ledger, self._solver, self._confirm, self.is_complete = (
            ledger,
            solver,
            confirm,
            is_complete,
        )
        may_be_convex = is_complete and ledger.problem.never_relaxed is None
        # This is the problem or a relaxation of it, if one of them is known to be convex.
        self.convex = convex_relaxation(ledger.problem) if may_be_convex else None
        self._problem, self._options, self._budget = (
            ledger.problem,
            ledger.options,
            ledger.context.budget,
        )
        self.error: EvaluationError | None = None
        self.has_values = False  # It is true once any subproblem has been defined.
        self._tried: collections.OrderedDict[int, bool] = collections.OrderedDict()
        self._history: list[OuterStep] = []  # It belongs to the last solve.
        self._steps, self._most_steps = self._options.max_iter, 0
        # These stand for the solves so far, of which none is repeated.
        self._starts: set[int] = set()
        # There is no root from which to learn how many steps are needed.
        if self._problem.conditions:
            self._steps = min(self._steps, FIRST_STEPS)

    @functools.cached_property
    def root(self) -> Result | None:
        """The result of every attempt on the relaxation, unless the integers cannot be relaxed."""
        if self._problem.never_relaxed is not None:
            return None
        found = self._solved(self.convex or self._problem, None, Effort.ALL, self._options)
        self._follow_root(found)
        return found

    @property
    def has_a_root(self) -> bool:
        """Whether the relaxation has been solved."""
        return "root" in vars(self)

    def begin_with(self, found: Result, history: list[OuterStep]) -> None:
        """Take the result of an ordinary solve of a continuous model as that of its root."""
        self.root, self._history, self.has_values = found, history, True
        self._follow_root(found)
        self._tried[self._ledger.points.key(found.x)] = found.status.solved
        self._offer(found, self._ledger.box, "your values")

    def _follow_root(self, found: Result) -> None:
        self._steps = min(self._steps, max(NODE_STEPS, 2 * self._budget.steps))
        self._ledger.far = found.x if found.status is Status.UNBOUNDED else None

    def relaxation(self, box: Box, near: Result | Vector) -> Result:
        """Solve the relaxation within a box, from a point or warm from an earlier result."""
        tol = max(self._options.tol, RELAXED_TOL)
        options = replace(self._options, tol=tol, acceptable_tol=100 * tol, max_iter=self._steps)
        found = self._within(self._problem, box, near, Effort.GUIDE, options)
        self._ledger.far = found.x if found.status is Status.UNBOUNDED else self._ledger.far
        return found

    def is_new(self, x: Vector) -> bool:
        return self._ledger.points.key(x) not in self._tried

    def is_settled(self, x: Vector) -> bool:
        """Return whether these integers have given a solution, or a proof that there is none."""
        return self._tried.get(self._ledger.points.key(x), False)

    def _choice_at(self, x: Vector) -> tuple[Vector, Box]:
        ledger = self._ledger
        x = clipped(np.where(ledger.integers, np.round(x) + 0.0, x), *ledger.box)
        return x, ledger.box.fixing(ledger.integers, x)

    def try_choice(
        self, x: Vector, source: str, near: Result | None = None, effort: Effort = Effort.ONE_RUN
    ) -> Result | None:
        """Fix the integers nearest to x and solve for the rest, unless the rows rule that out."""
        ledger, (x, box) = self._ledger, self._choice_at(x)
        if len(self._tried) > REMEMBERED:
            self._tried.popitem(last=False)
        is_new = (key := ledger.points.key(x)) not in self._tried
        was_settled, self._tried[key] = self._tried.get(key, False), True
        if ledger.integers.any() and not ledger.propagated(box):
            return None
        self._tried[key], found = was_settled, None
        for start in self._starts_of(x, box) if is_new and not near else [near or x]:
            mark = hash((start.x if isinstance(start, Result) else start).tobytes()) + key + effort
            if mark in self._starts:
                continue
            if len(self._starts) < REMEMBERED:
                self._starts.add(mark)
            found = self._leaf(box, start, effort, source)
            if found.status.solved or found.conflict.proof:
                self._tried[key] = True
                break
        return found

    def _starts_of(self, x: Vector, box: Box) -> list[Vector]:
        """Return the starts for a new choice. A disjunct's own variables begin at the user's values.

        All variables do so at first if the user has initialised most of those, or no point is known.
        """
        if not self._problem.conditions:
            return [x]
        given, is_private = self._problem.start, self._ledger.conditional.private[: len(x)] >= 0
        is_given = is_private & (given != 0)
        leads = (
            2 * np.count_nonzero(is_given) > np.count_nonzero(is_private)
            or not self._ledger.points.best
        )
        return [
            clipped(start, *box)
            for start in (given, np.where(is_given, given, x))[:: 1 if leads else -1]
        ]

    def _leaf(self, box: Box, near: Result | Vector, effort: Effort, source: str) -> Result:
        """Solve with the integers fixed, and offer the point."""
        before = self._budget.steps
        found = self._within(
            self._problem, box, near, effort, replace(self._options, max_iter=self._steps)
        )
        if not self._offer(found, box, source):
            if self._is_a_point(box):
                return found.with_status(Status.INFEASIBLE, proof=Proof.INTERVALS)
            return found.with_status(Status.STALLED) if found.status.solved else found
        if self._problem.conditions and found.status.solved:
            self._most_steps = max(self._most_steps, self._budget.steps - before)
            self._steps = min(self._options.max_iter, max(NODE_STEPS, 2 * self._most_steps))
        return found

    def _is_a_point(self, box: Box) -> bool:
        return bool((box.lower == box.upper)[: self._problem.own_columns].all())

    def confirmed_choice(self, x: Vector) -> Result | None:
        """Return a feasible point with the integers of x, if one is found. It is not kept."""
        (x, box), options = self._choice_at(x), replace(self._options, max_iter=self._steps)
        found = self._feasible(self._within(self._problem, box, x, Effort.ONE_START, options), box)
        return found and self._confirmed(found)

    def _feasible(self, found: Result, box: Box) -> Result | None:
        if found.status.solved or found.status is Status.UNBOUNDED:
            return found
        chosen = self._solver.chosen(self._problem.with_bounds(*box))
        problem, own = chosen.apply(), chosen.restricted(found)
        if not is_feasible(problem, own.x, limits_of(self._options)[0]):
            return None
        own = replace(own, values=problem.functions.at(own.x).values)
        return chosen.invert(own).with_status(Status.STALLED)

    def _confirmed(self, found: Result) -> Result | None:
        return found if found.status is Status.UNBOUNDED else self._confirm(found)

    def _offer(self, result: Result, box: Box, source: str) -> bool:
        """Keep a point if it is good and the user's model confirms it. Return False if it is refused."""
        points = self._ledger.points
        found, before, cutoff = self._feasible(result, box), points.best, points.cutoff
        if found and points.would_keep(found) and (found := self._confirmed(found)):
            points.keep(found, self._history)
            if not before or points.value < cutoff:
                self._ledger.show(source)
        return found is not None

    def bound_of_choice(self, x: Vector, source: str) -> Proved:
        """Give every attempt to these integers, and return what that proves of further points."""
        x, box = self._choice_at(x)
        found = None if self.is_settled(x) else self.try_choice(x, source, effort=Effort.ALL)
        if self._is_a_point(box) or (found and found.conflict.proof):
            return NO_POINT
        if not self.convex:
            return NO_BOUND
        found = self._within(self.convex, box, x, Effort.ONE_RUN, self._options)
        if found.status.solved:
            chosen = self._solver.chosen(self.convex.with_bounds(*box))
            return Proved(bound_of(chosen.apply(), chosen.restricted(found), self._options))
        return NO_POINT if found.conflict.proof else NO_BOUND

    def keep_the_last_proposal(self) -> None:
        """Try the best point of HiGHS, in case a limit has ended the search before its turn."""
        if (proposed := self._ledger.proposed) is None or self.is_settled(proposed):
            return
        x, box = self._choice_at(proposed)
        self._offer(
            Result.of(Status.STALLED, x, np.zeros(len(self._problem.row_lower))), box, "master"
        )
        seconds = float(np.clip(GRACE * self._budget.seconds, *GRACE_SECONDS))
        self._budget = Budget(replace(self._options, time_limit=seconds, max_cpu_time=math.inf))
        context = self._ledger.context
        self._ledger.context = replace(context, budget=self._budget)
        with contextlib.suppress(Stop):
            self.try_choice(x, "master")
        self._ledger.context = context

    def finish_the_best(self) -> None:
        """Give every attempt and all steps to a best point that is feasible but not yet optimal."""
        if (best := self._ledger.points.best) and best.status.is_failure:
            self._steps = self._options.max_iter
            self.try_choice(best.x, "last solve", effort=Effort.ALL)

    def _within(
        self, problem: Problem, box: Box, near: Result | Vector, effort: Effort, options: Options
    ) -> Result:
        x, warm = near.x if isinstance(near, Result) else near, None
        if isinstance(near, Result) and near.status.solved:
            warm = WarmStart(near.multipliers, near.optimum.tau)
        within = replace(problem.with_bounds(*box), start=clipped(x, *box))
        return self._solved(within, warm, effort, options)

    def _solved(
        self, problem: Problem, warm: WarmStart | None, effort: Effort, options: Options
    ) -> Result:
        ledger, budget = self._ledger, self._budget
        budget.check_time()
        options = budget.left(options) or options
        context = Context(
            options, Budget(options), _Unlogged(options, ledger), ledger.context.hooks
        )
        try:
            part = (chosen := self._solver.chosen(problem)).apply()
            is_linear = self.is_complete and not part.functions.nonlinear.any()
            if not (found := solved_linear(part, options, ledger.tick) if is_linear else None):
                found = (
                    Prepared(chosen.statement)
                    .solve(part, context, chosen.forward(warm), effort)
                    .of(part)
                )
            found = chosen.invert(found)
            self.has_values = True
        except EvaluationError as error:  # The model may only be undefined for this choice.
            if options.halt_on_ampl_error:
                raise
            self.error, values = self.error or error, np.full(len(problem.row_lower), np.nan)
            found = Result.of(Status.STALLED, problem.start, values)
        budget.spend(context.budget.steps)
        ledger.work += SOLVE_WORK + context.budget.steps
        self._history = context.observer.history
        if found.status in ENDING:
            raise Stop(found.status)
        # The derivatives at x would take far more memory than a stored point needs.
        return found.with_evidence(at_x=None) if found.status.solved else found
