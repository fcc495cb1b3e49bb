"""The one ranking of results, and what a list of them comes to."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...linalg.vectors import largest
from ..feasibility import holds, violations
from ..options import Options
from ..problem import Problem
from ..result import Result
from ..status import Status

INFINITE = 1e20  # A value beyond this has run away, unless the model began with one.


class Standing(enum.IntEnum):
    """The kinds of result, from the one that says most to the one that says least."""

    UNBOUNDED = enum.auto()
    SOLVED = enum.auto()
    FINAL = enum.auto()
    FEASIBLE = enum.auto()  # Such a point refutes a local finding of infeasibility.
    LOCALLY_INFEASIBLE = enum.auto()
    VIOLATED = enum.auto()
    RUN_AWAY = enum.auto()


def better(problem: Problem, options: Options, old: Result, new: Result) -> Result:
    """Return the better of two results. The new one must be clearly better to count as such."""
    (kind, value), (new_kind, new_value) = (_rank(problem, options, one) for one in (old, new))
    if kind is not new_kind:
        return new if new_kind < kind else old
    margin = options.acceptable_tol * abs(value) if math.isfinite(value) else 0.0
    return new if new_value < value - margin else old


def best_of(problem: Problem, options: Options, results: Sequence[Result]) -> Result:
    return functools.reduce(functools.partial(better, problem, options), results)


def conclusion(problem: Problem, options: Options, results: Sequence[Result]) -> Result:
    """Return the best of the results. If that misses limits, a converged point stands in for its own."""
    best = _best_with_its_status(problem, options, results)
    steady = [found for found in results if found.is_steady]
    if best.is_steady or not steady or best.status is Status.CALLBACK:
        return best
    plant = best_of(problem, options, steady)
    # A proof keeps its weights. One that was found on a lifted form also has to keep its point.
    if best.conflict.proof and len(best.x) == len(plant.x):
        plant = replace(plant, multipliers=best.multipliers)
    elif _rank(problem, options, best)[0] <= Standing.FEASIBLE:
        return best
    return replace(plant, status=best.status, evidence=best.evidence)


def _best_with_its_status(problem: Problem, options: Options, results: Sequence[Result]) -> Result:
    """Return the best of the results, with the status of whatever has cut the last one short."""
    last = results[-1]
    if last.status is Status.CALLBACK or (best := best_of(problem, options, results)) is last:
        return last
    # A limit that has only ended the search for something better takes nothing from a verdict.
    has_verdict = best.status.solved or best.status is Status.INFEASIBLE
    if last.status is Status.INTERRUPTED or (last.status.is_limit and not has_verdict):
        return best.with_status(last.status, before_limit=best.status, point="best")
    return best


def _rank(problem: Problem, options: Options, result: Result) -> tuple[Standing, float]:
    """Return the kind of a result, and its objective or violation, which ranks it among that kind."""
    if result.status is Status.UNBOUNDED:
        return Standing.UNBOUNDED, 0.0
    if result.status.solved:
        return Standing.SOLVED, problem.sense * result.values[0]
    if result.conflict.proof or result.unfinished.is_final:
        return Standing.FINAL, 0.0
    if largest(x := problem.own_point(result.x)) > max(INFINITE, largest(problem.start)):
        return Standing.RUN_AWAY, 0.0
    if holds(problem, at_x := problem.functions.at(x), options.acceptable_tol).all():
        return Standing.FEASIBLE, np.nan_to_num(problem.sense * at_x.values[0], nan=np.inf)
    violation = np.nan_to_num(largest(violations(problem, at_x.values)), nan=np.inf)
    is_conflict = result.status is Status.INFEASIBLE
    return Standing.LOCALLY_INFEASIBLE if is_conflict else Standing.VIOLATED, violation
