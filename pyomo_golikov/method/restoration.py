"""What to do when the filter stalls away from g = s: descend on H itself, with τ lowered.

τ then rises until the violation has fallen, or until it is plain that it cannot. That is the one
place where a run finds a model locally infeasible.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..problem import Status, Stop, largest
from .inner import Minimiser
from .phi import Penalty
from .subproblem import Subproblem

FIRST_PULL = 100.0  # sets the first τ: the multipliers τg start at about this size
TIGHTEN, TIGHTEN_STUCK = 10.0, 100.0  # factors on τ between rounds
ROUND_STEPS = 30
# A round ends when the Newton step promises less than this share of the violation's cost.
ROUND_DONE, STATIONARY = 1e-2, 1e-7
STUCK = 0.95  # a round that leaves more than this share of the violation
STUCK_ROUNDS = 12
ASTRAY = 10.0  # the objective may pull the violation up by this factor
# Infeasible: the violation's cost outweighs by this factor all that the objective could trade.
OVERWHELMING = 1e7
ROUNDING_DOUBT = 1e-13  # a violation below this share of the terms proves nothing
FAR = 1e4  # and the linearised rows have no solution within this many times the size of x


def violation(minimiser: Minimiser) -> float:
    excess = minimiser.form.excess(minimiser.it.point.g)
    return float(np.sqrt(excess @ excess))


def restore(minimiser: Minimiser, rigid: Subproblem, goal: float) -> None:
    """Bring the violation down to `goal`. The minimiser is left on the last elastic subproblem."""
    start = before = best = violation(minimiser)
    _loosen(minimiser, rigid)
    fruitless = 0
    while fruitless < STUCK_ROUNDS:
        settled = _descend(minimiser, goal, ASTRAY * start, ROUND_DONE)
        now = violation(minimiser)
        if now <= goal:
            return
        stuck = settled and now > STUCK * before
        if stuck and _overwhelming(minimiser):
            _descend(minimiser, goal, np.inf, STATIONARY)
            if not _is_certificate(minimiser):
                _tighten(minimiser, TIGHTEN)
            elif not minimiser.leave_saddle():
                raise Stop(Status.INFEASIBLE)
        elif settled or not _overwhelming(minimiser):
            _tighten(minimiser, TIGHTEN_STUCK if stuck else TIGHTEN)
        fruitless = fruitless + 1 if now > STUCK * best else 0
        before, best = now, min(best, now)
    raise Stop(Status.STALLED)


def _loosen(minimiser: Minimiser, rigid: Subproblem) -> None:
    it, first = minimiser.it, minimiser.form.equalities
    pull = FIRST_PULL * np.sqrt(max(1.0, largest(it.point.gradient)))
    elastic = dataclasses.replace(rigid, give=minimiser.residuals.violation / pull)
    s = np.minimum(it.point.g, -rigid.mu * FIRST_PULL / pull)
    s[:first] = 0.0
    y = (it.point.g - s) / elastic.give
    y[first:] = np.maximum(y[first:], elastic.penalty(s)[1][first:])
    it.z = np.minimum(it.z, np.maximum(pull, rigid.mu / it.d))
    minimiser.pose(elastic, s, y)


def _descend(minimiser: Minimiser, goal: float, ceiling: float, share: float) -> bool:
    """One round. Returns whether it ended at a minimum."""
    for _ in range(ROUND_STEPS):
        if not minimiser.step():
            return True
        now = violation(minimiser)
        if not goal < now < ceiling:
            return False
        cost = now * now / minimiser.subproblem.give
        if minimiser.search.negligible or minimiser.search.promise < share * cost:
            return True
    return False


def _overwhelming(minimiser: Minimiser) -> bool:
    point, now = minimiser.it.point, violation(minimiser)
    tradable = max(1.0, largest(point.gradient * np.maximum(1.0, np.abs(point.x))))
    return now * now / minimiser.subproblem.give > OVERWHELMING * tradable


def _is_certificate(minimiser: Minimiser) -> bool:
    """Farkas: y and z combine the linearised rows and bounds into one that fails far and wide."""
    form, it = minimiser.form, minimiser.it
    failure = it.y @ it.point.g - it.z @ it.d
    failure -= ROUNDING_DOUBT * (np.abs(it.y) @ form.terms(it.point)[1])
    slopes = form.transposed_times(it.point, it.y) - form.bounds.force(it.z)
    return bool(failure > FAR * (np.abs(slopes) @ np.maximum(1.0, np.abs(it.point.x))))


def _tighten(minimiser: Minimiser, factor: float) -> None:
    old, it = minimiser.subproblem, minimiser.it
    violated = it.s > 0
    violated[: old.form.equalities] = False
    growth = np.where(violated, factor, 1.0)
    penalty = Penalty(old.penalty.parts, old.penalty.p, old.penalty.tau * growth)
    minimiser.pose(
        dataclasses.replace(old, penalty=penalty, give=old.give / factor), it.s / growth, it.y
    )
