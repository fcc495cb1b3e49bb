"""The attempt on a square model: its equalities are solved as equations, and shown as a run is."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from pyomo_golikov.linalg.vectors import Mask, Vector, clipped, largest
from pyomo_golikov.nlp.context import EVERY_STEP, OUTER_STEPS, Line, Monitor
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Multipliers, OuterStep, Solution, Status, Stop
from pyomo_golikov.nlp.scaling import inside_bounds
from pyomo_golikov.nlp.verdict.check import is_feasible
from pyomo_golikov.nlp.verdict.feasibility import out_of_reach, violations
from pyomo_golikov.nlp.verdict.rounding import is_steep

from ..minimiser.linesearch import Step
from ..multipliers.signs import PATIENCE
from ..multipliers.start import Plan
from ..task import NO_PUSH, Runner, is_smooth
from .blocks import Blocks, Progress
from .limits import cut_off, free_root, nearly_met
from .order import Equations
from .point import Point
from .root import Root
from .starts import pushed

LEAST_SHARE = 0.1  # of a Newton step, that one on a few rows counts as: it evaluates all of them
SLOW_STEPS = 12  # towards a double root, where each only halves the error
NO_BARRIER = 1e-20  # where a logarithm of it is needed


class _Watch:
    """Counts the steps and logs them. `best` is the least violated point so far."""

    def __init__(self, runner: Runner, start: Point) -> None:
        self._monitor, self._unknowns = runner.monitor, runner.layout.n
        self.best, self._least = start, _violation(start)

    def __call__(self, step: Progress) -> None:
        monitor, before = self._monitor, self._monitor.steps
        monitor.begin_part(max(LEAST_SHARE, step.unknowns / self._unknowns))
        if (violation := _violation(step.point)) < self._least:
            self.best, self._least = step.point, violation
        if monitor.steps > before:
            self.show(step.point, Step(step.length, shift=step.shift, trials=1), EVERY_STEP)

    def show(self, point: Point, step: Step, level: int) -> None:
        if (monitor := self._monitor).level >= level:
            counts = len(monitor.history), monitor.steps
            errors = point.at_x.values[0], _violation(point), 0.0
            monitor.show(Line(*counts, *errors, 0.0, NO_BARRIER, step, False, ""))


def as_equations(runner: Runner) -> Iterator[Solution]:
    """Whatever p is, x_s is the root. So one outer step does, and (6) ends on its multipliers."""
    monitor = runner.monitor
    watch = _Watch(runner, start := _start(runner))
    watch.show(start, Step(), EVERY_STEP)
    try:
        if not monitor.options.max_outer_iter:
            raise Stop(Status.OUTER_LIMIT)
        found = _solve(Equations(runner.given, watch), start, runner.options)
    except (Stop, KeyboardInterrupt) as stop:
        yield _ended(watch.best, Stop.status_of(stop))
        return
    if isinstance(found, Point):
        monitor.say("The root is one of many. Going on from it.")
        zeros, plan = _ended(found, Status.STALLED).multipliers, Plan(steps=PATIENCE)
        yield runner.warm(*runner.form_at(found.x, NO_PUSH), zeros, plan)
    elif found.status.solved:
        if monitor.level < EVERY_STEP:
            watch.show(Point(runner.given, found.x), Step(1.0), OUTER_STEPS)
        monitor.record(_outer_step(monitor, runner, found))
        yield found
    else:
        if proof := out_of_reach(runner.given, found.x):
            found = Solution(Status.INFEASIBLE, found.x, found.values, proof, proved=True)
        runner.results.append(found)
        yield found
        monitor.say("No root was found within the limits. Starting cold.")


def _solve(equations: Equations, start: Point, options: Options) -> Solution | Point:
    """A point is returned if it is a root, but the objective may prefer another beside it."""
    whole, end = equations.whole, equations.solve(start)
    if found := _proposal(equations, end, options):
        with contextlib.suppress(Stop):  # the root at hand will do
            if (other := equations.without_trivial_roots(start, end)) is not end:
                return _proposal(equations, other, options) or found
        return found
    root, near = _beyond_the_bounds(whole, end, options)
    if not near and equations.has_remedied:  # a remedy may have led away from the root
        seeded = equations.solve(pushed(whole, start), persistent=False)
        if found := _proposal(equations, seeded, options):
            return found
        other_root, near = _beyond_the_bounds(whole, seeded, options)
        root = root or other_root
    failure = _ended(end if np.isfinite(_violation(end)) else start, Status.STALLED)
    return near or (cut_off(whole.problem, root, options.tol) if root else None) or failure


def _beyond_the_bounds(
    whole: Blocks, end: Point, options: Options
) -> tuple[Root | None, Solution | None]:
    """The root without the bounds, and a point within them that is as good."""
    root = free_root(whole, end, options)
    return root, nearly_met(whole, root.point if root else end, options)


def _proposal(equations: Equations, point: Point, options: Options) -> Solution | Point | None:
    root = Root.at(equations.whole, point)
    for _ in range(SLOW_STEPS):
        if not root or root.reached(options) or not (closer := root.closer()):
            break
        root = closer
    limits = root.reached(options) if root else None
    if not (root and limits and is_feasible(root.whole.problem, root.point.x, limits)):
        return None
    solution = root.solution(limits.status, options)
    if solution and len(equations.matching.spare_rows):
        surplus = equations.matching.overdetermined()[0]
        solution.dependent_rows = np.union1d(solution.dependent_rows, surplus)
    return solution or root.point


def with_equalities_solved(runner: Runner, persistent: bool = True) -> Vector:
    """A start for a nearly square model. The variables that are left over keep their values."""
    start = _start(runner)
    return Equations(runner.given, _Watch(runner, start)).solve(start, persistent).x


def _start(runner: Runner) -> Point:
    """As it is, if possible: a push off the bounds would wipe out the traces."""
    problem = runner.given
    inside = (problem.lower < problem.start) & (problem.start < problem.upper)
    plain = dataclasses.replace(problem, column_factors=None)
    x = np.where(inside, problem.start, inside_bounds(plain, problem.start, NO_PUSH))
    start = Point(problem, x)
    if is_smooth(start.at_x) and not _is_beside_a_pole(start, inside):
        return start
    return Point(problem, runner.form_at(problem.start, runner.options.bound_push)[1].user_x)


def _is_beside_a_pole(start: Point, inside: Mask) -> bool:
    """Whether the model is infinite on the bound that the start has only just left.

    From there, each Newton step would do no more than double the distance.
    """
    problem = start.problem
    if inside.all() or not is_steep(problem, start.x, start.at_x):
        return False
    on_bounds = clipped(problem.start, problem.lower, problem.upper)
    return bool(np.isinf(problem.functions.at(on_bounds).values[1:]).any())


def _violation(point: Point) -> float:
    return largest(violations(point.problem, point.at_x.values))


def _ended(point: Point, status: Status) -> Solution:
    zeros = (np.zeros(len(vector)) for vector in (point.residual, point.x, point.x))
    return Solution(status, point.x, point.at_x.values, Multipliers(*zeros))


def _outer_step(monitor: Monitor, runner: Runner, solution: Solution) -> OuterStep:
    counts, objective = (len(monitor.history), monitor.steps), float(solution.values[0])
    violation = largest(violations(runner.given, solution.values))
    step = OuterStep(*counts, objective, violation, np.inf, monitor.options.tol)
    if not monitor.wants_iterates:
        return step
    return dataclasses.replace(step, x=solution.x.copy(), p=solution.multipliers.rows[1:])
