"""The feasible path: Newton steps that stay on the surface of the equalities, and are judged by H.

Each step is a tangent to the surface, and each trial point is corrected back onto it. So s is always g,
and no filter is needed. The shift δ keeps a step within the radius at which the corrections succeed.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from ...linalg.vectors import TINY, Vector, largest
from .linesearch import ARMIJO, LineSearch, Memory, Step
from .newton import SHIFT_RANGE, SHIFT_RISE, KKTMatrix, NewtonSystem
from .subproblem import Iterate, Residuals, Subproblem
from .surface import Aim, Surface, sizes

# A move is measured by the root mean square of each variable's relative change.
FIRST_RADIUS = 0.3
LEAST_RADIUS = 1e-4
CRAMPED_RADIUS = 1e-3  # Steps that are held within this radius get nowhere.
GROWTH = 2.0  # After a good step, the radius grows by this factor.
MOST_GROWTH = 10.0  # After an excellent one, it may grow by up to this.
WANTED_MISS = 0.01  # It then grows until a step would leave the equalities by this share.
GOOD, EXCELLENT = 0.25, 0.75  # These are shares of the gain that the slope predicts.
FITTINGS = 3  # δ is fitted to the radius at most so often in one step.
FIRST_SHIFT = 1.0
LEAST_SHIFT = 1e-6  # A smaller δ becomes 0, so that the last steps are Newton's own.
SHIFT_FALL = 4.0  # δ falls by this factor after a step that was not cut.
FAST_FALL = 30.0  # It falls by this one if the step was shorter than the next share of the radius.
NEAR_THE_RADIUS = 0.3
TRIALS = 6
SHORTENING = 3.0  # Each further trial is shorter by this factor.
LEAST_WEIGHT = 0.01  # Against the inequalities, a correction weighs its move by at least this δ.
MISS_PER_BARRIER = 1e-3  # The corrections aim at a residual of this share of mu.
LEAST_MISS = 1e-14
HIDDEN_GAIN = 1e-9  # What is left of the residuals may hide a gain of this size.


class Path:
    """Holds the radius and the shift from step to step."""

    def __init__(self, surface: Surface) -> None:
        self.surface, self._shift, self._radius = surface, FIRST_SHIFT, FIRST_RADIUS
        self.is_held_back = False  # The shift has set the length of the last step.
        self.cramped_steps = 0  # So many steps in a row have been held within a tiny radius.

    def system(
        self, subproblem: Subproblem, it: Iterate, residuals: Residuals
    ) -> NewtonSystem | None:
        """Return the Newton system whose direction leads downhill, and fits the radius."""
        form, it, fittings = subproblem.form, copy.copy(it), 0
        it.mismatch, it.curvature = np.zeros(form.m), _secant_curvature(subproblem, it)
        matrix = KKTMatrix(subproblem, it)
        matrix.metric = sizes(it.point.x) ** -2 / form.n
        while self._shift < SHIFT_RANGE[1]:
            shift, system = SHIFT_RISE * self._shift, None
            form.system.drop_the_floor()
            if matrix.is_convex_with(self._shift):
                system = NewtonSystem(subproblem, it, residuals, matrix, self._shift)
            if system and form.system.positive == form.n:
                move, fittings = _move(system), fittings + 1
                if not move > 1.5 * self._radius or fittings > FITTINGS:
                    return system
                shift = system.shift_for(self._radius / move)
            self._shift = max(shift, LEAST_SHIFT)
        return None

    def step(self, subproblem: Subproblem, system: NewtonSystem) -> tuple[Iterate | None, Step]:
        """Search along the direction. The form no longer holds the system's factors afterwards."""
        move = _move(system)
        search = _Search(subproblem, system, self.surface, 2 * self._radius / (move + TINY))
        it, step = search.run()
        self.is_held_back = system.shift * move**2 > step.predicted / 2
        if not it:
            self._radius = move * step.longest / SHORTENING**TRIALS
        elif step.trials > 1:
            self._radius = step.length * move
            share = max(step.length / step.longest, SHORTENING**-2)
            self._shift = max(self._shift, system.shift_for(share))
        else:
            self._widen(step.length, move, search)
        is_cramped = self._radius < CRAMPED_RADIUS and (step.trials > 1 or self.is_held_back)
        self.cramped_steps = self.cramped_steps + 1 if is_cramped else 0
        self._radius = max(self._radius, LEAST_RADIUS)
        return it, step

    def _widen(self, length: float, move: float, search: _Search) -> None:
        if search.share > GOOD:
            # A tangent leaves the surface by the square of its length.
            growth = math.sqrt(WANTED_MISS / (search.first_miss + TINY))
            growth = min(max(growth, GROWTH), MOST_GROWTH) if search.share > EXCELLENT else GROWTH
            self._radius = max(self._radius, growth * length * move)
        if length > 0.5:
            self._shift /= SHIFT_FALL if move > NEAR_THE_RADIUS * self._radius else FAST_FALL
        self._shift *= self._shift >= LEAST_SHIFT


def _move(system: NewtonSystem) -> float:
    return math.sqrt(np.sum(system.matrix.metric * system.direction.x**2))


def _secant_curvature(subproblem: Subproblem, it: Iterate) -> Vector:
    """Return φ_gg, or its secant from the limit on a violated row whose multiplier is far below φ_g.

    On the quartic ψ, Newton's own step would only remove a third of the violation.
    """
    secant = np.clip((it.slope - subproblem.penalty.p) / it.s, it.curvature / 4, it.curvature)
    blend = secant + (it.curvature - secant) * np.clip(it.y / it.slope, 0.0, 1.0)
    return np.where(it.s > 0, blend, it.curvature)


class _Search(LineSearch):
    def __init__(
        self, subproblem: Subproblem, system: NewtonSystem, surface: Surface, longest: float
    ) -> None:
        super().__init__(subproblem, system, Memory(1.0))
        self._surface, self._first_length = surface, min(self._longest, longest)
        self.first_miss = 0.0  # The last trial has left the surface by this share.
        self.share = 1.0  # It has gained this share of what was predicted.

    def _search(self) -> tuple[Iterate, float] | None:
        form, system, it, surface = self._form, self._system, self._from, self._surface
        direction, first, mu = system.direction, form.equalities, self._subproblem.mu
        y, row_sizes = (it.y + direction.y)[:first], surface.row_sizes(it.point)
        compliance = system.matrix.compliance[first:] * max(system.shift, LEAST_WEIGHT) / form.n
        goal = max(MISS_PER_BARRIER * mu, LEAST_MISS)
        for length in (self._first_length / SHORTENING ** np.arange(TRIALS)).tolist():
            self._trials += 1
            ahead = surface.moved(it.point.x, length * direction.x)
            self.first_miss = largest(ahead.g[:first] / row_sizes)
            aim = Aim((it.s + length * direction.s)[first:], compliance)
            if not (point := surface.corrected(ahead, row_sizes, goal, aim)):
                continue
            trial = self._subproblem.on_the_surface(point)
            # What is left of the equalities is charged at its price, so that it gives no false gain.
            gain = it.cost - trial.cost + float(y @ (it.point.g - point.g)[:first])
            # Far from a bound, the barrier falls much less than its slope at the bound predicts.
            rises = np.maximum(length * direction.d / it.d, 0.0)
            wanted = length * self._predicted - mu * float(np.sum(rises - np.log1p(rises)))
            self.share = gain / wanted if wanted else 1.0
            is_lower = gain >= ARMIJO * max(wanted, 0.0) - HIDDEN_GAIN
            if is_lower and self._complete(trial, direction, length):
                trial.y[:first] = y
                return trial, length
        return None
