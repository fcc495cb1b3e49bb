"""Newton's correction to the Kuhn-Tucker conditions (2) themselves, on the last factorisation.

It estimates the error in x, whatever the scales of the rows (Deuflhard, "Newton Methods for
Nonlinear Problems", 2004). Taking it gains the last digits for the price of one solve.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....linalg.vectors import (
    EPS,
    NOISE,
    TINY,
    Vector,
    accumulate,
    clipped,
    largest,
    scatter,
)
from ....nlp.options import Options
from ...minimiser.form import Form
from ...minimiser.linesearch import CORRECTIONS
from ...minimiser.newton import Direction, NewtonSystem
from ...minimiser.subproblem import Iterate
from .optimality import Errors, kuhn_tucker_errors

CONTRACTION = 0.25  # A correction is worth repeating if it leaves this share of the error.
HELPFUL = 1e-4  # A polished point with a larger error may be worse than the plain one.
PROBES = 3  # A trial move is passed through the matrix so often, to find a flat direction.
FORGOTTEN = 1e-4  # There is none if the move falls below this share of the variables' sizes.
SURVIVING = 0.5  # There is none if the last pass leaves less than this share of it.
CANCELLED = 0.01  # There is none if its curvature exceeds this share of the terms.
# The corrections still to come are summed as a geometric series of at most this ratio.
SLOWEST = 0.97
# This share of the distance to a bound is kept, since the model may be undefined there.
KEPT = 1e-6


@dataclass(frozen=True)
class Polished:
    it: Iterate
    errors: Errors
    contraction: float = 0.0  # the share of the last correction that the next one has


def polish(system: NewtonSystem, it: Iterate, options: Options) -> Polished:
    """Return the best of the corrected iterates, or `it` itself if no correction helps."""
    form, first = system.form, system.correction(it)
    best = _best_of(_corrections(system, it, first), form, options)
    if best and (best.errors.optimal(options) or best.errors.lenient < HELPFUL):
        return best
    plain = Polished(it, kuhn_tucker_errors(form, it, (first.x, first.y)))
    # Along a flat direction a correction can shorten the next one, and yet leave (2) further off.
    if not best or plain.errors.relative < best.errors.relative:
        return plain
    return best if rank(best.errors, options) < rank(plain.errors, options) else plain


def _best_of(trials: Iterator[_Trial], form: Form, options: Options) -> Polished | None:
    """Return the best corrected point. Judging is costly, so it waits while the corrections gain."""
    taken = []
    for trial in trials:
        taken.append(trial)
        moves = largest(trial.step.x / np.maximum(1.0, np.abs(trial.it.point.x))) > options.tol
        if trial.contraction > CONTRACTION or not moves:
            break
    if not taken:
        return None
    best = _judged(form, taken.pop())
    if not (best.errors.optimal(options) or best.errors.lenient <= options.tol):
        earlier = [_judged(form, trial) for trial in taken]
        best = min([*earlier, best], key=lambda found: rank(found.errors, options))
    while not (best.errors.optimal(options) and best.errors.values <= options.tol):
        found = next((_judged(form, trial) for trial in trials), None)
        if not found or rank(best.errors, options) <= rank(found.errors, options):
            break
        best = found
    return best


class _Trial(NamedTuple):
    it: Iterate
    step: Direction  # the correction at that point
    contraction: float


def _corrections(system: NewtonSystem, it: Iterate, step: Direction) -> Iterator[_Trial]:
    for _ in range(CORRECTIONS):
        if (found := corrected(system, it, step)) is None:
            return
        it, before = found, largest(step.x)
        step = system.correction(it)
        after = largest(step.x)
        yield _Trial(it, step, after / (before + TINY))
        if after > CONTRACTION * before:
            return


def _judged(form: Form, trial: _Trial) -> Polished:
    errors = kuhn_tucker_errors(form, trial.it, (trial.step.x, trial.step.y))
    return Polished(trial.it, errors, trial.contraction)


class Rank(NamedTuple):
    """Lower is better."""

    not_optimal: bool
    not_acceptable: bool
    error: float


def rank(errors: Errors, options: Options) -> Rank:
    worst = max(errors.relative, errors.values * errors.values)  # ** would raise on overflow
    worst = math.inf if math.isnan(worst) else worst
    return Rank(not errors.optimal(options), not errors.acceptable(options), worst)


def corrected(system: NewtonSystem, it: Iterate, step: Direction) -> Iterate | None:
    """Return the iterate after a correction, unless that is too long or leaves the domain."""
    form, bounds = system.form, system.form.bounds
    if largest(step.x / np.maximum(1.0, np.abs(it.point.x))) > 1:  # too far for a chord step
        return None
    held_back = np.maximum(KEPT * it.d - (it.d + step.d), 0.0)
    x = clipped(it.point.x + step.x + bounds.force(held_back), bounds.lower, bounds.upper)
    point = form.at(x)
    if not (point.defined and form.differentiate(point)):
        return None
    new = Iterate(point, it.s, bounds.distance(x))
    new.y, new.z = it.y, it.z
    if form.has_objective:
        new.y, new.z = it.y + step.y, np.maximum(it.z + step.z, 0.0)
        new.y[form.equalities :] = np.maximum(new.y[form.equalities :], 0.0)
    return new


def value_errors(system: NewtonSystem, found: Polished) -> tuple[Vector, float]:
    """Return by variable the estimated error relative to its own size; and what the objective may hide.

    Newton's correction is blind to a direction in which the model is flat. Only the barrier, the
    shift or rounding hold x there, so it is the one direction that survives when a move of x is
    turned into their forces and back.
    """
    form, it, sizes = system.form, found.it, found.errors.sizes.variables
    bounds, (left, right) = form.bounds, form.layout.hessian
    correction = np.abs(system.correction(it).x) / (1 - min(found.contraction, SLOWEST))
    distance = np.minimum(sizes, np.minimum(it.point.x - bounds.lower, bounds.upper - it.point.x))
    rounding = NOISE * accumulate(left, np.abs(system.matrix.hessian) * (left == right), form.n)
    holding = system.matrix.diagonal(system.shift) + rounding
    hessian = form.hessian(it.point, it.y)
    stale = system.matrix.hessian - hessian  # the matrix is from an earlier point
    stale[left == right] /= 2
    slack = it.y < -it.point.g
    slack[: form.equalities] = False
    move = distance * scatter(form.n)
    for _ in range(PROBES):
        before = largest(move / sizes)
        forces = holding * move + accumulate(left, stale * move[right], form.n)
        forces += accumulate(right, stale * move[left], form.n)
        right_side = np.concatenate([forces, slack * form.times(it.point, move)])
        move = form.system.estimate(right_side, np.inf)[: form.n]
        if largest(move / sizes) < FORGOTTEN:
            break
    survives = largest(move / sizes) > max(FORGOTTEN, SURVIVING * before)
    # At the bottom of x⁴ the curvature is small too, but not because its terms cancel.
    bends = hessian * move[left] * move[right] * np.where(left == right, 1, 2)
    survives &= np.add.reduce(bends) <= CANCELLED * (
        np.add.reduce(np.abs(bends)) + holding @ move**2
    )
    errors = np.fmin(np.maximum(correction, survives * np.abs(move)) / sizes + EPS, 1.0)
    # The gain of an unshifted step along that direction, as far as rounding leaves it a curvature.
    slope = abs((form.lagrangian(it.point, it.y) - bounds.force(it.z)) @ move)
    curvature = np.add.reduce(bends) - EPS * np.add.reduce(np.abs(bends))
    gain = survives * slope * slope / (max(slope, 2 * curvature) + TINY)
    return errors, float(gain / (found.errors.sizes.whole + TINY))
