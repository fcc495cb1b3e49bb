"""Looks for what the conditions (2) cannot show: a pole, a 0/0, a plateau or a narrow valley."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pyomo_golikov.linalg.vectors import largest
from pyomo_golikov.methods.equations.method import with_equalities_solved
from pyomo_golikov.methods.fits.method import fitted, squares_of
from pyomo_golikov.methods.multipliers.own_sizes import TINY
from pyomo_golikov.methods.multipliers.unbounded import is_at_a_pole
from pyomo_golikov.methods.task import Runner
from pyomo_golikov.nlp.problem import Solution, Status
from pyomo_golikov.nlp.reductions.bridge import Bridge
from pyomo_golikov.nlp.verdict.check import Verdict
from pyomo_golikov.nlp.verdict.feasibility import holds, violations
from pyomo_golikov.nlp.verdict.rounding import has_run_away, is_steep, is_unresolved, noisy_rows
from pyomo_golikov.nlp.verdict.start import better_start

from .plateau import least_gain, lower_point

Solve = Callable[[Runner], Solution]  # makes the first attempts

RESTARTS = 3  # from a lower point; a plateau with more terraces is reported as flat
UNCHECKED = (
    2.0  # times `acceptable_tol`: an estimated gain beyond this is no rounding of the estimate
)
TRIAL_STEPS = 8  # in which a fit must show that it can do better
ASIDE = np.geomspace(1e-10, 1e-7, 13)  # moves off a gap, relative to x; near √eps both errors meet
ENDS_THE_SOLVE = Status.UNBOUNDED, Status.INTERRUPTED, Status.CALLBACK

FLAT = (
    "Likely cause: the objective is flat here, and lower further off. Give other starting values."
)
VALLEY = (
    "Likely cause: the objective still falls along a valley too narrow for the steps to follow."
)
RUN_AWAY = "Likely cause: the variables have run so far that rounding hides whether the rows hold."
UNRESOLVED = (
    "Likely cause: the objective is so steep here that it changes with the last digit of x."
)
NOISY = "Likely cause: a row is 0/0 here, as a log mean of two equal values is. Use a smooth mean."
BRIDGED = (
    "Note: a row is 0/0 at the solution, so its limit was used. The values lie just beside it."
)


def probed(runner: Runner, solution: Solution, solve: Solve) -> Solution:
    """The same result, a better one, or a stall with the reason why it is no solution."""
    problem, options, x = runner.given, runner.options, solution.x
    if not (solution.status.solved or solution.status is Status.STALLED):
        return solution
    at_x = solution.at_x or runner.at(x)
    if solution.status is Status.STALLED or is_steep(problem, x, at_x):
        if is_at_a_pole(problem, x, options.tol):
            return dataclasses.replace(solution, status=Status.UNBOUNDED)
        noisy = noisy_rows(problem, x, at_x)
        if noisy.any() and (bridge := Bridge(problem, x, noisy)).rows.any():
            return _across_a_gap(runner, solution, bridge, solve)
        if not solution.status.solved:
            return solution
        if not solution.is_fit and is_unresolved(problem, x, at_x, options.acceptable_tol):
            return _stalled(solution, UNRESOLVED)
    if runner.layout.n <= runner.layout.equalities and not len(solution.dependent_rows):
        return solution
    if has_run_away(problem, x, at_x, options.constr_viol_tol):
        return _stalled(solution, RUN_AWAY)
    solution = _unbeaten(runner, solution, solve)
    if solution.status.solved and better_start(runner.given, solution, options) is not None:
        runner.monitor.say("That is a local optimum, but the start was feasible and better.")
        return Solution(Status.STALLED, solution.x, solution.values, solution.multipliers)
    return solution


def _unbeaten(runner: Runner, solution: Solution, solve: Solve) -> Solution:
    problem, options = runner.given, runner.options
    for restarts in range(RESTARTS + 1):
        if not (solution := _refitted(runner, solution)).status.solved:
            break
        if (
            solution.accuracy
            and solution.accuracy.objective > UNCHECKED * options.acceptable_tol
            and not solution.is_fit
        ):
            return _stalled(solution, VALLEY)
        if (x := lower_point(problem, solution, options.acceptable_tol)) is None:
            break
        if runner.layout.equalities:
            x = with_equalities_solved(runner.started_at(x), persistent=False)
        wanted = least_gain(runner.at(solution.x).terms()[0], options.acceptable_tol)
        if not _gain(runner, solution, (at_x := runner.at(x)).values[0]) > wanted:
            break
        if restarts < RESTARTS:
            runner.monitor.say(
                "The model is flat there, and lower further off. Going on from that."
            )
            other = solve(runner.started_at(x))
            if other.status in ENDS_THE_SOLVE:
                return other
            if other.status.solved and _gain(runner, solution, other.values[0]) > 0:
                solution = other
                continue
        if holds(problem, at_x, options.tol).all():
            return _stalled(dataclasses.replace(solution, x=x, values=at_x.values), FLAT)
        break
    return solution


def _refitted(runner: Runner, solution: Solution) -> Solution:
    """A sum of squares whose values are in doubt is minimised again, at its Jacobian's condition."""
    accuracy, options = solution.accuracy, runner.options
    in_doubt = solution.status is Status.ACCEPTABLE or (
        accuracy and accuracy.values > math.sqrt(options.tol) / 100
    )
    if solution.is_fit or not (in_doubt and (squares := squares_of(runner))):
        return solution
    terms, first = (runner.at(x).terms()[0] for x in (solution.x, runner.given.start))
    wanted = options.acceptable_tol * max(terms, np.fmin(1.0, first))
    if terms <= options.tol * wanted:  # a perfect fit
        return solution
    runner.monitor.say("Checking that as a sum of squares.")
    if not (other := fitted(runner, squares, solution.x, solution.multipliers, TRIAL_STEPS)):
        return solution
    other = runner.declared(other)
    if other.status.solved or other.is_final or other.status in ENDS_THE_SOLVE:
        return dataclasses.replace(other, dependent_rows=solution.dependent_rows)
    is_lower = _gain(runner, solution, other.values[0]) > wanted
    if is_lower and holds(runner.given, runner.at(other.x), options.tol).all():
        return runner.declared(fitted(runner, squares, other.x, other.multipliers) or other)
    return solution


def _across_a_gap(runner: Runner, solution: Solution, bridge: Bridge, solve: Solve) -> Solution:
    """Solves with the rows' limits, and steps aside to where the rows hold as they are written."""
    problem, options = runner.given, runner.options
    runner.monitor.say("A row is 0/0 there. Going on with its limit.")
    across = runner.started_at(solution.x, functions=bridge, squares=None)
    # As it is written, the problem is undefined there. It is checked once x has stepped aside.
    across.verdict = lambda proposal, _: Verdict(proposal.status)
    found = solve(across)
    if found.status.solved and options.acceptable_iter:
        limits = bridge.at(found.x)

        def error(aside: float) -> float:
            values = problem.functions.at(found.x + aside * bridge.way).values
            errors = violations(problem, values)
            errors[0] = abs(values[0] - limits.values[0])
            sizes = limits.terms() + np.abs(np.clip(values, problem.row_lower, problem.row_upper))
            return np.nan_to_num(largest(errors / (sizes + TINY)), nan=math.inf)

        if error(aside := min([0.0, *ASIDE], key=error)) <= options.acceptable_tol:
            found.x, found.status, found.at_x = (
                found.x + aside * bridge.way,
                Status.ACCEPTABLE,
                None,
            )
            found.values, found.notes = problem.functions.at(found.x).values, [BRIDGED]
            if (found := runner.declared(found)).status.solved:
                return found
    ended = _stalled(solution, NOISY)
    return (
        dataclasses.replace(ended, status=found.status)
        if found.status in ENDS_THE_SOLVE[1:]
        else ended
    )


def _stalled(solution: Solution, cause: str) -> Solution:
    return Solution(
        Status.STALLED, solution.x, solution.values, solution.multipliers, notes=[cause]
    )


def _gain(runner: Runner, solution: Solution, objective: float) -> float:
    return float(runner.given.sense * (solution.values[0] - objective))
