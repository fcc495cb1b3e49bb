"""The engine for sums of squares: (6) as ever, with Marquardt's method as the minimiser of (4)."""

from __future__ import annotations

import math

import numpy as np

from ...linalg.vectors import Vector, largest
from ...nlp.context import EVERY_STEP, OUTER_STEPS, Context, Line
from ...nlp.feasibility import violations
from ...nlp.problem import Multipliers, Squares, Tick
from ...nlp.result import Result
from ...nlp.scales.scaling import inside_bounds
from ...nlp.status import Status, Stop
from ..paper.phi import Penalty
from ..task import Start, Task, is_smooth
from .estimate import proposal, unsettled, violation
from .marquardt import Cost, FitIterate, Marquardt, has_slopes
from .reduced import Reduced, Sample

MOST_PARAMETERS = 100  # The steps are dense in the parameters, so there must be few.
MOST_WITH_ROWS = 20  # A model with rows and more parameters than this is seldom a fit.
DATA_PER_PARAMETER = 2  # With fewer squares, Newton's method does as well.
LARGEST_MATRIX = 3e7  # So many entries take 240 MB.
MOST_STEPS = 300  # A fit also takes at most half of the steps that are left.
FIRST_TAU = 1e2  # Marquardt's steps creep along a steep penalty, so τ starts low.
TAU_RISE = 30.0  # It rises by this factor with each outer step.
MOST_OUTER_STEPS = 10
STUCK = 0.95  # An outer step that leaves more than this share of the error has gained nothing.


def squares_of(
    task: Task, most_parameters: int = MOST_PARAMETERS, fewest: int = 1, tick: Tick = lambda: None
) -> Squares | None:
    """Return the squares whose sum is the objective, if it is one and has few parameters."""
    layout = task.layout
    parameters = layout.n - layout.equalities
    if task.options.method != "simple" or not 0 < parameters <= most_parameters:
        return None
    squares = task.problem.minimised_squares(fewest, tick)
    rows = layout.n + layout.m + (len(squares.weights) if squares else 0)
    return squares if rows * parameters <= LARGEST_MATRIX else None


def solve(task: Task, start: Start, context: Context) -> Result | None:
    problem, layout, push = task.problem, task.layout, task.options.bound_push
    if not task.options.rewrite or (layout.m and start.warm):
        return None
    fewest = DATA_PER_PARAMETER * (layout.n - layout.equalities) + 1
    most = MOST_WITH_ROWS if layout.m else MOST_PARAMETERS
    if not (squares := squares_of(task, most, fewest, context.budget.check_time)):
        return None
    inside = (problem.lower < problem.start) & (problem.start < problem.upper)
    x = np.where(inside, problem.start, inside_bounds(problem, problem.start, push))
    if not is_smooth(task.at(x)):
        x = task.form_at(problem.start, push)[1].user_x
    context.observer.say("The objective is a sum of squares.")
    if not ((found := fitted(task, context, squares, x)) and found.settles):
        context.observer.say("That did not settle it. Starting cold.")
    return found


def fitted(
    task: Task,
    context: Context,
    squares: Squares,
    x: Vector,
    known: Multipliers | None = None,
    steps: int = MOST_STEPS,
) -> Result | None:
    """Minimise the squares from x, or return None if the fit cannot begin there."""
    first = Reduced(task.problem, squares, task.options, context.budget.check_time).first(x)
    return (
        _Fitting(task, context, first, steps).solve(known) if first and has_slopes(first) else None
    )


class _Fitting:
    def __init__(self, task: Task, context: Context, first: Sample, steps: int) -> None:
        self._context, self._options = context, task.options
        self._minimiser = Marquardt(first, self._options.tol, self._stepped)
        self._parts = task.choice.parts(0, len(first.g))
        left = self._options.max_iter - context.budget.steps
        self._last_step = context.budget.steps + min(steps, (left + 1) // 2)
        # f and g are scaled so that the same move of the parameters changes both by about 1.
        theta = first.x[first.fit.parameters]
        size = np.linalg.norm(first.r) + np.linalg.norm(first.r - first.jacobian @ theta) or 1.0
        lengths = np.linalg.norm(first.jacobian, axis=0)
        steepness = np.linalg.norm(first.normals / np.where(lengths > 0, lengths, 1.0), axis=1)
        self._unit, self._factors = size**2, 1 / np.where(steepness > 0, size * steepness, 1.0)
        self._tau = (self._options.tau or FIRST_TAU) if len(first.g) else math.inf

    def solve(self, known: Multipliers | None) -> Result:
        context, before, fit = self._context, math.inf, self._minimiser.sample.fit
        p = np.zeros(len(self._factors))
        if known:
            p = np.maximum(fit.signs * known.rows[fit.rows], 0.0) / (self._unit * self._factors)
        self._show(self._minimiser.sample, 0.0, 0.0, EVERY_STEP)
        for _ in range(MOST_OUTER_STEPS):
            if not context.has_outer_steps_left:
                return self._ended(Status.OUTER_LIMIT)
            penalty = Penalty(self._parts, p, np.full(len(p), self._tau))
            try:
                cost, steps = Cost(penalty, self._unit, self._factors), self._steps_left()
                end = self._minimiser.minimise(cost, steps)  # (4)
                result = proposal(end, self._options)
                if self._record(end, result) and not result.status.solved:
                    return self._ended(Status.CALLBACK)
            except (Stop, KeyboardInterrupt) as stop:
                return self._ended(Stop.status_of(stop))
            error = violation(end) + unsettled(end) / self._unit
            is_stuck = not 0 < error < STUCK * before or self._steps_left() <= 0
            if result.status is Status.OPTIMAL or is_stuck:
                break
            p = penalty(self._factors * end.sample.g)[1]  # (6)
            before, self._tau = error, self._tau * TAU_RISE
        return result

    def _steps_left(self) -> int:
        return self._last_step - self._context.budget.steps

    def _ended(self, status: Status) -> Result:
        sample = self._minimiser.sample
        return Result.of(status, sample.x, sample.point.at_x.values)

    def _stepped(self, now: FitIterate, share: float) -> None:
        self._context.begin_step()
        self._show(now.sample, now.gain / (now.size or 1.0), share, EVERY_STEP)

    def _show(self, sample: Sample, optimality: float, length: float, level: int) -> None:
        if (observer := self._context.observer).level >= level:
            values, tau = sample.point.at_x.values, self._tau if len(sample.g) else 0.0
            errors = largest(violations(sample.fit.problem, values)), optimality
            observer.show(Line(values[0], *errors, tau, length=length, trials=int(length > 0)))

    def _record(self, end: FitIterate, result: Result) -> bool:
        """Put x_s into the history, and return whether the user's callback wants to stop."""
        if self._context.observer.level < EVERY_STEP:
            self._show(end.sample, end.gain / (end.size or 1.0), 1.0, OUTER_STEPS)
        point, p = (end.sample.fit.problem, result.x, result.values), result.multipliers.rows
        return self._context.record(*point, lambda: p, tau=self._tau, inner_tol=self._options.tol)
