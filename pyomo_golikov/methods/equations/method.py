"""The engine for square models, whose equalities are solved as equations."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from ...linalg.vectors import Mask, Vector, clipped, largest
from ...nlp.context import EVERY_STEP, OUTER_STEPS, Context, Line
from ...nlp.feasibility import violations
from ...nlp.options import Options
from ...nlp.result import Result
from ...nlp.scales.scaling import inside_bounds
from ...nlp.status import Status, Stop
from ...nlp.verdict.check import is_feasible
from ...nlp.verdict.rounding import is_steep
from ..task import NO_PUSH, Start, Task, is_smooth
from .blocks import Blocks, Progress
from .limits import cut_off, free_root, nearly_met
from .order import Equations
from .point import EquationPoint
from .root import Root
from .starts import pushed

LEAST_SHARE = 0.1  # A step on a few rows counts as this share of one, since it evaluates them all.
SLOW_STEPS = 12  # So many more steps may lead to a double root, where each only halves the error.


class _Tracker:
    """Counts the steps and logs them. `best` is the least violated point so far."""

    def __init__(self, task: Task, context: Context, start: EquationPoint) -> None:
        self._context, self._unknowns = context, task.layout.n
        self.best, self._least = start, _violation(start)

    def __call__(self, step: Progress) -> None:
        share = max(LEAST_SHARE, step.unknowns / self._unknowns)
        if is_whole := self._context.budget.completes_a_step(share):
            self._context.begin_step()
        if (violation := _violation(step.point)) < self._least:
            self.best, self._least = step.point, violation
        if is_whole and self._context.observer.level >= EVERY_STEP:
            line = Line(step.point.at_x.values[0], violation, shift=step.shift, trials=1)
            self._context.observer.show(line._replace(length=step.length))


def solve(task: Task, start: Start, context: Context) -> Result | Start:
    """Solve a square problem. Whatever p is, x_s is the root, so one outer step is enough."""
    problem, observer = task.problem, context.observer
    tracker = _Tracker(task, context, first := _start(task))
    if observer.level >= EVERY_STEP:
        observer.show(Line(first.at_x.values[0], _violation(first)))
    if not task.options.max_outer_iter:
        return _ended(first, Status.OUTER_LIMIT)
    try:
        found = _solve(Equations(problem, tracker), first, task.options)
    except (Stop, KeyboardInterrupt) as stop:
        return _ended(tracker.best, Stop.status_of(stop))
    if isinstance(found, Result) and found.status.solved:
        if OUTER_STEPS <= observer.level < EVERY_STEP:
            violation = largest(violations(problem, found.values))
            observer.show(Line(found.values[0], violation, length=1.0))
        p, tol = found.multipliers.rows, task.options.tol
        context.record(problem, found.x, found.values, lambda: p, tau=np.inf, inner_tol=tol)
    return found


def solve_the_equalities(
    task: Task, start: Start, context: Context, persistent: bool
) -> Start | None:
    """Propose no solution, but a start for a nearly square model."""
    x = with_equalities_solved(task, context, persistent)
    return Start(x) if is_smooth(task.at(x)) else None


def _solve(equations: Equations, start: EquationPoint, options: Options) -> Result | Start:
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
    whole: Blocks, end: EquationPoint, options: Options
) -> tuple[Root | None, Result | None]:
    """Return the root without the bounds, and a point within them that is as good."""
    root = free_root(whole, end, options)
    return root, nearly_met(whole, root.point if root else end, options)


def _proposal(
    equations: Equations, point: EquationPoint, options: Options
) -> Result | Start | None:
    root = Root.at(equations.whole, point)
    for _ in range(SLOW_STEPS):
        if not root or root.reached(options) or not (closer := root.closer()):
            break
        root = closer
    limits = root.reached(options) if root else None
    if not (root and limits and is_feasible(root.whole.problem, root.point.x, limits)):
        return None
    solution = root.solution(limits.status, options)
    if not solution:  # The objective may prefer another root beside this one.
        return Start(root.point.x)
    if len(equations.matching.spare_rows):
        rows = np.union1d(solution.optimum.dependent_rows, equations.matching.overdetermined()[0])
        return solution.with_evidence(dependent_rows=rows)
    return solution


def with_equalities_solved(task: Task, context: Context, persistent: bool = True) -> Vector:
    """Return the start with its equalities solved. Variables that are left over keep their values."""
    start = _start(task)
    return Equations(task.problem, _Tracker(task, context, start)).solve(start, persistent).x


def _start(task: Task) -> EquationPoint:
    """Return the start as it is if possible, since a push off the bounds would wipe out traces."""
    problem = task.problem
    inside = (problem.lower < problem.start) & (problem.start < problem.upper)
    plain = dataclasses.replace(problem, column_factors=None)
    x = np.where(inside, problem.start, inside_bounds(plain, problem.start, NO_PUSH))
    start = EquationPoint(problem, x)
    if is_smooth(start.at_x) and not _is_beside_a_pole(start, inside):
        return start
    return EquationPoint(problem, task.form_at(problem.start, task.options.bound_push)[1].user_x)


def _is_beside_a_pole(start: EquationPoint, inside: Mask) -> bool:
    """Return whether the model is infinite on the bound that the start has only just left.

    From there, each Newton step would do no more than double the distance.
    """
    problem = start.problem
    if inside.all() or not is_steep(problem, start.x, start.at_x):
        return False
    on_bounds = clipped(problem.start, problem.lower, problem.upper)
    return bool(np.isinf(problem.functions.at(on_bounds).values[1:]).any())


def _violation(point: EquationPoint) -> float:
    return largest(violations(point.problem, point.at_x.values))


def _ended(point: EquationPoint, status: Status) -> Result:
    return Result.of(status, point.x, point.at_x.values)
