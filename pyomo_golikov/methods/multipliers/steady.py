"""The opening and the schedule of a run that keeps the equalities.

Only the inequalities have a φ here. Both φ⁴ and φ⁵ are defined beyond the limit, so a missed limit is
simply priced in H at a moderate τ, and (6) brings it in. Its τ is low while it is far off, and rises as
it comes in. A variable that the equalities hold on a bound, such as an absent flow, gets no barrier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...linalg.vectors import TINY, Vector, accumulate, clipped, largest, largest_finite
from ...nlp.feasibility import missed_equalities
from ...nlp.options import Options
from ...nlp.problem import Tick
from ...nlp.result import Result
from ...nlp.scales.scaling import Scales, power_of_two
from ..minimiser.form import Form, Point
from ..minimiser.minimiser import Minimiser
from ..minimiser.path import Path
from ..minimiser.subproblem import Subproblem
from ..minimiser.surface import LEAST_SIZE, NEAR, ON_THE_SURFACE, RIGID, Surface, sizes
from ..paper.phi import Penalty
from ..task import Task, is_smooth
from .judging.own_sizes import ZERO
from .opening import Opening
from .parameters.schedule import ENOUGH_PROGRESS, INNER_TOL_PER_BARRIER, SMALLEST_BARRIER, Schedule
from .parameters.tau import FixedTau

WEAK_BARRIER = 1e-4  # The objective has the size 1, and a plant has hundreds of bounds.
LEAST_TAU = 10.0  # No p falls below this many times mu, which gives a row within its limit this τ.
# On a violated row, τg begins at no more than this, or its φ would outweigh all else.
STEEPEST = 3.0
TOLERANCE_PER_BARRIER = 100.0
PRICE_LEFT = 0.1  # (4) is solved once a step could gain only this share of the violations' price.
# A variable that keeps only this share of a push is held on its bound by the equalities.
FALLEN_BACK = 0.1


@dataclass(frozen=True)
class ModerateTau(FixedTau):
    """Each inequality gets the τ at which it acts like the barrier, or a lower one while it is violated."""

    def subproblem(self, p: Vector, s: Vector, mu: float) -> Subproblem:
        form, first = self.form, self.form.equalities
        p = np.concatenate([p[:first], np.maximum(p[first:], LEAST_TAU * mu)])
        tau = np.minimum(p / mu, STEEPEST / np.maximum(s, TINY))
        tau[:first] = RIGID
        return Subproblem(form, Penalty(self.choice.parts(first, form.m), p, tau), mu)


class OnTheSurface(Schedule):
    is_exact = False

    def __init__(self, tau: ModerateTau, options: Options, path: Path, violation: float) -> None:
        super().__init__(tau, options, WEAK_BARRIER)
        self.path, self._last_violation = path, violation
        self._is_settled = False  # The last (4) was solved so well that the barrier may fall.

    def inner_tol(self, s: int) -> float:
        return TOLERANCE_PER_BARRIER * self._mu

    def is_minimum(self, minimiser: Minimiser, tolerance: float) -> bool:
        if not minimiser.steps:
            return False
        it, first, before = minimiser.it, minimiser.form.equalities, self._last_violation
        # A τ that suited the old violation is now so low that φ would push x far inside the limit.
        if before > tolerance and _missed(minimiser) < ENOUGH_PROGRESS * before:
            self._is_settled = False
            return True
        price = float(it.slope[first:] @ np.maximum(it.s[first:], 0.0))
        left = self._mu if self.path.is_held_back else max(tolerance, PRICE_LEFT * price)
        gain = minimiser.last.predicted
        is_met = _missed(minimiser) <= max(tolerance, ON_THE_SURFACE)
        self._is_settled = is_met and gain < min(left, INNER_TOL_PER_BARRIER * self._mu)
        return bool(gain < left)

    def advance(self, violation: float, objective_size: float) -> bool:
        """Lower the barrier when it is due. τ follows p and mu by itself."""
        if self._is_settled:
            self._lower_barrier(self._last_barrier(objective_size))
        return self._mu > SMALLEST_BARRIER

    def pose(self, minimiser: Minimiser, p: Vector) -> None:
        self._last_violation = _missed(minimiser)
        subproblem = self.subproblem(p, minimiser.it.s)
        own = subproblem.penalty.tau[minimiser.form.equalities :]
        self.tau = replace(self.tau, tau=max(largest(own), LEAST_TAU))
        minimiser.pose(subproblem, minimiser.it.s, p.copy())


def _missed(minimiser: Minimiser) -> float:
    """Return the largest violation of an inequality."""
    return largest(minimiser.residuals.excess[minimiser.form.equalities :])


class SteadyStart(NamedTuple):
    opening: Opening
    path: Path

    def converged(self, end: Result) -> Result:
        """Return the end of a run that has failed, with the equalities met as well as can be."""
        form = self.opening[1].form
        point = self.path.surface.tightened(form.from_user(end.x))
        is_steady = not missed_equalities(form.problem, point.evaluation).any()
        return replace(end, x=point.user_x, values=point.evaluation.values, is_steady=is_steady)


def steady_start(task: Task, tick: Tick) -> SteadyStart | None:
    """Return the first iterate on the surface, or None if the start is not near it."""
    x = clipped(task.problem.start, task.problem.lower, task.problem.upper)
    if not is_smooth(task.at(x)):
        return None
    form = Form(task.problem, task.layout, _own_scales(task, x))
    form.system.restart()
    surface = Surface(form, tick)
    if not (point := surface.reached_from(form.from_user(x, task.at(x)))):
        return None
    point, path = _off_the_bounds(form, surface, point), Path(surface)
    tau = ModerateTau(form, task.choice, LEAST_TAU)
    schedule = OnTheSurface(tau, task.options, path, largest(form.excess(point.g)))
    subproblem = schedule.subproblem(np.zeros(form.m), point.g)
    it = subproblem.on_the_surface(point)
    it.y, it.z = subproblem.penalty.p.copy(), np.minimum(schedule.mu / it.d, 1.0)
    return SteadyStart((schedule, subproblem, it), path)


def _own_scales(task: Task, x: Vector) -> Scales:
    """Return the scales of a steady state, which shows the size of everything without any guess."""
    problem, functions, at_x = task.problem, task.problem.functions, task.at(x)
    size = np.where(np.abs(x) > ZERO * problem.units, np.abs(x), LEAST_SIZE * problem.units)
    moves = np.abs(at_x.jacobian()) * size[functions.jacobian_columns]
    moving = accumulate(functions.jacobian_rows, moves, len(at_x.values))
    limits = largest_finite(problem.row_lower, problem.row_upper)
    stated = np.max([limits, np.abs(at_x.values), LEAST_SIZE * moving], axis=0)
    rows = np.where(problem.row_lower == problem.row_upper, moving, stated)
    return Scales(1 / np.where(rows > 0, rows, 1.0), 1 / power_of_two(size))


def _off_the_bounds(form: Form, surface: Surface, point: Point) -> Point:
    """Move off each bound that the equalities allow. The others get no barrier, which they would fight."""
    lower, upper = form.bounds.lower, form.bounds.upper
    push = NEAR * np.minimum(sizes(point.x), upper - lower)
    pushed = clipped(point.x, lower + push, upper - push)
    is_stuck = pushed != point.x
    if is_stuck.any() and (found := surface.reached_from(form.at(pushed))):
        point = surface.tightened(found)
        is_stuck &= np.minimum(point.x - lower, upper - point.x) < FALLEN_BACK * push
    form.leave_out_bounds(is_stuck)
    return point
