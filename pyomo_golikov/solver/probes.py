"""Looks for what the conditions (2) cannot show: a pole, a 0/0, a plateau, a valley or a tip."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..linalg.vectors import Vector
from ..methods.equations.method import with_equalities_solved
from ..methods.fits.method import fitted, squares_of
from ..methods.multipliers.judging.unbounded import is_at_a_pole
from ..methods.task import Task
from ..nlp.context import Context, Effort
from ..nlp.feasibility import holds
from ..nlp.reductions.bridge import AcrossAGap, Bridge
from ..nlp.result import Result, WarmStart
from ..nlp.status import Status, Stop
from ..nlp.verdict.rounding import has_run_away, is_steep, is_unresolved, noisy_rows
from ..nlp.verdict.start import better_start
from .attempts import PROBINGS, Attempt, from_one_start
from .chain import Chain
from .declare import checked
from .limit_points import back_from_infinity, below_a_tip, runs_off
from .plateau import least_gain, lower_point

# An estimated gain beyond this many times `acceptable_tol` is no rounding of the estimate.
UNCHECKED = 2.0
TRIAL_STEPS = 8  # Within so many steps, a fit or a lower point must show that it is better.

FLAT_NOTE = (
    "Likely cause: the objective is flat here, and lower further off. Give other starting values."
)
VALLEY = (
    "Likely cause: the objective still falls along a valley too narrow for the steps to follow."
)
RUN_AWAY = (
    "Likely cause: the variables have run so far that rounding hides whether the constraints hold."
)
UNRESOLVED = (
    "Likely cause: the objective is so steep here that it changes with the last digit of x."
)
ENDLESS = (
    "Likely cause: the objective has no least value here. It falls ever more slowly as some Vars run "
    "off to infinity. Give them bounds, or other starting values."
)
TIP = "Likely cause: the constraints meet in a point without multipliers, as at the tip of a cone."
NOISY = "Likely cause: a constraint is 0/0 here, as a log mean of two equal values is. Use a smooth mean."

Finding = tuple[Result, Iterable[Attempt]]  # This is a result, and the attempts that it calls for.


def probed(chain: Chain, task: Task, context: Context, attempt: Attempt, result: Result) -> Finding:
    """Return the same result, a better one, or a stall that says why it is no solution."""
    is_stalled = result.status is Status.STALLED and not attempt.is_try
    follow_ups: Iterable[Attempt] = ()
    is_wanted = attempt.probings and task.effort > Effort.GUIDE and not task.options.is_plain
    if is_wanted and (result.status.solved or is_stalled):
        finding = _at_a_singularity(task, context, result)
        result, follow_ups = finding or _unbeaten(
            chain, task, context, attempt.probings - 1, result
        )
    return result, itertools.chain(follow_ups, attempt.then(result))


def _at_a_singularity(task: Task, context: Context, result: Result) -> Finding | None:
    problem, options, x = task.problem, task.options, result.x
    at_x = result.optimum.at_x or task.at(x)
    if result.status.solved and not is_steep(problem, x, at_x):
        return None
    if is_at_a_pole(problem, x, options.tol):
        return result.with_status(Status.UNBOUNDED), ()
    noisy = noisy_rows(problem, x, at_x)
    if noisy.any() and (bridge := Bridge(problem, x, noisy)).rows.any():
        context.observer.say("A constraint is 0/0 there. Going on with its limit.")
        gap = AcrossAGap(bridge, x, options.acceptable_tol)
        across = from_one_start(task.restated(gap.apply()), context)
        return _stalled(result, NOISY), _across(across, gap)
    if not result.status.solved:
        return result, ()
    if not result.optimum.is_fit and is_unresolved(problem, x, at_x, options.acceptable_tol):
        return _stalled(result, UNRESOLVED), ()
    return None


def _across(across: Iterable[Attempt], gap: AcrossAGap) -> Iterator[Attempt]:
    for attempt in across:
        yield Attempt(attempt.method, attempt.task, attempt.start, invert=gap.invert, probings=0)


def _unbeaten(chain: Chain, task: Task, context: Context, probings: int, solved: Result) -> Finding:
    """Try to refute a solution by a lower point: from a fit, across a plateau, or at the start."""
    problem, options, layout = task.problem, task.options, task.layout
    if layout.n <= layout.equalities and not len(solved.optimum.dependent_rows):
        return solved, ()
    at_x = solved.optimum.at_x or task.at(solved.x)
    if has_run_away(problem, solved.x, at_x, options.constr_viol_tol):
        return _stalled(solved, RUN_AWAY), ()
    if not (solved := _refitted(chain, task, context, solved)).status.solved:
        return solved, ()
    accuracy, is_fit = solved.optimum.accuracy, solved.optimum.is_fit
    if accuracy and accuracy.objective > UNCHECKED * options.acceptable_tol and not is_fit:
        return _stalled(solved, VALLEY), ()

    def going_on_from(x: Vector, remark: str, warm: WarmStart | None = None) -> Iterator[Attempt]:
        if probings:
            context.observer.say(remark)
            for attempt in from_one_start(task.restated(replace(problem, start=x)), context, warm):
                yield attempt._replace(probings=probings)

    follow_ups: Iterable[Attempt] = ()
    if (is_far := runs_off(task, context, solved)) is not None:
        if probings < PROBINGS - 1:  # This run has come from the other side already.
            return _stalled(solved, ENDLESS).with_evidence(is_final=True), ()
        other = back_from_infinity(task, solved, is_far)
        return _stalled(solved, ENDLESS), going_on_from(
            other, "Starting again, from the other side."
        )
    if lower := below_a_tip(task, context, solved):
        warm = WarmStart(lower.multipliers, is_resumed=False)
        return _stalled(lower, TIP), going_on_from(lower.x, "Going on from a lower point.", warm)
    if (x := _beyond_a_plateau(task, context, solved)) is not None:
        remark = "The model is flat there, and lower further off. Going on from that."
        follow_ups = going_on_from(x, remark)
        if holds(problem, at_x := task.at(x), options.tol).all():
            return _stalled(replace(solved, x=x, values=at_x.values), FLAT_NOTE), follow_ups
    if better_start(problem, solved, options) is not None:
        context.observer.say(
            "That is a local optimum, but the starting point was feasible and better."
        )
        return solved.with_status(Status.STALLED), follow_ups
    return solved, follow_ups


def _beyond_a_plateau(task: Task, context: Context, solved: Result) -> Vector | None:
    """Return a point that is clearly lower once the equalities have been solved again there."""
    problem, share = task.problem, task.options.acceptable_tol
    if (x := lower_point(problem, solved, share)) is None:
        return None
    if task.layout.equalities:
        last_step = min(context.last_step, context.budget.steps + TRIAL_STEPS)
        trial = task.restated(replace(problem, start=x)), replace(context, last_step=last_step)
        try:
            x = with_equalities_solved(*trial, persistent=False)
        except Stop as stop:
            if stop.status is not Status.STEP_LIMIT:
                raise
            return None
    wanted = least_gain(task.at(solved.x).terms()[0], share)
    return x if problem.sense * (solved.values[0] - task.at(x).values[0]) > wanted else None


def _refitted(chain: Chain, task: Task, context: Context, solved: Result) -> Result:
    """Minimise a sum of squares again as a fit, if its values are in doubt."""
    problem, options, optimum = task.problem, task.options, solved.optimum
    is_rough = optimum.accuracy and optimum.accuracy.values > math.sqrt(options.tol) / 100
    is_in_doubt = solved.status is Status.ACCEPTABLE or is_rough
    if optimum.is_fit or not (is_in_doubt and (squares := squares_of(task))):
        return solved
    terms, first = (task.at(x).terms()[0] for x in (solved.x, problem.start))
    wanted = options.acceptable_tol * max(terms, np.fmin(1.0, first) or 1.0)
    if terms <= options.tol * wanted:  # The fit is perfect.
        return solved
    context.observer.say("Checking that as a sum of squares.")
    if not (other := fitted(task, context, squares, solved.x, solved.multipliers, TRIAL_STEPS)):
        return solved
    if (other := checked(chain, context, other)).status.solved:
        return other.with_evidence(dependent_rows=optimum.dependent_rows)
    if other.unfinished.is_final or other.status.is_requested:
        return other
    is_lower = problem.sense * (solved.values[0] - other.values[0]) > wanted
    if is_lower and holds(problem, task.at(other.x), options.tol).all():
        further = fitted(task, context, squares, other.x, other.multipliers)
        return checked(chain, context, further or other)
    return solved


def _stalled(result: Result, cause: str) -> Result:
    return Result.of(Status.STALLED, result.x, result.values, result.multipliers).noting(cause)
