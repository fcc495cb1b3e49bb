"""What is tried on a problem, in order. An attempt yields its results, or none if it does not apply."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pyomo_golikov.linalg.vectors import Vector, largest
from pyomo_golikov.methods.equations.method import as_equations, with_equalities_solved
from pyomo_golikov.methods.fits.method import as_a_fit
from pyomo_golikov.methods.multipliers.level import LevelMethod
from pyomo_golikov.methods.multipliers.own_sizes import ZERO
from pyomo_golikov.methods.multipliers.schedule import is_to_the_letter
from pyomo_golikov.methods.multipliers.signs import PATIENCE
from pyomo_golikov.methods.multipliers.start import Plan
from pyomo_golikov.methods.task import Runner, is_smooth
from pyomo_golikov.nlp.problem import Solution, Status, Stop
from pyomo_golikov.nlp.scaling import inside_bounds
from pyomo_golikov.nlp.starts import spread_starts
from pyomo_golikov.nlp.verdict.feasibility import violations

from .traits import FEW_FREEDOMS, is_nearly_square, is_small
from .warm import warm

Attempt = Callable[[Runner], Iterator[Solution]]

OTHER_STARTS = 3  # each costs a model without a solution one more run
PATIENCE_WITH_FREEDOM = 300  # steps to become feasible, where an objective pulls the other way
# A start from the blocks' solutions holds traces, which the usual barrier and push would wipe out.
BLOCKS_BARRIER, BLOCKS_PUSH = 1e-4, 1e-6


def attempts(runner: Runner) -> Iterable[Attempt]:
    options = runner.monitor.options
    if not runner.layout.n:
        return [without_variables]
    if options.method == "level" and runner.problem.sense:
        return [by_levels]
    if not runner.request.retry:
        return warm, cold
    if runner.request.first_attempts_only:
        return by_structure, warm, cold
    return by_structure, warm, cold, from_other_starts


def by_structure(runner: Runner) -> Iterator[Solution]:
    """Square models and sums of squares have minimisers of (4) of their own."""
    if runner.request.p0 is None and not is_to_the_letter(runner.options):
        is_square = runner.layout.n <= runner.layout.equalities
        yield from (as_equations if is_square else as_a_fit)(runner)


def cold(runner: Runner) -> Iterator[Solution]:
    solution = _from_the_start(runner)
    if _has_collapsed(runner, solution):
        with contextlib.suppress(Stop):
            for found in _from_blocks(runner):
                gain = runner.problem.sense * (solution.values[0] - found.values[0])
                if found.status is Status.INTERRUPTED or (found.status.solved and gain > 0):
                    solution = found
    yield solution


def from_other_starts(runner: Runner) -> Iterator[Solution]:
    """Each start has sizes of its own, since those that were guessed may be to blame."""
    problem, layout, say = runner.given, runner.layout, runner.monitor.say
    if problem.sense and layout.m and not any(_says_enough(runner, end) for end in runner.results):
        yield from _without_the_objective(runner)
    if layout.n > layout.equalities and is_nearly_square(layout):
        yield from _from_blocks(runner)
    if runner.problem is not problem:
        say("Starting again, in the model's own units.")
        yield _from_the_start(runner.in_own_units(), _share(runner))
    for name, x in _other_starts(runner):
        x = inside_bounds(problem, x, runner.options.bound_push)
        if is_smooth(problem.functions.at(x)):
            say(f"Starting again, from {name}.")
            other = runner.started_at(x)
            other.results = runner.results
            yield from by_structure(other)
            yield _from_the_start(other, _share(runner))


def _says_enough(runner: Runner, end: Solution) -> bool:
    """About feasibility. Otherwise the objective may have led the run away from the answer to that."""
    return end.status is Status.INFEASIBLE or runner.is_nearly_feasible(end.x)


def _without_the_objective(runner: Runner) -> Iterator[Solution]:
    """It settles only a conflict. A feasible point is kept as a start for what follows."""
    runner.monitor.say("Starting again, without the objective.")
    found = _from_the_start(runner.started_at(runner.given.start, sense=0.0), _share(runner))
    if found.status.solved:
        runner.results.append(dataclasses.replace(found, status=Status.STALLED, accuracy=None))
    else:
        runner.results.append(found)
        yield found


def _share(runner: Runner) -> float:
    """Of the steps that are left, so that a run that crawls leaves some to the next."""
    return (runner.options.max_iter - runner.monitor.steps) / 3


def _other_starts(runner: Runner) -> Iterator[tuple[str, Vector]]:
    problem = runner.given
    ends = sorted(runner.results, key=lambda found: largest(violations(problem, found.values)))
    if ends and not np.array_equal(ends[0].x, problem.start):
        yield "the least violated point", ends[0].x
    # This start owes nothing to what the last solve has left in the model.
    yield "1 for every variable", np.ones(len(problem.start))
    for x in spread_starts(problem, OTHER_STARTS * is_small(runner.layout), runner.options.seed):
        yield "another point", x


def without_variables(runner: Runner) -> Iterator[Solution]:
    """Every row is constant, and the presolve has found them all true."""
    form, point = runner.form_at(runner.problem.start, 0.0)
    multipliers = form.to_user(point, np.zeros(form.m), np.zeros(0))
    yield Solution(Status.OPTIMAL, point.user_x, point.evaluation.values, multipliers)


def by_levels(runner: Runner) -> Iterator[Solution]:
    form, point = runner.form_at(runner.problem.start, runner.options.bound_push)
    yield LevelMethod(form, runner.request.choice, runner.monitor).solve(point, runner.request.p0)


def _has_collapsed(runner: Runner, solution: Solution) -> bool:
    """Whether the equalities were met by letting a flow vanish, at the objective's expense."""
    problem, layout = runner.problem, runner.layout
    if not (
        runner.request.retry
        and is_small(layout)
        and 0 < layout.n - layout.equalities <= FEW_FREEDOMS
    ):
        return False
    if not (problem.row_lower == problem.row_upper)[solution.dependent_rows].any():
        return False
    worse = problem.sense * (solution.values[0] - runner.at(problem.start).values[0]) > 0
    return bool(worse and (np.abs(solution.x) < ZERO * np.abs(problem.start)).any())


def _from_the_start(runner: Runner, steps: float = math.inf) -> Solution:
    is_impatient = runner.request.first_attempts_only or runner.layout.n <= runner.layout.equalities
    patience = PATIENCE if is_impatient else PATIENCE_WITH_FREEDOM
    plan = Plan(
        steps, patience if runner.request.retry and is_nearly_square(runner.layout) else math.inf
    )
    return runner.cold(runner.problem.start, runner.options.bound_push, plan)


def _from_blocks(runner: Runner) -> Iterator[Solution]:
    runner.monitor.say("Solving the equalities block by block.")
    if is_smooth(runner.at(x := with_equalities_solved(runner))):
        runner.monitor.say("Starting again, from the blocks' solutions.")
        yield runner.cold(x, BLOCKS_PUSH, Plan(infeasible_steps=PATIENCE), BLOCKS_BARRIER)
