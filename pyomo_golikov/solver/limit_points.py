"""Examines a solution that is only the limit of a run: the tip of a cone, or a point near infinity.

The conditions (2) hold at neither, but a run comes as near to them as any tolerance asks. The model
often goes on beyond such a point, and short runs from the other side show whether it falls there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..graph.propagation import Box
from ..linalg.vectors import Mask, Vector, accumulate, clipped, largest, scatter
from ..methods.minimiser.layout import Layout
from ..methods.multipliers import method as multipliers
from ..methods.task import Start, Task, is_smooth
from ..nlp.context import Context
from ..nlp.feasibility import holds, violations
from ..nlp.result import UNDETERMINED, Result
from ..nlp.status import Status, Stop
from .plateau import least_gain

SHORT_RUN = 25  # Within so many steps, a run must show where it leads.
ACROSS = 1e-3  # A cone is cut at this share of a variable's size from its tip.
RUNGS = 4  # While the objective falls, it is cut so often, each time further out.
MOST_CUT = 3  # It is cut across at most so many variables, on either side.
FAR = 1e3  # A variable may be on its way to infinity at so many times its size and its start.
FURTHER = 10.0  # A variable that is held moves on by this factor.
NEARLY_LEVEL = 1e-3  # So near to its limit, the objective changes by less than this share.
NEGLIGIBLE = 1e-3  # A variable that moves the objective by this share of `tol` does not matter.
NEARER = 0.2  # On the way back from infinity, each ratio to a size is raised to this power.


def below_a_tip(task: Task, context: Context, solved: Result) -> Result | None:
    """Return a feasible point that is clearly lower than a solution without multipliers.

    Along any ray from there, some variable moves. So each is held a little way off in turn, which
    keeps the run from falling back into the tip.
    """
    problem, rows = task.problem, solved.optimum.rows_without_duals
    if not (problem.sense and problem.functions.nonlinear[rows].any()):
        return None
    context.observer.say("No multipliers exist there. Looking beyond that point.")
    wanted = least_gain(task.at(solved.x).terms()[0], task.options.acceptable_tol)
    wanted = max(wanted, 10 * np.abs(solved.multipliers.rows) @ violations(problem, solved.values))
    for column, start in _beyond_a_tip(task, solved):
        lowest = solved
        for _ in range(RUNGS):
            found = _holding(task, context, column, start)
            if not (found and problem.sense * (found.values[0] - lowest.values[0]) < 0):
                break
            lowest = found
            start = clipped(solved.x + FURTHER * (found.x - solved.x), problem.lower, problem.upper)
        if problem.sense * (solved.values[0] - lowest.values[0]) > wanted:
            return lowest
    return None


def _beyond_a_tip(task: Task, solved: Result) -> Iterator[tuple[int, Vector]]:
    """Yield the variables on which those rows pull hardest, each with a start on either side."""
    problem, functions, x = task.problem, task.problem.functions, solved.x
    is_blocking = np.isin(functions.jacobian_rows, solved.optimum.rows_without_duals)
    is_blocking &= (problem.lower < problem.upper)[functions.jacobian_columns]
    pulls = solved.multipliers.rows[functions.jacobian_rows] * task.at(x).jacobian() * is_blocking
    columns = np.unique(functions.jacobian_columns[is_blocking])
    steps = ACROSS * np.maximum(np.abs(x), task.sized.units)
    forces = np.abs(accumulate(functions.jacobian_columns, pulls, len(x)) * steps)
    for column in columns[np.argsort(-forces[columns])[:MOST_CUT]].tolist():
        for side in 1, -1:
            start = x.copy()
            start[columns] += side * (steps * scatter(len(x)) / 2)[columns]
            start[column] = x[column] + side * steps[column]
            if problem.lower[column] <= start[column] <= problem.upper[column]:
                yield column, clipped(start, problem.lower, problem.upper)


def runs_off(task: Task, context: Context, solved: Result) -> Mask | None:
    """Return the variables that are on their way to infinity, if the objective falls along that way.

    The farthest is held further in and further out. In a level valley the objective is the same at
    both, and beside a true minimum it is higher at both.
    """
    problem, x, accuracy = task.problem, solved.x, solved.optimum.accuracy
    if not (problem.sense and accuracy and accuracy.values > UNDETERMINED):
        return None
    ratios, is_loose = np.abs(x) / _sizes(task), accuracy.by_variable > UNDETERMINED
    is_far = is_loose & (ratios > FAR) & np.isinf(np.where(x > 0, problem.upper, problem.lower))
    if not (is_far.any() and _bends_the_lagrangian(task, solved, is_far)):
        return None
    context.observer.say("Some Vars have gone very far. Holding them further in and further out.")
    column = int(np.argmax(ratios * is_far))

    def rise(factor: float) -> float:
        powers = 1.0 * is_far - (is_loose & (ratios < 1 / FAR))
        start = clipped(x * factor**powers, problem.lower, problem.upper)
        found = _holding(task, context, column, start)
        return problem.sense * (found.values[0] - solved.values[0]) if found else np.nan

    terms, first = task.at(x).terms()[0], task.at(problem.start).terms()[0]
    noise, factor = task.options.tol * terms, FURTHER
    while abs(inwards := rise(1 / factor)) <= noise and factor * FAR < ratios[column]:
        factor *= FAR
    is_falling = noise < inwards < NEARLY_LEVEL * np.fmax(terms, first)
    return is_far if is_falling and not rise(FURTHER) > noise + NEARLY_LEVEL * inwards else None


def _bends_the_lagrangian(task: Task, solved: Result, is_far: Mask) -> bool:
    """Return whether these variables matter. The barrier alone can push one far that does not."""
    problem, at_x, x = task.problem, task.at(solved.x), np.abs(solved.x)
    left, right = problem.functions.hessian_rows, problem.functions.hessian_columns
    weights = np.concatenate([[1.0], np.abs(solved.multipliers.rows[1:])])
    bends = (at_x.hessian(weights) * x[left] * x[right])[is_far[left] | is_far[right]]
    return not largest(bends) <= NEGLIGIBLE * task.options.tol * at_x.terms()[0]


def back_from_infinity(task: Task, solved: Result, is_far: Mask) -> Vector:
    """Return an ordinary point on the valley's other side, where 1/x has passed through 0.

    A curve a + b exp(k t) becomes a line as k falls to 0 and b grows, and bends the other way beyond.
    """
    problem, sizes, accuracy = task.problem, _sizes(task), solved.optimum.accuracy
    assert accuracy
    ratios = np.abs(solved.x) / sizes
    is_turned = is_far | ((accuracy.by_variable > UNDETERMINED) & (ratios < 1 / FAR))
    turned = np.where(is_turned, -np.sign(solved.x) * sizes * ratios**NEARER, solved.x)
    return clipped(turned, problem.lower, problem.upper)


def _sizes(task: Task) -> Vector:
    return np.maximum(np.abs(task.problem.start), task.sized.units)


def _holding(task: Task, context: Context, column: int, start: Vector) -> Result | None:
    """Return where a few steps lead with one variable held at its start, if that point is feasible."""
    given, is_held = task.problem, np.arange(len(start)) == column
    box = Box(given.lower, given.upper).fixing(is_held, start)
    problem = replace(given.with_bounds(*box), start=start)
    if not is_smooth(problem.functions.at(start)):
        return None
    trial = replace(task.restated(problem), layout=Layout(problem))
    brief = replace(context, last_step=min(context.last_step, context.budget.steps + SHORT_RUN))
    found = multipliers.solve(trial, Start(), brief)
    if found.status.is_requested or found.status in (Status.TIME_LIMIT, Status.CPU_LIMIT):
        raise Stop(found.status)
    is_feasible = found.status.solved or holds(problem, trial.at(found.x), task.options.tol).all()
    return found if is_feasible else None
