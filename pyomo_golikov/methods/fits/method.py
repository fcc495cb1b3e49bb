"""The attempt on a sum of squares: (6) as ever, but with Marquardt's method as the minimiser of (4)."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_golikov.linalg.vectors import Vector, largest
from pyomo_golikov.nlp.context import EVERY_STEP, OUTER_STEPS, Line
from pyomo_golikov.nlp.problem import Multipliers, OuterStep, Solution, Squares, Status, Stop
from pyomo_golikov.nlp.scaling import inside_bounds
from pyomo_golikov.nlp.verdict.feasibility import violations

from ..equations.method import NO_BARRIER
from ..minimiser.linesearch import Step
from ..multipliers.restoration import STUCK
from ..paper import updates
from ..paper.loop import iterates
from ..paper.phi import Penalty
from ..task import Runner, is_smooth
from .estimate import proposal, unsettled, violation
from .marquardt import Cost, Iterate, Marquardt, has_slopes
from .reduced import Reduced, Sample

# The steps are dense in the parameters. With rows, a model that has more is seldom a fit.
MOST_PARAMETERS, MOST_WITH_ROWS = 100, 20
DATA_PER_PARAMETER = 2  # with fewer squares, Newton's method does as well
LARGEST_MATRIX = 3e7  # entries, which is 240 MB
MOST_STEPS = 300  # and half of those that are left, so that other attempts can follow
# Marquardt's steps creep along a steep penalty, so τ starts low and rises with each outer step.
FIRST_TAU, TAU_RISE, OUTER_LIMIT = 1e2, 30.0, 9


def squares_of(runner: Runner, most_parameters: int = MOST_PARAMETERS) -> Squares | None:
    """If the objective is their sum, and there are few parameters."""
    problem, layout, options = runner.given, runner.layout, runner.monitor.options
    parameters = layout.n - layout.equalities
    if options.method != "simple" or not 0 < parameters <= most_parameters:
        return None
    squares = problem.minimised_squares()
    rows = layout.n + layout.m + (len(squares.weights) if squares else 0)
    return squares if rows * parameters <= LARGEST_MATRIX else None


def as_a_fit(runner: Runner) -> Iterator[Solution]:
    problem, layout = runner.given, runner.layout
    if not runner.options.rewrite or (layout.m and runner.request.warm):
        return
    squares = squares_of(runner, MOST_WITH_ROWS if layout.m else MOST_PARAMETERS)
    if not squares or len(squares.weights) <= DATA_PER_PARAMETER * (layout.n - layout.equalities):
        return
    inside = (problem.lower < problem.start) & (problem.start < problem.upper)
    pushed = inside_bounds(problem, problem.start, runner.options.bound_push)
    if not is_smooth(runner.at(x := np.where(inside, problem.start, pushed))):
        x = runner.form_at(problem.start, runner.options.bound_push)[1].user_x
    runner.monitor.say("The objective is a sum of squares.")
    if found := fitted(runner, squares, x):
        runner.results.append(found)
        yield found
    runner.monitor.say("That did not settle it. Starting cold.")


def fitted(
    runner: Runner,
    squares: Squares,
    x: Vector,
    known: Multipliers | None = None,
    steps: int = MOST_STEPS,
) -> Solution | None:
    """None if the fit cannot begin at x."""
    first = Reduced(runner.given, squares, runner.options, runner.monitor.check_time).first(x)
    return _Run(runner, first, steps).solve(known) if first and has_slopes(first) else None


class _Run:
    def __init__(self, runner: Runner, first: Sample, steps: int) -> None:
        self._monitor, self._options = runner.monitor, runner.options
        self._minimiser = Marquardt(first, self._options.tol, self._stepped)
        self._parts = runner.request.choice.parts(0, len(first.g))
        left = self._options.max_iter - self._monitor.steps
        self._last_step = self._monitor.steps + min(steps, (left + 1) // 2)
        # f and g are scaled so that the same move of the parameters changes both by about 1.
        theta = first.x[first.fit.parameters]
        size = np.linalg.norm(first.r) + np.linalg.norm(first.r - first.jacobian @ theta) or 1.0
        lengths = np.linalg.norm(first.jacobian, axis=0)
        steepness = np.linalg.norm(first.normals / np.where(lengths > 0, lengths, 1.0), axis=1)
        self._unit, self._factors = size**2, 1 / np.where(steepness > 0, size * steepness, 1.0)
        self._tau = (self._options.tau or FIRST_TAU) if len(first.g) else math.inf
        self._end: Iterate

    def solve(self, known: Multipliers | None) -> Solution:
        monitor, before, fit = self._monitor, math.inf, self._minimiser.sample.fit
        p = np.zeros(len(self._factors))
        if known:
            p = np.maximum(fit.signs * known.rows[fit.rows], 0.0) / (self._unit * self._factors)
        try:
            self._show(self._minimiser.sample, 0.0, Step(), EVERY_STEP)
            for s, _ in enumerate(iterates(self._minimum, updates.simple, p)):
                solution = proposal(self._end, self._options)
                if self._record(solution) and not solution.status.solved:
                    raise Stop(Status.CALLBACK)
                error = violation(self._end) + unsettled(self._end) / self._unit
                if solution.status is Status.OPTIMAL or s == OUTER_LIMIT:
                    break
                if not 0 < error < STUCK * before or monitor.steps >= self._last_step:
                    break
                before, self._tau = error, self._tau * TAU_RISE
        except (Stop, KeyboardInterrupt) as stop:
            sample = self._minimiser.sample
            zeros = (np.zeros(len(v)) for v in (sample.point.residual, sample.x, sample.x))
            status = Stop.status_of(stop)
            return Solution(status, sample.x, sample.point.at_x.values, Multipliers(*zeros))
        return solution

    def _minimum(self, p: Vector, s: int) -> updates.Minimum:
        if len(self._monitor.history) >= self._options.max_outer_iter:
            raise Stop(Status.OUTER_LIMIT)
        penalty = Penalty(self._parts, p, np.full(len(p), self._tau))
        steps = self._last_step - self._monitor.steps
        self._end = self._minimiser.minimise(Cost(penalty, self._unit, self._factors), steps)
        g = self._factors * self._end.sample.g
        _, phi_g, phi_gg = penalty(g)
        mixed = functools.partial(penalty.mixed, g)
        return updates.Minimum(p, g, phi_g, phi_gg, mixed, 0, lambda *_: None)

    def _stepped(self, now: Iterate, share: float) -> None:
        self._monitor.begin_step()
        self._show(now.sample, now.gain / (now.size or 1.0), Step(share, trials=1), EVERY_STEP)

    def _show(self, sample: Sample, optimality: float, step: Step, level: int) -> None:
        if (monitor := self._monitor).level >= level:
            values, tau = sample.point.at_x.values, self._tau if len(sample.g) else 0.0
            errors = values[0], largest(violations(sample.fit.problem, values)), optimality
            counts = len(monitor.history), monitor.steps
            monitor.show(Line(*counts, *errors, tau, NO_BARRIER, step, False, ""))

    def _record(self, solution: Solution) -> bool:
        """Returns whether the user's callback wants to stop."""
        monitor, end = self._monitor, self._end
        problem = end.sample.fit.problem
        if monitor.level < EVERY_STEP:
            self._show(end.sample, end.gain / (end.size or 1.0), Step(1.0), OUTER_STEPS)
        errors = float(solution.values[0]), largest(violations(problem, solution.values))
        step = OuterStep(len(monitor.history), monitor.steps, *errors, self._tau, self._options.tol)
        if monitor.wants_iterates:
            rows = solution.multipliers.rows
            rows = np.where(np.isposinf(problem.row_upper), -rows, rows)  # g = lower - body
            step = dataclasses.replace(step, x=solution.x.copy(), p=rows[1:])
        return monitor.record(step)
