"""The general engine: a run of the method of multipliers, which goes on in new sizes if it must."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...linalg.vectors import largest
from ...nlp.context import Context, Effort
from ...nlp.feasibility import violations
from ...nlp.options import Options
from ...nlp.result import Result
from ...nlp.status import Status
from ...nlp.verdict.check import check
from ..task import Plan, Start, Task
from . import opening
from .rescaling import Handover, Rescale, with_a_flatter_objective
from .run import Run
from .signs import MANY, PATIENCE
from .steady import SteadyStart

ACCEPTED_RESCALINGS = 2  # So many may follow an acceptable point, since each only adds digits.


def solve(task: Task, start: Start, context: Context, kept: SteadyStart | None = None) -> Result:
    """Run from the start. From a `kept` steady state, the first run keeps the equalities."""
    options, choice, warm = task.options, task.choice, start.warm
    if options.method == "level":  # Without an objective there is no level, so (6) stands in.
        options = replace(options, method="simple", tau=None)
    first_options = replace(options, mu_init=start.mu) if start.mu else options
    first = kept.opening if kept else _opening(task, start, first_options)
    may_rescale = options.scaling == "gradient" and not options.is_to_the_letter
    estimate = not (warm or kept) and task.p0 is None
    plan = start.plan._replace(
        estimate=estimate, may_rescale=may_rescale, only_guides=task.effort is Effort.GUIDE
    )
    result, handover = (run := Run(first, context, plan, kept.path if kept else None)).solve()
    if kept and not result.status.solved:
        return kept.converged(result)
    while isinstance(handover, Rescale):
        context.observer.say("Going on with a new scale for the objective.")
        form, point = with_a_flatter_objective(run.minimiser.form, run.minimiser.it.point)
        first = opening.cold(form, choice, first_options, point, None)
        result, handover = (run := Run(first, context, plan)).solve()

    accepted = int(kept is not None)  # Scales from a steady state are as good as a first rescaling.
    for count in range(1, MANY + 1):
        accepted += result.status.solved
        # Where the multipliers do not exist, no sizes will bring (2) within `tol`.
        is_in_vain = accepted > ACCEPTED_RESCALINGS or len(result.optimum.rows_without_duals)
        if is_in_vain or not isinstance(handover, Handover):
            break
        context.observer.say("Going on with new scales for the Vars.")
        plan = Plan(
            steps=PATIENCE,
            infeasible_steps=plan.infeasible_steps,
            tentative=plan.tentative and not result.status.solved,
            follows_a_solution=result.status.solved,
            may_rescale=count < MANY,
        )
        found, handover = Run(handover.opening(choice, options), context, plan).solve()
        if result.status.solved and _is_a_setback(task, result, found):
            break
        before, result = result, found
        if np.allclose(found.x, before.x, rtol=options.tol, atol=0.0):
            break  # The sizes are the same, so the next run would be too.
    return result


def _opening(task: Task, start: Start, options: Options) -> opening.Opening:
    x, warm = task.problem.start if start.x is None else start.x, start.warm
    push = options.bound_push if start.push is None else start.push
    form, point = task.form_at(x, push, bool(warm and warm.is_resumed))
    if warm:
        return opening.warm(form, task.choice, options, point, warm.multipliers, warm.tau)
    return opening.cold(form, task.choice, options, point, task.p0)


def _is_a_setback(task: Task, solved: Result, later: Result) -> bool:
    """Return whether a run that was to add digits has lost a solution instead.

    Along a ray of solutions, it can drift to where rounding spoils the rows or the multipliers.
    It can also be cut short by a limit on steps or time.
    """
    if later.status is not Status.ACCEPTABLE:
        return later.status.is_failure or later.status.is_limit
    if check(task.problem, later.x, later.multipliers, task.options, later.status).fault:
        return True
    before, after = (largest(violations(task.problem, end.values)) for end in (solved, later))
    return after > max(before, task.options.acceptable_tol)
