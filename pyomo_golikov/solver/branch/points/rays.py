"""Finds out whether whole points go on for ever, once a relaxation has done so."""

from __future__ import annotations

import numpy as np

from ....linalg.vectors import Vector, largest
from ....nlp.result import Result
from ....nlp.status import Status
from ....nlp.verdict.rays import far_along, linear_ray
from ..ledger import Ledger
from ..subproblems import Subproblems

# Whole points are looked for at these distances. Much further out, rounding would hide a violation.
RUNGS = 1e2, 1e4, 1e6, 1e8, 1e10, 1e12
RUNNING = 1e6  # An integer has run away if it has gone so far.
MOST_ALONE = 3  # So many integers are tried alone.
STEADY = 0.9  # The gain from each rung to the next must be at least this share of the first.


def endless(ledger: Ledger, solves: Subproblems, far: Vector) -> Result | None:
    """Return a far point if whole points lead there from the best one, and go on gaining.

    `far` is where a relaxation has run away to. That alone proves nothing: n² - k² = 15 has a ray,
    but only two whole solutions.
    """
    problem, best = ledger.problem, ledger.points.best
    assert best
    if (ray := linear_ray(problem, best.x, ledger.context.budget, ledger.integers)) is not None:
        x = far_along(best.x, ray)
        return Result.of(Status.UNBOUNDED, x, problem.functions.at(x).values)
    way = (far - best.x) * ledger.integers
    # If the integers have stayed near, the continuous Vars may run away with whole integers too.
    solves.try_choice(np.where(np.abs(way) < RUNGS[-1], best.x + way, best.x), "tree")
    running = [k for k in np.argsort(-np.abs(way))[:MOST_ALONE] if abs(way[k]) >= RUNNING]
    # A relaxation may have run along a curve, so the fastest integers are also tried alone.
    ways = [way] * (len(running) > 1) + [way * (np.arange(len(way)) == k) for k in running]
    return next(filter(None, (_along(ledger, solves, best.x, one) for one in ways)), None)


def _along(ledger: Ledger, solves: Subproblems, first: Vector, way: Vector) -> Result | None:
    """Return the last of some whole points along a line, if each is feasible and they gain steadily."""
    values: list[float] = []
    x = first
    for distance in RUNGS:
        point = first + distance * way / largest(way)
        tries = (
            np.where(ledger.integers, whole(point), x) for whole in (np.round, np.floor, np.ceil)
        )
        if not (found := next(filter(None, map(solves.confirmed_choice, tries)), None)):
            return None
        values, x = [*values, ledger.points.objective(found)], found.x
    gains = -np.diff(values)
    is_steady = gains[0] > 0 and (gains >= STEADY * gains[0]).all()
    return found.with_status(Status.UNBOUNDED) if found and is_steady else None
