"""Feasibility restoration: descend on H itself, with τ lowered by an elastic g = s.

τ then rises until the violation has fallen, or until it is plain that it cannot.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Generator, Iterator

import numpy as np

from ...linalg.vectors import largest
from ...nlp.status import Status
from ..minimiser.minimiser import Minimiser
from ..minimiser.subproblem import Subproblem
from .judging.certificate import is_certificate
from .parameters.tau import TAU_RISE
from .signs import MANY

FIRST_PULL = 100.0  # The first τ makes the multipliers τg about this large.
ROUND_STEPS = 30  # A longer round at one τ would only refine a point that the next will leave.
# The barrier pushes no variable beyond so many times its distance to its bound.
BARRIER_REACH = 10.0
ROUND_DONE = 1e-2  # A round ends when a step predicts less than this share of the violation's cost.
STATIONARY = 1e-7  # The same share must be this small before a certificate is sought.
STUCK = 0.95  # A round that leaves more than this share of the violation has gained nothing.
LARGEST_RISE = 10.0  # If the objective pulls the violation up by this factor, the round is undone.
# The rows may conflict if their violation outweighs by this factor all that the objective could trade.
OVERWHELMING = 1e7


def violation(minimiser: Minimiser) -> float:
    excess = minimiser.residuals.excess
    return math.sqrt(excess.dot(excess))


class Restoration:
    """Brings the violation down to `goal`. If it cannot, `failure` says why.

    It leaves the minimiser on its last elastic subproblem.
    """

    def __init__(self, minimiser: Minimiser, rigid: Subproblem, goal: float) -> None:
        self._minimiser, self._rigid, self._goal = minimiser, rigid, goal
        self.failure: Status | None = None

    def steps(self) -> Iterator[None]:
        """Yield whenever the run is to take one Newton step."""
        minimiser = self._minimiser
        start = before = best = violation(minimiser)
        _loosen(minimiser, self._rigid)
        origin, fruitless = minimiser.it, 0
        while fruitless < MANY:
            ceiling = np.inf if _overwhelming(minimiser) else LARGEST_RISE * start
            settled = yield from self._round(ceiling, ROUND_DONE)
            now = violation(minimiser)
            if now <= self._goal:
                return
            if now >= ceiling:
                minimiser.jump_to(origin)
                _tighten(minimiser, TAU_RISE**2)
                origin = minimiser.it
                continue
            stuck = settled and now > STUCK * before
            if stuck and _overwhelming(minimiser):
                yield from self._round(np.inf, STATIONARY)
                if not is_certificate(minimiser.form, minimiser.it):
                    _tighten(minimiser, TAU_RISE)
                elif not leaves_saddle(minimiser):
                    self.failure = Status.INFEASIBLE
                    return
            elif settled or not _overwhelming(minimiser):
                _tighten(minimiser, TAU_RISE**2 if stuck else TAU_RISE)
            fruitless = fruitless + 1 if now > STUCK * best else 0
            before, best = now, min(best, now)
        self.failure = Status.STALLED

    def _round(self, ceiling: float, share: float) -> Generator[None, None, bool]:
        """Descend at one τ, and return whether that has ended at a minimum."""
        minimiser = self._minimiser
        for _ in range(ROUND_STEPS):
            yield
            last, now = minimiser.last, violation(minimiser)
            if not last.length:
                return True
            if now <= self._goal or (now >= ceiling and not minimiser.is_on_probation):
                return False
            if last.negligible or last.predicted < share * _cost(minimiser):
                return True
        return False


def leaves_saddle(minimiser: Minimiser) -> bool:
    if (saddle := minimiser.find_saddle()) and saddle.way_out:
        minimiser.jump_to(saddle.way_out)
        return True
    return False


def _cost(minimiser: Minimiser) -> float:
    now = violation(minimiser)
    return now * now / minimiser.subproblem.elasticity


def _overwhelming(minimiser: Minimiser) -> bool:
    point = minimiser.it.point
    tradable = max(1.0, largest(point.gradient * np.maximum(1.0, np.abs(point.x))))
    return _cost(minimiser) > OVERWHELMING * tradable


def _loosen(minimiser: Minimiser, rigid: Subproblem) -> None:
    it, first = minimiser.it, minimiser.form.equalities
    pull = FIRST_PULL * np.sqrt(max(1.0, largest(it.point.gradient)))
    # The strong barrier of a restoration would drive a variable with one bound far away.
    damping = np.maximum(
        rigid.damping, (rigid.damping > 0) / (BARRIER_REACH * np.maximum(1.0, it.d))
    )
    elasticity = minimiser.residuals.violation / pull
    elastic = dataclasses.replace(rigid, elasticity=elasticity, own_damping=damping)
    s = np.minimum(it.point.g, -rigid.mu * FIRST_PULL / pull)
    s[:first] = 0.0
    y = (it.point.g - s) / elastic.elasticity
    y[first:] = np.maximum(y[first:], elastic.penalty(s)[1][first:])
    minimiser.pose(elastic, s, y, np.minimum(it.z, np.maximum(pull, rigid.mu / it.d)))


def _tighten(minimiser: Minimiser, factor: float) -> None:
    old, it = minimiser.subproblem, minimiser.it
    violated = it.s > 0
    violated[: old.form.equalities] = False
    growth = np.where(violated, factor, 1.0)
    penalty = old.penalty.with_(old.penalty.p, old.penalty.tau * growth)
    tighter = dataclasses.replace(old, penalty=penalty, elasticity=old.elasticity / factor)
    minimiser.pose(tighter, it.s / growth, it.y)
