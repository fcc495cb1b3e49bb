"""Gives a proposal the status that it has earned. No result leaves the solver without this."""

from __future__ import annotations

from dataclasses import replace

from ..linalg.vectors import largest, typical
from ..methods.task import Task
from ..nlp.context import Context, Effort
from ..nlp.feasibility import out_of_reach, violations
from ..nlp.result import Proof, Result
from ..nlp.status import Status
from ..nlp.verdict.check import check
from ..nlp.verdict.conflict import involved, is_refuted
from ..nlp.verdict.proof import is_proof
from .attempts import Attempt
from .chain import Chain


def declared(
    chain: Chain, task: Task, context: Context, attempt: Attempt, proposal: Result
) -> Result:
    """Return an attempt's proposal once it has been checked, or its conflict tried for a proof."""
    result = attempt.invert(proposal)
    if result.status.solved:
        return result if task.effort is Effort.GUIDE else checked(chain, context, result)
    if result.status.is_failure:
        result = _with_a_proof(task, result)
    is_local = result.status is Status.INFEASIBLE and not result.conflict.proof
    if attempt.is_try and (is_local or result.status is Status.UNBOUNDED):
        return result.with_status(Status.STALLED)
    if is_local and is_refuted(
        task.problem, result.x, involved(task.problem, result.x, result.multipliers)[0]
    ):
        return result.with_evidence(proof=Proof.INTERVALS)
    return result


def checked(chain: Chain, context: Context, proposal: Result) -> Result:
    """Pass a proposed solution through the one check, on the problem as it was given."""
    if not proposal.status.solved:
        return proposal
    given = chain.invert(proposal)
    status, fault = check(chain.given, given.x, given.multipliers, context.options, proposal.status)
    if fault:
        context.observer.say(f"The check refuses that point: {fault}.")
        return Result.of(status, proposal.x, proposal.values, proposal.multipliers)
    return proposal if status is proposal.status else proposal.with_status(status)


def _with_a_proof(task: Task, failure: Result) -> Result:
    problem, x = task.problem, failure.x
    if weights := out_of_reach(problem, x):
        proved = failure.with_status(Status.INFEASIBLE, proof=Proof.TANGENTS)
        return replace(proved, multipliers=weights)
    if failure.status is not Status.INFEASIBLE:
        return failure
    # Data such as 1e-16 for 0 make conflicts that nobody could measure.
    if largest(violations(problem, failure.values)) <= task.options.tol * typical(x):
        return failure.with_status(Status.STALLED)
    is_proved = is_proof(problem, x, failure.multipliers.rows)
    return failure.with_evidence(proof=Proof.TANGENTS) if is_proved else failure
