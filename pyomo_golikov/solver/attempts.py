"""What is tried on a problem, and in which order.

Each function here only yields attempts. `smooth.solve` makes them one after another, and asks for no
more once a result settles the problem.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.vectors import Vector, largest
from ..methods.equations import method as equations
from ..methods.fits import method as fits
from ..methods.minimiser.layout import Layout
from ..methods.multipliers import method as multipliers
from ..methods.multipliers import tracking
from ..methods.multipliers.judging.own_sizes import ZERO
from ..methods.multipliers.level import by_levels
from ..methods.multipliers.opening import multipliers_at
from ..methods.multipliers.parameters.schedule import ENOUGH_PROGRESS
from ..methods.multipliers.signs import PATIENCE
from ..methods.multipliers.steady import steady_start
from ..methods.paper.phi import Phi1
from ..methods.task import NO_PUSH, Method, Plan, Start, Task, is_smooth
from ..nlp.context import NO_BARRIER, Context, Effort
from ..nlp.feasibility import holds, is_steady, violations
from ..nlp.problem import Multipliers
from ..nlp.result import UNDETERMINED, Result, WarmStart
from ..nlp.scales.scaling import inside_bounds
from ..nlp.starts import spread_starts
from ..nlp.status import Status
from ..nlp.verdict.ranking import best_of

WARM_STEPS = 40  # A warm run gets so many steps, since a cold one seldom needs more.
KEPT_BARRIER = 1e-12  # This barrier is too weak to move a start that is a solution.
PLAINLY_INFEASIBLE = 1e-3  # Near a solution, no row is violated by this share of its terms.
PATIENCE_WITH_FREEDOM = 300  # With an objective that pulls, a run has so many steps to be feasible.
# A root of the equalities holds traces, which the usual barrier and push would wipe out.
ROOT_BARRIER = 1e-4
ROOT_PUSH = 1e-6
PATH_STEPS = 200  # A run that keeps the equalities seldom needs half as many.
OTHER_STARTS = 3  # Each of these costs a model without a solution one more run.
# With more rows and columns, a point chosen blindly seldom leads to a solution.
SMALL_PROBLEM = 400
FEW_FREEDOMS = 20  # A model with so many is nearly square, if they are under a tenth of its Vars.
NEARLY_SQUARE = 0.02  # So is one whose degrees of freedom are this share of its Vars.
FEWEST_STEPS = 30  # A cold run needs so many steps to become feasible.
# A step costs about as much as this many entries of the Jacobian, on top of its own entries.
STEP_OVERHEAD = 2000
SEARCH_WORK = 1e6  # So many steps times entries take about half a second.
PROBINGS = 4  # A plateau with more terraces than this is reported as flat.


class Attempt(NamedTuple):
    """One engine's run from one start."""

    method: Method
    task: Task
    start: Start = Start()
    then: Callable[[Result], Iterable[Attempt]] = lambda _: ()  # It gives what follows at once.
    from_there: Callable[[Start], Iterable[Attempt]] = lambda _: ()  # It takes up a better start.
    invert: Callable[[Result], Result] = lambda result: result  # It is for a restated problem.
    is_try: bool = False  # If it fails, that says nothing about the problem.
    probings: int = PROBINGS  # So often may its result, and those that follow from it, be probed.


def attempts(
    task: Task, context: Context, warm: WarmStart | None, results: Sequence[Result]
) -> Iterator[Attempt]:
    """Yield every attempt in turn. `results` holds those of the earlier ones."""
    if not task.layout.n:
        yield Attempt(_without_variables, task)
    elif task.options.method == "level" and task.problem.sense:
        yield Attempt(by_levels, task)
    else:
        yield from from_one_start(task, context, warm)
        if task.effort is Effort.ALL:
            yield from from_other_starts(task, context, results)


def from_one_start(
    task: Task, context: Context, warm: WarmStart | None = None
) -> Iterator[Attempt]:
    yield from by_structure(task, context, warm)
    yield from from_multipliers(task, context, warm)
    # With many degrees of freedom, the ordinary steps find the active limits several times sooner.
    steady, ordinary, layout = from_a_steady_state(task, context), cold(task, context), task.layout
    is_a_plant = layout.n - layout.equalities <= min(FEW_FREEDOMS, layout.equalities)
    yield from (
        itertools.chain(steady, ordinary) if is_a_plant else itertools.chain(ordinary, steady)
    )


def by_structure(task: Task, context: Context, warm: WarmStart | None = None) -> Iterator[Attempt]:
    """Yield the attempt of the engine for square models or for fits, if the problem may be one."""
    if not _takes_shortcuts(task):
        return
    if task.layout.n > task.layout.equalities:
        yield Attempt(fits.solve, task, Start(warm=warm))
        return

    def from_a_root(root: Start) -> Iterator[Attempt]:
        context.observer.say("The root is one of many. Going on from it.")
        warm = WarmStart(Multipliers.zeros(task.problem), is_resumed=False)
        yield Attempt(multipliers.solve, task, Start(root.x, NO_PUSH, warm, plan=Plan(PATIENCE)))

    yield Attempt(equations.solve, task, from_there=from_a_root)
    context.observer.say("No root was found within the limits. Starting cold.")


def from_multipliers(task: Task, context: Context, warm: WarmStart | None) -> Iterator[Attempt]:
    """Yield a run that keeps the start as it is, with multipliers that are known or that fit it."""
    if warm:
        may_follow = warm.is_regular and _takes_shortcuts(task) and _has_an_objective(task)
        if may_follow and _is_the_default(task):
            yield Attempt(tracking.solve, task, Start(warm=warm), is_try=True)
        plan = Plan() if task.options.is_to_the_letter else Plan(WARM_STEPS)
        yield Attempt(multipliers.solve, task, Start(None, NO_PUSH, warm, plan=plan), is_try=True)
        context.observer.say("The warm start went badly. Starting cold.")
    elif _takes_shortcuts(task) and (attempt := _from_a_solution(task)):
        yield attempt
        context.observer.say("The starting point is not near a solution. Starting cold.")


def _from_a_solution(task: Task) -> Attempt | None:
    """Return the attempt that keeps a start which nearly meets (2), if it does."""
    problem, layout = task.sized, task.layout
    any_will_do = not _has_an_objective(task)
    confined = layout.m > layout.equalities or np.isfinite([problem.lower, problem.upper]).any()
    if layout.n <= layout.equalities or not (problem.start.any() and (any_will_do or confined)):
        return None  # Another attempt does the same.
    x = inside_bounds(problem, problem.start, NO_PUSH)
    if not ((any_will_do or _is_nearly_feasible(task, x)) and is_smooth(task.at(x))):
        return None
    form, point = task.form_at(x, 0.0)
    zeros = form.to_user(point, np.zeros(form.m), np.zeros(form.bounds.count))
    if not (found := (zeros, True) if any_will_do else multipliers_at(form, point)):
        return None

    def unless_isolated(kept: Result) -> Iterator[Attempt]:
        """Yield a cold run if the model is flat at the point, as x*y*z is at 0, where (2) says little."""
        accuracy = kept.optimum.accuracy
        is_isolated = found[1] and (accuracy is None or accuracy.values < UNDETERMINED)
        if kept.status.solved and not (any_will_do or is_isolated):
            yield Attempt(multipliers.solve, task)

    warm, mu = WarmStart(found[0], is_resumed=False), NO_BARRIER if any_will_do else KEPT_BARRIER
    start = Start(x, 0.0, warm, mu, Plan(WARM_STEPS, tentative=True))
    return Attempt(multipliers.solve, task, start, unless_isolated, is_try=True)


def from_a_steady_state(task: Task, context: Context) -> Iterator[Attempt]:
    """Yield the run that keeps the equalities, if the start meets them and misses a limit."""
    problem, layout = task.problem, task.layout
    if not (_takes_shortcuts(task) and _is_the_default(task) and 0 < layout.equalities < layout.n):
        return
    at_x = task.at(x := inside_bounds(problem, problem.start, 0.0))
    is_limit, tol = problem.row_lower < problem.row_upper, task.options.acceptable_tol
    is_within = holds(problem, at_x, tol)[is_limit].all() and np.allclose(x, problem.start, tol)
    if is_within or not is_steady(problem, x, at_x):
        return

    def finishing(end: Result) -> Iterator[Attempt]:
        before, after = (largest(violations(problem, found)) for found in (at_x.values, end.values))
        has_gained = after < ENOUGH_PROGRESS * before or _is_nearly_feasible(task, end.x)
        if end.status is Status.STALLED and has_gained:
            context.observer.say("Going on from there, without keeping the equalities.")
            yield _beside_a_root(task.restated(replace(problem, start=end.x)), end.x, PATIENCE)

    if kept := steady_start(task, context.budget.check_time):
        context.observer.say("The equalities hold, and every step will keep them.")
        method = functools.partial(multipliers.solve, kept=kept)
        yield Attempt(method, task, Start(plan=Plan(PATH_STEPS)), finishing)


def cold(task: Task, context: Context) -> Iterator[Attempt]:
    """Yield the ordinary run. If it lets a flow vanish, one from a root of the equalities follows."""

    def unless_it_collapses(end: Result) -> Iterator[Attempt]:
        if _has_collapsed(task, end):
            # With a solution at hand, a hard block is not worth its remedies.
            yield from _from_blocks(task, context, persistent=not end.status.solved)

    yield _cold(task)._replace(then=unless_it_collapses)


def from_other_starts(task: Task, context: Context, results: Sequence[Result]) -> Iterator[Attempt]:
    """Yield runs from other points. Each gets new sizes, since those guessed may be to blame."""
    problem, layout, say = task.problem, task.layout, context.observer.say

    def share() -> float:
        """Return the steps of the next run. It gets a third of those left, in case it crawls."""
        return (task.options.max_iter - context.budget.steps) / 3

    def from_point(x: Vector, name: str) -> Iterator[Attempt]:
        x = inside_bounds(problem, x, task.options.bound_push)
        if is_smooth(problem.functions.at(x)):
            say(f"Starting again, from {name}.")
            other = task.restated(replace(problem, start=x))
            # The root finder is costly where it fails, and it fails on an infeasible model.
            if not any(found.status is Status.INFEASIBLE for found in results):
                yield from by_structure(other, context)
            yield _cold(other, share())

    def in_own_units() -> Iterator[Attempt]:
        if task.sized is not problem:
            say("Starting again, in the model's own units.")
            yield _cold(task.in_own_units(), share())

    # Units that the modeller has chosen by scaling factors are the likeliest remedy.
    if is_scaled := problem.row_factors is not None or problem.column_factors is not None:
        yield from in_own_units()
    if layout.n > layout.equalities and _is_nearly_square(layout):
        yield from _from_blocks(task, context)
    nearest = min(results, key=lambda found: largest(violations(problem, found.values)))
    if not np.array_equal(nearest.x, problem.start):
        yield from from_point(nearest.x, "the least violated point")
    if not is_scaled:
        yield from in_own_units()
    # This start owes nothing to what the last solve has left in the model.
    yield from from_point(np.ones(len(problem.start)), "1 for every variable")
    for x in spread_starts(problem, OTHER_STARTS * _is_small(layout), task.options.seed):
        yield from from_point(x, "another point")


def with_steps_for_the_rest(task: Task, context: Context, results: Sequence[Result]) -> Context:
    """Limit the steps that may follow a finding of local infeasibility, if it is the best so far.

    They get twice the work that led to it. A model with cheap steps gets more, up to a fixed amount
    of work, since other starts often find a feasible point.
    """
    last, steps = results[-1], context.budget.steps
    if last.status is not Status.INFEASIBLE or last.settles:
        return context
    if best_of(task.problem, task.options, results) is not last:
        return context
    step_cost = STEP_OVERHEAD + len(task.problem.functions.jacobian_rows)
    more = max(FEWEST_STEPS, 2 * steps, int(SEARCH_WORK / step_cost))
    return replace(context, last_step=min(context.last_step, steps + more))


def _cold(task: Task, steps: float = math.inf) -> Attempt:
    layout, patience = task.layout, math.inf
    if task.effort > Effort.ONE_RUN and _is_nearly_square(layout):
        is_pulled = layout.n > layout.equalities and _has_an_objective(task)
        patience = PATIENCE_WITH_FREEDOM if is_pulled and task.effort is Effort.ALL else PATIENCE
    return Attempt(multipliers.solve, task, Start(plan=Plan(steps, patience)))


def _from_blocks(task: Task, context: Context, persistent: bool = True) -> Iterator[Attempt]:
    def from_the_root(root: Start) -> Iterator[Attempt]:
        context.observer.say("Starting again, from the blocks' solutions.")
        yield _beside_a_root(task, root.x)

    context.observer.say("Solving the equalities block by block.")
    method = functools.partial(equations.solve_the_equalities, persistent=persistent)
    yield Attempt(method, task, from_there=from_the_root)


def _beside_a_root(task: Task, x: Vector | None, steps: float = math.inf) -> Attempt:
    start = Start(x, ROOT_PUSH, None, ROOT_BARRIER, Plan(steps, infeasible_steps=PATIENCE))
    return Attempt(multipliers.solve, task, start)


def _without_variables(task: Task, start: Start, context: Context) -> Result:
    """Return the solution of a problem whose rows are all constant, and which the presolve found true."""
    form, point = task.form_at(task.problem.start, 0.0)
    found = form.to_user(point, np.zeros(form.m), np.zeros(0))
    return Result.of(Status.OPTIMAL, point.user_x, point.evaluation.values, found)


def _has_collapsed(task: Task, end: Result) -> bool:
    """Return whether the equalities were met by letting a flow vanish, at the objective's expense."""
    problem, layout = task.problem, task.layout
    has_few_freedoms = 0 < layout.n - layout.equalities <= FEW_FREEDOMS
    if not (task.effort > Effort.ONE_RUN and _is_small(layout) and has_few_freedoms):
        return False
    if not (problem.row_lower == problem.row_upper)[end.optimum.dependent_rows].any():
        return False
    worse = problem.sense * (end.values[0] - task.at(problem.start).values[0]) > 0
    return bool(worse and (np.abs(end.x) < ZERO * np.abs(problem.start)).any())


def _is_nearly_feasible(task: Task, x: Vector) -> bool:
    at_x = task.at(x)
    allowed = PLAINLY_INFEASIBLE * np.maximum(1.0, at_x.terms())
    return bool((violations(task.problem, at_x.values) <= allowed).all())


def _has_an_objective(task: Task) -> bool:
    return bool(task.problem.sense and len(task.layout.gradient_entries))


def _takes_shortcuts(task: Task) -> bool:
    """Return whether anything may be tried before the run that the options describe."""
    return task.effort > Effort.ONE_RUN and task.p0 is None and not task.options.is_to_the_letter


def _is_the_default(task: Task) -> bool:
    """Return whether the user has left the update, τ, the scales and the equalities' φ to the solver."""
    options, is_plain = task.options, type(task.choice.equality) is Phi1
    return is_plain and options.method == "simple" and options.tau is None and task.guesses_sizes


def _is_small(layout: Layout) -> bool:
    return layout.n + layout.m <= SMALL_PROBLEM


def _is_nearly_square(layout: Layout) -> bool:
    n = layout.n
    return abs(n - layout.equalities) <= max(min(FEW_FREEDOMS, n / 10), NEARLY_SQUARE * n)
