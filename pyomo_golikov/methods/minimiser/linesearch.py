"""How far to go along a Newton direction.

The filter and its constants follow Wächter and Biegler, Math. Program. 106 (2006), with
θ = |g - s|₁ and the inner problem's objective as the two criteria.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...linalg.vectors import EPS, NOISE, Vector, clipped, largest, smallest
from .newton import Direction, NewtonSystem
from .subproblem import NEXT_TO_NOTHING, Iterate, Subproblem

TO_BOUNDARY = 0.99  # A step may always take this share of the way to a bound.
ALLOWED_GAP = 10.0  # s may exceed g by so many times the tolerance of the linear system.
ARMIJO = 0.05  # A step must gain this share of what its slope predicts, or steps can bounce.
THETA_MARGIN = 1e-5  # The filter wants θ to fall by this share (Wächter and Biegler's γ_θ).
COST_MARGIN = 1e-8  # Or it wants the cost to fall by this share of θ (their γ_φ).
SWITCH_THETA = 1.1  # This is the exponent of θ in their switching condition.
SWITCH_COST = 2.3  # This is the exponent of the predicted gain in it.
THETA_CEILING = 10.0  # θ may never exceed so many times its first value.
THETA_SMALL = 1e-4  # Below this share of its first value, a step must lower the cost.
CORRECTIONS = 4  # A step gets at most so many second-order corrections.
CORRECTION_GAIN = 0.99  # They end once one leaves more than this share of θ.
# The search ends at this share of the step that could still meet the margins.
SHORTEST_SHARE = 0.05
BACKTRACKS = 40  # So many halvings take a step to 1e-12 of its length.
RELAXED_BACKTRACKS = 10  # A relaxed step is halved only so often.
LONGEST_RELAXED = 100.0  # It may move a variable by so many times its size.
UNDERSHOOT = 0.57  # A step that gains more of its prediction falls short. A quadratic gains 0.5.
UNDERSHOOTS = 3  # After so many such steps in a row, they are doubled.
DOUBLINGS = 6
# A shifted step that gains this share was ended by the shift, and is doubled at once.
HELD_BACK = 0.8
LARGEST_RISE = 1e5  # One step may raise the cost by no more than this factor.
HIDDEN = 1e-6  # Rounding never hides more than this share of f.
ROUNDING_OF_F = 1e3 * EPS  # It may hide this share of the terms of f.
OFF_CENTRE = 0.1  # z stays above this share of mu/d, and y above this share of φ_g.
DUAL_SPREAD = 1e10  # z stays below so many times mu/d.
DUAL_RISE = 10.0  # In a short step y rises by about this factor at most, since a huge y bends W.


class Step(NamedTuple):
    """What happened in one step."""

    length: float = 0.0  # 0 if no point was acceptable
    blocked: bool = False  # a bound or an inequality set that length
    negligible: bool = False  # the direction is lost in the rounding of x
    predicted: float = 0.0  # the decrease in cost, by the direction's slope
    shift: float = 0.0
    trials: int = 0  # points that were evaluated
    size: float = 0.0  # of the direction in x
    longest: float = 1.0  # the length that the bounds would have allowed
    relaxed: bool = False
    is_lost_in_rounding: bool = False  # the cost has not changed by more than that

    @property
    def at_rest(self) -> bool:
        """It was whole, and still did not move x."""
        return self.negligible and self.length == 1


@dataclass
class Memory:
    """What the line search carries from step to step."""

    theta_scale: float
    filter: list[tuple[float, float]] = field(default_factory=list)
    undershoots: int = 0


def trial_point(
    subproblem: Subproblem, it: Iterate, direction: Direction, length: float, tolerance: float
) -> Iterate | None:
    """Return the point at this length, without multipliers; None where it is undefined."""
    form, bounds = subproblem.form, subproblem.form.bounds
    dx, ds = (
        (direction.x, direction.s) if length == 1 else (length * direction.x, length * direction.s)
    )
    x, s, d = it.point.x + dx, it.s + ds, it.d
    if bounds.count:
        d = bounds.distance(x)
        if not smallest(d) > bounds.coarsest:
            x = clipped(x, bounds.lower, bounds.upper)
            # A distance too short for x to show is carried on by itself.
            carried = np.minimum(it.d + length * direction.d, bounds.resolution)
            d = np.where(d > bounds.resolution, d, carried)
    point = form.at(x)
    if not point.defined:
        return None
    if form.equalities < form.m:
        # φ rises with s, so lowering s to g improves both criteria. A gap that the linear system's
        # `tolerance` allowed must stay, or the next step would only open it again.
        own, g = s[form.equalities :], point.g[form.equalities :]
        np.putmask(own, own - g > ALLOWED_GAP * tolerance, g)
    return subproblem.iterate(point, s, d)


def _longest(values: Vector, changes: Vector, share: float) -> float:
    """Return the largest step up to 1 that takes from no value more than its `share`."""
    if not len(values):
        return 1.0
    return share / max(share, -smallest(changes / values))


class LineSearch:
    """One search, from the base of a Newton system along its direction."""

    def __init__(self, subproblem: Subproblem, system: NewtonSystem, memory: Memory) -> None:
        self._subproblem, self._system, self._memory = subproblem, system, memory
        self._form, self._from = subproblem.form, system.base
        self._theta, self._trials = system.base.theta, 0
        self._share = max(TO_BOUNDARY, 1 - max(subproblem.mu, 1e-12))
        self._predicted = self._predict(system.direction)
        self._longest = self._to_boundary(system.direction)
        dx, x = system.direction.x, system.base.point.x
        self._size = largest(dx)
        self._negligible = (
            self._size <= NOISE * largest(x) + 1e-300
            and largest(dx / (NOISE * np.abs(x) + 1e-300)) < 1
        )

    def run(self, relax: bool = False, is_first: bool = False) -> tuple[Iterate | None, Step]:
        """Search along the step, which with `relax` need not descend. A subproblem's first `is_first`."""
        relaxed = self._relaxed() if relax else None
        found = relaxed or self._search()
        if not found and is_first and self._is_cornered():
            found = self._relaxed()
        it, length = found or (None, 0.0)
        blocked = length > self._longest / 2
        return it, Step(
            length,
            blocked,
            self._negligible,
            self._predicted,
            self._system.shift,
            self._trials,
            self._size,
            self._longest,
            bool(relaxed),
            it is not None and abs(it.cost - self._from.cost) <= NOISE * abs(it.cost),
        )

    def _is_cornered(self) -> bool:
        """Return whether even a good step would be worse by both of the filter's criteria.

        After (6), the step must raise the cost to remove what is left of the violation. But θ is then
        so small that the curvature of g raises it at any length worth taking.
        """
        is_nearly_met = self._theta <= THETA_SMALL * self._memory.theta_scale
        is_uphill = self._predicted < 0 and not self._negligible
        return is_nearly_met and is_uphill and not self._subproblem.elasticity

    def _relaxed(self) -> tuple[Iterate, float] | None:
        direction, ceiling = self._system.direction, THETA_CEILING * self._memory.theta_scale
        move = largest(direction.x / np.maximum(1.0, np.abs(self._from.point.x)))
        if move * self._longest > LONGEST_RELAXED:
            return None
        for length in self._longest / 2.0 ** np.arange(RELAXED_BACKTRACKS):
            trial = self._trial(direction, length)
            sane = trial and trial.theta < ceiling and np.isfinite(trial.cost)
            if trial and sane and self._complete(trial, direction, length):
                return trial, float(length)
        return None

    def _search(self) -> tuple[Iterate, float] | None:
        direction, length = self._system.direction, self._longest
        shortest = self._shortest()
        for _ in range(BACKTRACKS):
            trial = self._trial(direction, length)
            if trial and (self._is_harmless(trial) or self._accepts(trial, length)):
                if length == 1 and not self._negligible:
                    trial = self._extended(trial, direction)
                if self._complete(trial, direction, length):
                    return trial, length
            elif trial and length == self._longest and self._form.m:
                corrected = self._second_order(trial, length)
                if corrected:
                    return corrected
            length *= 0.5
            if length < shortest:
                break
        return None

    def _is_harmless(self, trial: Iterate) -> bool:
        """Return whether x moves only by rounding, and does not cross a jump of f in doing so."""
        before = self._from.point.f
        return self._negligible and trial.point.f - before <= HIDDEN * max(1.0, abs(before))

    def _trial(self, direction: Direction, length: float) -> Iterate | None:
        self._trials += 1
        return trial_point(self._subproblem, self._from, direction, length, self._system.tolerance)

    def _extended(self, best: Iterate, direction: Direction) -> Iterate:
        """Double a whole step while that pays. On exp(x) or x⁴, Newton's step falls far short."""
        it, first, memory = self._from, self._form.equalities, self._memory
        share = (it.cost - best.cost) / self._predicted if self._predicted > 0 else 0.0
        shifted = self._system.shift > 0
        memory.undershoots = memory.undershoots + 1 if share > UNDERSHOOT and not shifted else 0
        if not (share > HELD_BACK if shifted else memory.undershoots >= UNDERSHOOTS):
            return best
        falls = direction.d / it.d, -direction.s[first:] / it.width
        fastest = -float(np.concatenate(falls).min(initial=0.0))
        ceiling = max(best.theta, NOISE * self._form.m)
        for length in 2.0 ** np.arange(1, DOUBLINGS + 1):
            if length * fastest > TO_BOUNDARY:
                break
            trial = self._trial(direction, length)
            if not (trial and trial.cost < best.cost and trial.theta <= ceiling):
                break
            best = trial
        return best

    def _to_boundary(self, direction: Direction) -> float:
        """Return the longest step that stays off the bounds, and out of the steep part of φ."""
        it, first = self._from, self._form.equalities
        length = _longest(it.d, direction.d, self._share)
        if length < 1:  # a step that is cut short anyway keeps its distance
            length *= TO_BOUNDARY / self._share
        if first < self._form.m:
            # τs may rise to 1 + 2 max(τs, 0), which is one width from s.
            length = min(length, _longest(it.width, -direction.s[first:], TO_BOUNDARY))
        return length

    def _predict(self, direction: Direction) -> float:
        it, system, elasticity = self._from, self._system, self._subproblem.elasticity
        slope = (it.point.gradient + system.barrier_gradient).dot(direction.x)
        slope += it.slope.dot(direction.s)
        if elasticity:
            change = self._subproblem.row_elasticity * direction.y - system.mismatch
            slope += it.mismatch.dot(change) / elasticity
        return -float(slope)

    def _shortest(self) -> float:
        if self._subproblem.elasticity:
            return 0.0
        shortest = THETA_MARGIN
        if self._predicted > 0:
            shortest = min(shortest, COST_MARGIN * self._theta / self._predicted)
            if self._theta <= THETA_SMALL * self._memory.theta_scale:
                shortest = min(shortest, self._switching_length())
        return SHORTEST_SHARE * shortest

    def _switching_length(self) -> float:
        """Return the length from which the cost has more to gain than θ."""
        try:
            return float(self._theta**SWITCH_THETA / self._predicted**SWITCH_COST)
        except ArithmeticError:
            return math.inf if self._predicted < self._theta or self._predicted < 1 else 0.0

    def _accepts(self, trial: Iterate, length: float) -> bool:
        it, old_theta, predicted, memory = self._from, self._theta, self._predicted, self._memory
        gain = it.cost - trial.cost + NOISE * abs(it.cost)
        if gain < -LARGEST_RISE * max(10.0, abs(it.cost), abs(predicted)):
            return False
        if -HIDDEN * max(1.0, abs(it.cost)) < gain < ARMIJO * length * predicted:
            # Where rounding in f may hide all that is left to gain, the gradient has to lead.
            noise = ROUNDING_OF_F * self._form.terms(it.point)[0]
            gain += noise * (abs(predicted) < noise)
        descends = gain >= ARMIJO * length * predicted
        if self._subproblem.elasticity:
            return descends
        new_theta = trial.theta
        if new_theta > THETA_CEILING * memory.theta_scale or not math.isfinite(trial.cost):
            return False
        if any(new_theta >= old and trial.cost >= cost for old, cost in memory.filter):
            return False
        for_cost = predicted > 0 and length > self._switching_length()
        if for_cost and old_theta <= THETA_SMALL * memory.theta_scale:
            return descends
        if new_theta >= (1 - THETA_MARGIN) * old_theta and gain < COST_MARGIN * old_theta:
            return False
        if not (for_cost and descends):
            corner = (1 - THETA_MARGIN) * old_theta, it.cost - COST_MARGIN * old_theta
            memory.filter.append(corner)
        return True

    def _second_order(self, trial: Iterate, first_length: float) -> tuple[Iterate, float] | None:
        """Correct for the curvature of g, which can spoil a good full step."""
        system, elasticity = self._system, self._subproblem.elasticity
        mismatch, direction, length = system.mismatch, system.direction, first_length
        last_theta = trial.theta
        if last_theta < self._theta and not elasticity:
            return None
        if elasticity:
            direction = system.solve(mismatch)
        for _ in range(CORRECTIONS):
            rest = trial.mismatch
            if elasticity:
                rest = rest - self._subproblem.row_elasticity * (
                    self._from.y + length * direction.y
                )
            mismatch = length * mismatch + rest
            direction = system.solve(mismatch)
            length = self._to_boundary(direction)
            corrected = self._trial(direction, length)
            if corrected is None:
                break
            if self._accepts(corrected, first_length):
                return (corrected, length) if self._complete(corrected, direction, length) else None
            trial, last_theta, before = corrected, corrected.theta, last_theta
            if last_theta > CORRECTION_GAIN * before:
                break
        return None

    def _complete(self, trial: Iterate, direction: Direction, length: float) -> bool:
        """Give an accepted point its derivatives and multipliers, if it has derivatives."""
        form, it, mu = self._form, self._from, self._subproblem.mu
        if not form.differentiate(trial.point):
            return False
        # Each multiplier takes its whole step unless that would take it too near 0. One length
        # for all of them would let the worst hold back the rest.
        first, kept = form.equalities, 1 - self._share
        trial.y, trial.z = it.y + (direction.y if length == 1 else length * direction.y), it.z
        if first < form.m:
            y, centre = it.y[first:], trial.slope[first:]
            if self._subproblem.goes_flat:
                centre = np.maximum(centre, mu / trial.width)
            floor = np.maximum(kept * y, OFF_CENTRE * centre + NEXT_TO_NOTHING)
            dy = direction.y[first:]
            whole = np.maximum(y + dy, floor)
            trial.y[first:] = np.minimum(whole, DUAL_RISE * y + length * np.abs(dy))
        if form.bounds.count:
            z, centre = np.maximum(it.z + direction.z, kept * it.z), mu / trial.d
            trial.z = np.minimum(np.maximum(z, OFF_CENTRE * centre), DUAL_SPREAD * centre)
        return True
