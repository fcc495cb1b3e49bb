"""Solves a problem in the one form that it is given: reduce, attempt, check, invert."""

from __future__ import annotations

import itertools
from dataclasses import replace

from ..linalg.vectors import Vector
from ..methods.task import Start, Task
from ..nlp.context import Context, Effort
from ..nlp.errors import EvaluationError
from ..nlp.problem import Problem
from ..nlp.result import Ray, Result, WarmStart
from ..nlp.status import Status, Stop
from ..nlp.verdict.ranking import conclusion
from ..nlp.verdict.rays import far_along
from .attempts import attempts, with_steps_for_the_rest
from .chain import Chain, at_start
from .declare import declared
from .probes import probed


def solve(
    problem: Problem,
    context: Context,
    warm: WarmStart | None = None,
    p0: Vector | None = None,
    effort: Effort = Effort.ALL,
) -> Result:
    """Solve the problem from its start, and return the best result, whatever its status is.

    `p0` goes by row, with NaN where the default is wanted. The caller sets NumPy to ignore
    floating-point errors, since undefined values are passed on as NaN.
    """
    options, chain = context.options, Chain(problem, context.options)
    inner = chain.observed(context)
    task = Task.of(chain.apply(), inner, p0, effort, chain.evaluated)
    if conflict := chain.conflict():
        return conflict

    results: list[Result] = []
    pending = attempts(task, inner, chain.forward(warm), results)
    try:
        while attempt := next(pending, None):
            try:
                if not (proposal := attempt.method(attempt.task, attempt.start, inner)):
                    continue
                if isinstance(proposal, Start):
                    pending = itertools.chain(attempt.from_there(proposal), pending)
                    continue
                result = declared(chain, task, inner, attempt, proposal)
                result, follow_ups = probed(chain, task, inner, attempt, result)
            except EvaluationError:  # At a start of our own choice, that is no fault of the model.
                if options.halt_on_ampl_error or not results:
                    raise
                continue
            results.append(result)
            inner = with_steps_for_the_rest(task, inner, results)
            pending = itertools.chain(follow_ups, () if result.settles else pending)
    except (Stop, KeyboardInterrupt) as stop:  # It came between two runs.
        results.append(at_start(task.problem, Stop.status_of(stop)))
    if results[-1].status is Status.STEP_LIMIT and context.budget.steps < options.max_iter:
        results[-1] = results[-1].with_status(Status.STALLED)  # The limit was one of our own.

    best = conclusion(task.problem, options, results)
    if best.status is Status.UNBOUNDED and task.layout.m:
        # So far out, rounding hides any violation, so a ray proves nothing without a feasible point.
        inner.observer.say(
            "The objective runs away. Looking for a feasible point of ordinary size."
        )
        plain = replace(inner, last_step=context.last_step)
        found = solve(replace(task.problem, sense=0.0), plain, effort=effort)
        if not found.status.solved:
            best = found
        elif isinstance(best.evidence, Ray) and best.evidence.direction is not None:
            x = far_along(found.x, best.evidence.direction)
            best = replace(best, x=x, values=task.at(x).values)
    return chain.invert(best)
