"""The attempts on a problem, in their order. Each yields its results, or none if it does not apply."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..form.scaling import inside_bounds
from ..problem import Problem, Solution, Status
from ..structure import stages
from ..vectors import Vector, largest
from ..verdict.feasibility import violations
from . import start
from .better_root import Attempt, is_doubtful, or_a_better_branch, or_a_better_root
from .blocks import by_blocks
from .excluded_root import excluded_root
from .level import LevelMethod
from .rescaling import GROWN
from .run import Plan
from .runner import NO_PUSH, RETRIED, Runner, is_smooth, settles
from .schedule import is_to_the_letter
from .traits import is_initialised, is_nearly_square, is_small

WARM_STEPS = 40  # a warm start that needs more has gone badly
PROJECTIONS = 6  # of its steps may be projected onto the bounds
# A good start gets so many steps, with these barriers if the model is square and if it is not.
NEWTON_STEPS, NEWTON_BARRIER, KEPT_BARRIER = 30, 1e-20, 1e-12
PLAINLY_INFEASIBLE, DETERMINED = 1e-3, 1e-3
LOW_TAU_GOAL = 1e-3  # share of the violation, until which H itself is minimised
NEARBY_STARTS = 3
FARTHEST_GROWN = 1e10  # beyond this a variable has only run away
PATIENCE, PATIENCE_WITH_FREEDOM = 100, 300  # steps to become feasible: square, and nearly so
HASTY_STEPS = 50
BLOCK_PASSES, BLOCKS_BARRIER, BLOCKS_PUSH = 2, 1e-4, 1e-6
DESPITE_STEPS = 30  # for finding another root, where the nearest is cut off
UNCONVERGED = 0.01  # a row that holds this share of the largest violation


def attempts(runner: Runner) -> Iterator[Attempt]:
    options = runner.monitor.options
    if not runner.layout.n:
        yield without_variables
    elif options.method == "level" and runner.problem.sense:
        yield by_levels
    elif options.fixed_tau or not runner.request.retry:
        yield from (warm, just_once)
    else:
        yield from (warm, from_a_good_start)
        if root := _cut_off_root(runner):
            yield functools.partial(despite_the_root, root)
            return
        layout = runner.layout
        if runner.results and is_small(layout) and layout.n == layout.equalities == layout.m:
            yield hastily
        yield cold
        if not runner.request.brief:
            yield from _further_attempts(runner) if runner.layout.m else [in_own_units]


def _further_attempts(runner: Runner) -> Iterator[Attempt]:
    # The blocks only seek feasibility. Room only matters close to it, and far off it repeats the last run.
    if not any(_is_nearly_feasible(runner, found.x) for found in runner.results):
        first = [from_blocks, softly]
    elif runner.layout.n > runner.layout.equalities:
        first = [with_room, softly, from_blocks]
    else:
        first = [from_blocks, with_room, softly]
    for attempt in (*first, in_own_units, in_grown_sizes, with_low_tau, from_nearby):
        yield attempt
        # The others are for poor starts. From a good one they end in the same place.
        infeasible = any(found.status is Status.INFEASIBLE for found in runner.results)
        if infeasible and is_initialised(runner):
            return


def without_variables(runner: Runner) -> Iterator[Solution]:
    """Every row is constant, and the presolve has found them all true."""
    form, point = runner.form_at(runner.problem.start, 0.0)
    multipliers = form.to_user(point, np.zeros(form.m), np.zeros(0))
    yield Solution(Status.OPTIMAL, point.user_x, point.evaluation.values, multipliers)


def by_levels(runner: Runner) -> Iterator[Solution]:
    form, point = runner.form_at(runner.problem.start, runner.options.bound_push)
    yield LevelMethod(form, runner.request.choice, runner.monitor).solve(point, runner.request.p0)


def warm(runner: Runner) -> Iterator[Solution]:
    """From known multipliers."""
    if runner.request.warm is None:
        return
    exact = is_to_the_letter(runner.options)
    plan = Plan() if exact else Plan(steps=WARM_STEPS, projections=PROJECTIONS)
    resumed = not runner.options.warm_start_init_point
    form, point = runner.form_at(runner.problem.start, NO_PUSH, resumed)
    solution = runner.warm(form, point, runner.request.warm, plan)
    if solution.status not in (*RETRIED, Status.UNBOUNDED):
        yield solution
    runner.monitor.say("The warm start went badly. Starting cold.")


def just_once(runner: Runner) -> Iterator[Solution]:
    yield runner.cold(runner.problem.start, runner.options.bound_push, Plan())


def from_a_good_start(runner: Runner) -> Iterator[Solution]:
    """Newton's method from the start as it is, if that could be near a solution."""
    problem, layout, request = runner.problem, runner.layout, runner.request
    if request.warm or request.p0 is not None or is_to_the_letter(runner.options):
        return
    square = layout.n <= layout.equalities or not (problem.sense and len(layout.gradient_entries))
    confined = layout.m > layout.equalities or np.isfinite([problem.lower, problem.upper]).any()
    if not (problem.start.any() and (square or confined)):  # else a cold start is no different
        return
    x = inside_bounds(problem, problem.start, NO_PUSH)
    if not (is_smooth(runner.at(x)) and (square or _is_nearly_feasible(runner, x))):
        return
    form, point = runner.form_at(x, 0.0)
    zeros = form.to_user(point, np.zeros(form.m), np.zeros(form.bounds.count))
    found = (zeros, True) if square else start.multipliers_at(form, point)
    if not found:
        return
    multipliers, strict = found
    plan = Plan(steps=NEWTON_STEPS, tentative=True, projections=PROJECTIONS)
    kept = runner.warm(form, point, multipliers, plan, NEWTON_BARRIER if square else KEPT_BARRIER)
    if kept.status in (*RETRIED, Status.UNBOUNDED):
        runner.monitor.say("The start is not near a solution. Starting cold.")
        return
    isolated = strict and (kept.accuracy is None or kept.accuracy.values < DETERMINED)
    if square or isolated or not kept.status.solved:
        yield kept
        return
    # Where the model is flat, as x*y*z is at 0, the conditions (2) say little.
    other = next(cold(runner))
    gain = problem.sense * (kept.values[0] - other.values[0])
    better = other.status.solved and gain > runner.options.acceptable_tol * abs(kept.values[0])
    overrides = other.status in (Status.UNBOUNDED, Status.INTERRUPTED, Status.CALLBACK)
    yield other if better or overrides else kept


def hastily(runner: Runner) -> Iterator[Solution]:
    """Cold, but where that would need a restoration, the blocks are tried first."""
    plan = Plan(infeasible_steps=HASTY_STEPS, hasty=True)
    found = runner.cold(runner.problem.start, runner.options.bound_push, plan)
    if settles(found):
        yield or_a_better_root(runner, found, _in_own_units, _through_blocks)
    for found in itertools.islice(_through_blocks(runner), 1):
        if found.status not in (*RETRIED, Status.ACCEPTABLE) and not is_doubtful(runner, found):
            yield found
    runner.monitor.say("Starting cold again.")


def cold(runner: Runner) -> Iterator[Solution]:
    solution, layout = _from_the_start(runner), runner.layout
    if layout.n <= layout.equalities:
        yield or_a_better_root(runner, solution, _in_own_units, _through_blocks)
    else:
        yield or_a_better_branch(runner, solution, _through_blocks)


def despite_the_root(root: Solution, runner: Runner) -> Iterator[Solution]:
    runner.monitor.say("The limits cut off the root near the start. Looking for another.")
    plan = Plan(infeasible_steps=DESPITE_STEPS)
    found = runner.cold(runner.problem.start, runner.options.bound_push, plan)
    yield found if settles(found) else root


def in_own_units(runner: Runner) -> Iterator[Solution]:
    for solution in _in_own_units(runner):
        yield or_a_better_root(runner, solution, _through_blocks)


def _in_own_units(runner: Runner) -> Iterator[Solution]:
    if runner.problem is not runner.given:
        runner.monitor.say("Starting again, in the model's own units.")
        yield _from_the_start(runner.in_own_units())


def from_blocks(runner: Runner) -> Iterator[Solution]:
    if is_nearly_square(runner.layout):
        yield from _through_blocks(runner)


def with_room(runner: Runner) -> Iterator[Solution]:
    """Where the inequalities leave no interior, the barrier drives the multipliers beyond all use."""
    if runner.layout.m > runner.layout.equalities:
        runner.monitor.say("Starting again, with the limits moved out by tol.")
        yield runner.widened()


def softly(runner: Runner) -> Iterator[Solution]:
    runner.monitor.say("Starting again, with rows that yield.")
    yield runner.cold(runner.problem.start, runner.options.bound_push, Plan(soft=True))


def with_low_tau(runner: Runner) -> Iterator[Solution]:
    runner.monitor.say("Starting again, with a low tau.")
    plan = Plan(restore_to=LOW_TAU_GOAL)
    yield runner.in_own_units().cold(runner.problem.start, runner.options.bound_push, plan)


def in_grown_sizes(runner: Runner) -> Iterator[Solution]:
    """A run that has carried variables far beyond their units has found their sizes, if no more."""
    problem = runner.given
    best = min(runner.results, key=lambda found: largest(violations(problem, found.values)))
    sizes = np.maximum(np.abs(best.x), problem.units)
    if GROWN < largest(sizes / runner.problem.units) < FARTHEST_GROWN:
        runner.monitor.say("Starting again, in the sizes of the least violated point.")
        yield runner.in_sizes(sizes).cold(problem.start, runner.options.bound_push, Plan())


def from_nearby(runner: Runner) -> Iterator[Solution]:
    if not is_small(runner.layout):
        return
    problem, push, random = runner.problem, runner.options.bound_push, np.random.default_rng(0)
    size = np.minimum(
        problem.units + np.abs(problem.start) / 2, (problem.upper - problem.lower) / 4
    )
    for spread in 3.0 ** np.arange(NEARBY_STARTS):
        runner.monitor.say("Starting again, from a point nearby.")
        x = problem.start + spread * size * random.standard_normal(len(size))
        if _is_defined(problem, x := inside_bounds(problem, x, push)):
            yield runner.cold(x, push, Plan())


def _cut_off_root(runner: Runner) -> Solution | None:
    problem = runner.problem
    if runner.layout.n != runner.layout.equalities or not is_initialised(runner):
        return None
    return excluded_root(problem, inside_bounds(problem, problem.start, NO_PUSH), runner.monitor)


def _from_the_start(runner: Runner) -> Solution:
    hurried = runner.request.brief or runner.layout.n <= runner.layout.equalities
    patience = PATIENCE if hurried else PATIENCE_WITH_FREEDOM
    plan = Plan(infeasible_steps=patience if is_nearly_square(runner.layout) else math.inf)
    return runner.cold(runner.problem.start, runner.options.bound_push, plan)


def _through_blocks(runner: Runner) -> Iterator[Solution]:
    problem, say, order = runner.problem, runner.monitor.say, stages(runner.problem)
    push = runner.options.bound_push
    x = runner.form_at(problem.start, push)[1].user_x
    for _ in range(BLOCK_PASSES):
        say(f"Solving the equalities block by block, in {len(order)} stages.")
        x = by_blocks(problem, x, order, runner.monitor)
        if not _is_defined(problem, x):
            return
        say("Starting again, from the blocks' solutions.")
        yield (last := runner.cold(x, BLOCKS_PUSH, Plan(infeasible_steps=PATIENCE), BLOCKS_BARRIER))
        # A few variables can be carried onto a plateau while the rest are still far off. Once the
        # rest have settled, those often converge from their first values.
        excess, functions = violations(problem, last.values), problem.functions
        unconverged = (excess > UNCONVERGED * largest(excess))[functions.jacobian_rows]
        columns, x = functions.jacobian_columns[unconverged], last.x.copy()
        x[columns] = inside_bounds(problem, problem.start, push)[columns]


def _is_nearly_feasible(runner: Runner, x: Vector) -> bool:
    at_x = runner.at(x)
    allowed = PLAINLY_INFEASIBLE * np.maximum(1.0, at_x.terms())
    return bool((violations(runner.problem, at_x.values) <= allowed).all())


def _is_defined(problem: Problem, x: Vector) -> bool:
    at_x = problem.functions.at(x)
    return bool(np.isfinite(at_x.values).all() and np.isfinite(at_x.jacobian()).all())
