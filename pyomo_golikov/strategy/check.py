"""Checks a solution by means that do not share the guesses of the run that found it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from ..problem import Solution, Status
from ..verdict.feasibility import holds
from ..verdict.probe import lower_point
from .fit import fitted, squares_of
from .runner import Runner

RESTARTS = 3
FLAT = "Likely cause: the objective is flat here, but is lower further off. Give other starting values."


def checked(runner: Runner, solution: Solution, solve: Callable[[Runner], Solution]) -> Solution:
    """The solution, a better one, or a stall if it is refuted. `solve` makes the first attempts."""
    options = runner.options
    for restarts in range(RESTARTS + 1):
        solution = _refitted(runner, solution)
        if not solution.status.solved:
            break
        x = lower_point(runner.given, solution, options.tol, options.acceptable_tol)
        if x is None:
            break
        if restarts < RESTARTS:
            runner.monitor.say("The model is flat there, and lower further off. Going on from that.")
            other = solve(runner.started_at(x))
            if other.status in (Status.UNBOUNDED, Status.INTERRUPTED, Status.CALLBACK):
                return other
            if other.status.solved and _gain(runner, solution, other.values[0]) > 0:
                solution = other
                continue
        at_x = runner.at(x)
        if holds(runner.given, at_x, options.tol).all() and _gain(runner, solution, at_x.values[0]) > 0:
            return Solution(Status.STALLED, x, at_x.values, solution.multipliers, notes=[FLAT])
        break
    return solution


def _refitted(runner: Runner, solution: Solution) -> Solution:
    """A sum of squares whose values are in doubt is minimised again, at its Jacobian's condition."""
    accuracy, options = solution.accuracy, runner.options
    in_doubt = solution.status is Status.ACCEPTABLE or (
        accuracy and accuracy.values > math.sqrt(options.tol) / 100
    )
    squares = squares_of(runner) if in_doubt and not solution.is_fit else None
    if not squares:
        return solution
    runner.monitor.say("Checking that as a sum of squares.")
    other = fitted(runner, squares, solution.x)
    if not other:
        return solution
    if other.status.solved or other.is_final or other.status is Status.INTERRUPTED:
        return dataclasses.replace(other, dependent_rows=solution.dependent_rows)
    at_x = runner.at(other.x)
    size = max(at_x.terms()[0], options.tol * runner.at(runner.given.start).terms()[0])
    is_lower = _gain(runner, solution, other.values[0]) > options.acceptable_tol * size
    return other if is_lower and holds(runner.given, at_x, options.tol).all() else solution


def _gain(runner: Runner, solution: Solution, objective: float) -> float:
    return float(runner.given.sense * (solution.values[0] - objective))
