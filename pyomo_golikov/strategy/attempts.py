"""The attempts on a problem, in their order. Each yields its results, or none if it does not apply."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..errors import EvaluationError
from ..form.scaling import inside_bounds
from ..problem import Problem, Solution, Status, Stop
from ..run import start
from ..run.level import LevelMethod
from ..run.rescaling import GROWN
from ..run.run import Plan
from ..run.schedule import is_to_the_letter
from ..vectors import Vector, largest
from ..verdict.feasibility import violations
from .fit import as_a_fit
from .runner import NO_PUSH, RETRIED, Runner, is_smooth
from .square import NO_BARRIER, as_equations, with_equalities_solved
from .starts import spread_starts
from .traits import FEW_FREEDOMS, is_nearly_square, is_small

Attempt = Callable[[Runner], Iterator[Solution]]

WARM_STEPS = 40  # a warm start that needs more has gone badly
PROJECTIONS = 6  # of its steps may be projected onto the bounds
NEWTON_STEPS, KEPT_BARRIER = 30, 1e-12  # for a start that may be a solution
PLAINLY_INFEASIBLE, DETERMINED = 1e-3, 1e-3
LOW_TAU_GOAL = 1e-3  # share of the violation, until which H itself is minimised
OTHER_STARTS = 3
FARTHEST_GROWN = 1e10  # beyond this a variable has only run away
PATIENCE, PATIENCE_WITH_FREEDOM = 100, 300  # steps to become feasible: square, and nearly so
BLOCKS_BARRIER, BLOCKS_PUSH = 1e-4, 1e-6
# Where a limit cuts off the root of so many equalities, a run gets so many steps to find another.
FLOWSHEET, DESPITE_STEPS = 30, 30
COLLAPSED = 1e-8  # share of its start


def attempts(runner: Runner) -> Iterator[Attempt]:
    options = runner.monitor.options
    if not runner.layout.n:
        yield without_variables
    elif options.method == "level" and runner.problem.sense:
        yield by_levels
    elif options.fixed_tau or not runner.request.retry:
        yield from (warm, just_once)
    else:
        layout, plain = runner.layout, runner.request.p0 is None and not is_to_the_letter(options)
        if plain and layout.n <= layout.equalities:
            yield as_equations
            if layout.n >= FLOWSHEET and any(found.cut_off for found in runner.results):
                yield despite_the_root
                return
        else:
            yield from (as_a_fit, warm, from_a_solution) if plain else [warm]
        yield cold
        if not runner.request.brief:
            yield from _further_attempts(runner) if layout.m else [in_own_units, from_other_starts]


def _further_attempts(runner: Runner) -> Iterator[Attempt]:
    # The blocks only seek feasibility. Room only matters close to it, and far off it repeats the last run.
    if any(_is_nearly_feasible(runner, found.x) for found in runner.results):
        yield from (with_room, softly, from_blocks)
    else:
        yield from (from_blocks, softly)
    yield from (in_own_units, in_grown_sizes, with_low_tau, from_other_starts)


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


def from_a_solution(runner: Runner) -> Iterator[Solution]:
    """Keeps a start that meets (2), or nearly so. Without an objective any feasible point does."""
    problem, layout = runner.problem, runner.layout
    aimless = not (problem.sense and len(layout.gradient_entries))
    confined = layout.m > layout.equalities or np.isfinite([problem.lower, problem.upper]).any()
    if runner.request.warm or not (problem.start.any() and (aimless or confined)):
        return  # a cold start is no different
    x = inside_bounds(problem, problem.start, NO_PUSH)
    if not (is_smooth(runner.at(x)) and (aimless or _is_nearly_feasible(runner, x))):
        return
    form, point = runner.form_at(x, 0.0)
    zeros = form.to_user(point, np.zeros(form.m), np.zeros(form.bounds.count))
    found = (zeros, True) if aimless else start.multipliers_at(form, point)
    if not found:
        return
    multipliers, strict = found
    plan = Plan(steps=NEWTON_STEPS, tentative=True, projections=PROJECTIONS)
    kept = runner.warm(form, point, multipliers, plan, NO_BARRIER if aimless else KEPT_BARRIER)
    if kept.status in (*RETRIED, Status.UNBOUNDED):
        runner.monitor.say("The start is not near a solution. Starting cold.")
        return
    isolated = strict and (kept.accuracy is None or kept.accuracy.values < DETERMINED)
    if aimless or isolated or not kept.status.solved:
        yield kept
        return
    # Where the model is flat, as x*y*z is at 0, the conditions (2) say little.
    other = next(cold(runner))
    gain = problem.sense * (kept.values[0] - other.values[0])
    better = other.status.solved and gain > runner.options.acceptable_tol * abs(kept.values[0])
    overrides = other.status in (Status.UNBOUNDED, Status.INTERRUPTED, Status.CALLBACK)
    yield other if better or overrides else kept


def cold(runner: Runner) -> Iterator[Solution]:
    solution = _from_the_start(runner)
    if _has_collapsed(runner, solution):
        with contextlib.suppress(Stop):
            for found in _from_blocks(runner):
                gain = runner.problem.sense * (solution.values[0] - found.values[0])
                if found.status is Status.INTERRUPTED or (found.status.solved and gain > 0):
                    solution = found
    yield solution


def despite_the_root(runner: Runner) -> Iterator[Solution]:
    plan = Plan(infeasible_steps=DESPITE_STEPS)
    yield runner.cold(runner.problem.start, runner.options.bound_push, plan)


def in_own_units(runner: Runner) -> Iterator[Solution]:
    if runner.problem is not runner.given:
        runner.monitor.say("Starting again, in the model's own units.")
        yield _from_the_start(runner.in_own_units())


def from_blocks(runner: Runner) -> Iterator[Solution]:
    if runner.layout.n > runner.layout.equalities and is_nearly_square(runner.layout):
        yield from _from_blocks(runner)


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


def from_other_starts(runner: Runner) -> Iterator[Solution]:
    """The first of them is 1 for every variable, which owes nothing to an earlier solve."""
    if not is_small(runner.layout):
        return
    problem = runner.given
    for x in [
        np.ones(len(problem.start)),
        *spread_starts(problem, OTHER_STARTS, runner.options.seed),
    ]:
        if _is_defined(problem, x := inside_bounds(problem, x, runner.options.bound_push)):
            runner.monitor.say("Starting again, from another point.")
            other = runner.started_at(x)
            other.results = runner.results
            try:
                yield from (found for attempt in attempts(other) for found in attempt(other))
            except EvaluationError:  # the start is ours, so the model is not at fault
                if runner.options.halt_on_ampl_error:
                    raise


def _has_collapsed(runner: Runner, solution: Solution) -> bool:
    """Whether the equalities were met by letting a flow vanish, at the objective's expense."""
    problem, layout = runner.problem, runner.layout
    if not (is_small(layout) and 0 < layout.n - layout.equalities <= FEW_FREEDOMS):
        return False
    if not (problem.row_lower == problem.row_upper)[solution.dependent_rows].any():
        return False
    worse = problem.sense * (solution.values[0] - runner.at(problem.start).values[0]) > 0
    return bool(worse and (np.abs(solution.x) < COLLAPSED * np.abs(problem.start)).any())


def _from_the_start(runner: Runner) -> Solution:
    hurried = runner.request.brief or runner.layout.n <= runner.layout.equalities
    patience = PATIENCE if hurried else PATIENCE_WITH_FREEDOM
    plan = Plan(infeasible_steps=patience if is_nearly_square(runner.layout) else math.inf)
    return runner.cold(runner.problem.start, runner.options.bound_push, plan)


def _from_blocks(runner: Runner) -> Iterator[Solution]:
    runner.monitor.say("Solving the equalities block by block.")
    if _is_defined(runner.problem, x := with_equalities_solved(runner)):
        runner.monitor.say("Starting again, from the blocks' solutions.")
        yield runner.cold(x, BLOCKS_PUSH, Plan(infeasible_steps=PATIENCE), BLOCKS_BARRIER)


def _is_nearly_feasible(runner: Runner, x: Vector) -> bool:
    at_x = runner.at(x)
    allowed = PLAINLY_INFEASIBLE * np.maximum(1.0, at_x.terms())
    return bool((violations(runner.problem, at_x.values) <= allowed).all())


def _is_defined(problem: Problem, x: Vector) -> bool:
    at_x = problem.functions.at(x)
    return bool(np.isfinite(at_x.values).all() and np.isfinite(at_x.jacobian()).all())
