"""The attempt that keeps the start as it is, with multipliers that are known or that fit it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_golikov.methods.equations.method import NO_BARRIER
from pyomo_golikov.methods.multipliers import start
from pyomo_golikov.methods.multipliers.schedule import is_to_the_letter
from pyomo_golikov.methods.multipliers.start import Plan
from pyomo_golikov.methods.task import NO_PUSH, RETRIED, Runner, is_smooth
from pyomo_golikov.nlp.problem import UNDETERMINED, Solution, Status
from pyomo_golikov.nlp.scaling import inside_bounds

WARM_STEPS = 40  # a cold run seldom needs more
PROJECTIONS = 6  # steps that may change the active set at once; more can cycle
KEPT_BARRIER = 1e-12  # too weak to move a start that is a solution
FAILED = *RETRIED, Status.UNBOUNDED


def warm(runner: Runner) -> Iterator[Solution]:
    request, options = runner.request, runner.options
    if request.warm:
        plan = Plan() if is_to_the_letter(options) else Plan(WARM_STEPS, projections=PROJECTIONS)
        resumed = not options.warm_start_init_point
        form, point = runner.form_at(runner.problem.start, NO_PUSH, resumed)
        if (solution := runner.warm(form, point, request.warm, plan)).status not in FAILED:
            yield solution
        runner.monitor.say("The warm start went badly. Starting cold.")
    elif request.retry and request.p0 is None and not is_to_the_letter(options):
        yield from _from_a_solution(runner)


def _from_a_solution(runner: Runner) -> Iterator[Solution]:
    """Keeps a start that meets (2), or nearly so. Without an objective any feasible point does."""
    problem, layout = runner.problem, runner.layout
    any_will_do = not (problem.sense and len(layout.gradient_entries))
    confined = layout.m > layout.equalities or np.isfinite([problem.lower, problem.upper]).any()
    if layout.n <= layout.equalities or not (problem.start.any() and (any_will_do or confined)):
        return  # another attempt does the same
    x = inside_bounds(problem, problem.start, NO_PUSH)
    if not ((any_will_do or runner.is_nearly_feasible(x)) and is_smooth(runner.at(x))):
        return
    form, point = runner.form_at(x, 0.0)
    zeros = form.to_user(point, np.zeros(form.m), np.zeros(form.bounds.count))
    if not (found := (zeros, True) if any_will_do else start.multipliers_at(form, point)):
        return
    multipliers, is_strict = found
    plan = Plan(WARM_STEPS, tentative=True, projections=PROJECTIONS)
    kept = runner.warm(form, point, multipliers, plan, NO_BARRIER if any_will_do else KEPT_BARRIER)
    if kept.status in FAILED:
        runner.monitor.say("The start is not near a solution. Starting cold.")
        return
    is_isolated = is_strict and (kept.accuracy is None or kept.accuracy.values < UNDETERMINED)
    if any_will_do or is_isolated or not kept.status.solved:
        yield kept
        return
    # Where the model is flat, as x*y*z is at 0, the conditions (2) say little.
    other = runner.cold(problem.start, runner.options.bound_push, Plan())
    gain = problem.sense * (kept.values[0] - other.values[0])
    better = other.status.solved and gain > runner.options.acceptable_tol * abs(kept.values[0])
    overrides = other.status in (Status.UNBOUNDED, Status.INTERRUPTED, Status.CALLBACK)
    yield other if better or overrides else kept
