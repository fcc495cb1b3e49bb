"""How far to go along a Newton direction.

The filter and its constants follow Wächter and Biegler, Math. Program. 106 (2006), with
θ = |g - s|₁ and the inner problem's objective as the two criteria.
"""

from __future__ import annotations

import numpy as np

from ..problem import EPS, Vector, largest
from .newton import Direction, Newton
from .subproblem import Iterate, Subproblem

TO_BOUNDARY = 0.99  # the least share of the way to a bound that a step may take
PROJECTED_SHARE = 0.999
ALLOWED_GAP = 10.0  # times the tolerance of the linear system
ARMIJO = 1e-8
THETA_MARGIN, COST_MARGIN = 1e-5, 1e-8
SWITCH_THETA, SWITCH_COST = 1.1, 2.3  # exponents of the switching condition
THETA_CEILING, THETA_SMALL = 10.0, 1e-4  # times the first θ
CORRECTIONS, CORRECTION_GAIN = 4, 0.99
SHORTEST_SHARE = 0.05  # of the step below which the filter's margins cannot be met
BACKTRACKS = 40
UNDERSHOOT, UNDERSHOOTS, DOUBLINGS = (
    0.57,
    3,
    6,
)  # a quadratic gains half of what its slope foretells, x⁴ 0.6
LARGEST_RISE = 1e5  # of the cost in one step, relative
ROUNDING = 10 * EPS
HIDDEN, BLURRED = 1e-6, 1e3 * EPS  # rounding in f: at most, and relative to its terms
OFF_CENTRE, DUAL_SPREAD = (
    0.1,
    1e10,
)  # z stays between these times mu/d, and y above φ_g times the first
SMALLEST_MULTIPLIER = 1e-100


def _longest(values: Vector, changes: Vector, share: float) -> float:
    """The largest step up to 1 that takes from no value more than its `share`."""
    if not len(values):
        return 1.0
    return share / max(share, -float(np.minimum.reduce(changes / values)))


def _theta(it: Iterate) -> float:
    return float(np.add.reduce(np.abs(it.point.g - it.s)))


class LineSearch:
    def __init__(self, newton: Newton, first: Iterate) -> None:
        self.newton, self.form = newton, newton.form
        self._scale = max(1.0, _theta(first))
        self._filter: list[tuple[float, float]] = []
        self._undershoots = 0
        self.projections = 0  # how many steps may still be projected
        self.length = 0.0  # of the last step
        self.blocked = False  # a bound or an inequality set that length
        self.negligible = False  # it was lost in the rounding of x
        self.promise = 0.0  # the decrease in cost that the last direction's slope foretold

    def forget(self) -> None:
        self._filter.clear()

    def step(self, subproblem: Subproblem, it: Iterate, direction: Direction) -> Iterate | None:
        """The next iterate, or None if no step is acceptable."""
        self._subproblem, self._from, self._theta = subproblem, it, _theta(it)
        self._share = max(TO_BOUNDARY, 1 - max(subproblem.mu, 1e-12))
        self.promise = self._promise(direction)
        self.negligible = largest(direction.x / (ROUNDING * np.abs(it.point.x) + 1e-300)) < 1
        length = longest = self._longest = self._room(direction)
        if longest < 1 and self.projections and (bent := self._projected(direction)):
            return bent
        shortest = self._shortest()
        for _ in range(BACKTRACKS):
            trial = self.trial(subproblem, it, direction, length)
            if trial and (self.negligible or self._accepts(trial, length)):
                if length == 1 and not self.negligible:
                    trial = self._extended(trial, direction)
                if self._complete(trial, direction, length):
                    return trial
            elif trial and length == longest and self.form.m:
                corrected = self._second_order(trial, length)
                if corrected:
                    return corrected
            length *= 0.5
            if length < shortest:
                break
        self.length = 0.0
        return None

    def trial(
        self, subproblem: Subproblem, it: Iterate, direction: Direction, length: float
    ) -> Iterate | None:
        """The point at this length, without multipliers; None where it is undefined."""
        form, bounds = self.form, self.form.bounds
        x, d = it.point.x + length * direction.x, it.d
        if bounds.count:
            x = np.minimum(np.maximum(x, bounds.lower), bounds.upper)
            # A distance too short for x to show is carried on by itself.
            carried = np.minimum(it.d + length * direction.d, bounds.resolution)
            d = bounds.distance(x)
            d = np.where(d > bounds.resolution, d, carried)
        point = form.at(x)
        if not point.defined:
            return None
        s = it.s + length * direction.s
        if form.equalities < form.m:
            # φ rises with s, so lowering s to g improves both criteria. A gap that the linear
            # system was allowed to leave must stay, or the next step would only open it again.
            first = form.equalities
            g = point.g[first:]
            s[first:] = np.where(s[first:] - g > ALLOWED_GAP * self.newton.tolerance, g, s[first:])
        return subproblem.iterate(point, s, d)

    def _extended(self, best: Iterate, direction: Direction) -> Iterate:
        """Double a whole step while that pays. On exp(x) or x⁴, Newton's step falls far short."""
        it, first = self._from, self.form.equalities
        short = it.cost - best.cost > UNDERSHOOT * self.promise > 0 and not self.newton.shift
        self._undershoots = self._undershoots + 1 if short else 0
        if self._undershoots < UNDERSHOOTS:
            return best
        falls = direction.d / it.d, -direction.s[first:] / self._subproblem.reach(it.s)
        fastest = -float(np.concatenate(falls).min(initial=0.0))
        ceiling = max(_theta(best), ROUNDING * self.form.m)
        for length in 2.0 ** np.arange(1, DOUBLINGS + 1):
            if length * fastest > TO_BOUNDARY:
                break
            trial = self.trial(self._subproblem, it, direction, length)
            if not (trial and trial.cost < best.cost and _theta(trial) <= ceiling):
                break
            best = trial
        return best

    def _projected(self, direction: Direction) -> Iterate | None:
        """The whole step, with only those variables and rows held back that would cross.

        Near a known solution this changes the whole active set at once, where a common step length
        would meet the bounds one at a time. The filter is not asked: the next step has to mend it.
        """
        self.projections -= 1
        subproblem, it, form, first = self._subproblem, self._from, self.form, self.form.equalities
        excess = np.maximum(-direction.d - PROJECTED_SHARE * it.d, 0.0)
        ds = direction.s.copy()
        ds[first:] = np.minimum(ds[first:], PROJECTED_SHARE * subproblem.reach(it.s))
        dx = direction.x + form.bounds.force(excess)
        bent = Direction(
            dx, ds, direction.y, form.bounds.sign * dx[form.bounds.column], direction.z
        )
        trial = self.trial(subproblem, it, bent, 1.0)
        if (
            trial
            and _theta(trial) < THETA_CEILING * self._scale
            and self._complete(trial, bent, 1.0)
        ):
            self.forget()
            return trial
        return None

    def _room(self, direction: Direction) -> float:
        """The longest step that stays off the bounds, and out of the steep part of φ."""
        it, first = self._from, self.form.equalities
        length = _longest(it.d, direction.d, self._share)
        if length < 1:  # a step that is cut short anyway keeps its distance
            length *= TO_BOUNDARY / self._share
        if first < self.form.m:
            # τs may rise to 1 + 2 max(τs, 0), which is one `reach` from s.
            length = min(
                length, _longest(self._subproblem.reach(it.s), -direction.s[first:], TO_BOUNDARY)
            )
        return length

    def _promise(self, direction: Direction) -> float:
        it, give = self._from, self._subproblem.give
        slope = (it.point.gradient + self.newton.barrier_gradient) @ direction.x
        slope += it.slope @ direction.s
        if give:
            slope += (it.point.g - it.s) @ (give * direction.y - self.newton.link) / give
        return -float(slope)

    def _shortest(self) -> float:
        if self._subproblem.give:
            return 0.0
        shortest = THETA_MARGIN
        if self.promise > 0:
            shortest = min(shortest, COST_MARGIN * self._theta / self.promise)
            if self._theta <= THETA_SMALL * self._scale:
                shortest = min(shortest, self._switching_length())
        return SHORTEST_SHARE * shortest

    def _switching_length(self) -> float:
        """From this length on, the cost has more to gain than θ."""
        return float(
            np.float64(self._theta) ** SWITCH_THETA / np.float64(self.promise) ** SWITCH_COST
        )

    def _accepts(self, trial: Iterate, length: float) -> bool:
        it, theta = self._from, self._theta
        gain = it.cost - trial.cost + ROUNDING * abs(it.cost)
        if gain < -LARGEST_RISE * max(10.0, abs(it.cost), abs(self.promise)):
            return False
        if -HIDDEN * max(1.0, abs(it.cost)) < gain < ARMIJO * length * self.promise:
            # Where rounding in f may hide all that is left to gain, the gradient has to lead.
            noise = BLURRED * self.form.terms(it.point)[0]
            gain += noise * (abs(self.promise) < noise)
        descends = gain >= ARMIJO * length * self.promise
        if self._subproblem.give:
            return descends
        new_theta = _theta(trial)
        if new_theta > THETA_CEILING * self._scale or not np.isfinite(trial.cost):
            return False
        if any(new_theta >= old and trial.cost >= cost for old, cost in self._filter):
            return False
        for_cost = self.promise > 0 and length > self._switching_length()
        if for_cost and theta <= THETA_SMALL * self._scale:
            return descends
        if new_theta >= (1 - THETA_MARGIN) * theta and gain < COST_MARGIN * theta:
            return False
        if not (for_cost and descends):
            self._filter.append(((1 - THETA_MARGIN) * theta, it.cost - COST_MARGIN * theta))
        return True

    def _second_order(self, trial: Iterate, first_length: float) -> Iterate | None:
        """Correct for the curvature of g, which can spoil a good full step."""
        it, give = self._from, self._subproblem.give
        link, length, theta = self.newton.link, first_length, _theta(trial)
        if theta < self._theta and not give:
            return None
        if give:
            direction = self.newton.solve(link)
        for _ in range(CORRECTIONS):
            rest = trial.point.g - trial.s
            if give:
                rest = rest - give * (it.y + length * direction.y)
            link = length * link + rest
            direction = self.newton.solve(link)
            length = self._room(direction)
            corrected = self.trial(self._subproblem, it, direction, length)
            if corrected is None:
                break
            if self._accepts(corrected, first_length):
                return corrected if self._complete(corrected, direction, length) else None
            trial, theta, before = corrected, _theta(corrected), theta
            if theta > CORRECTION_GAIN * before:
                break
        return None

    def _complete(self, trial: Iterate, direction: Direction, length: float) -> bool:
        """Give an accepted point its derivatives and multipliers, if it has derivatives."""
        form, it, mu = self.form, self._from, self._subproblem.mu
        if not form.differentiate(trial.point):
            return False
        # Each multiplier takes its whole step unless that would take it too near 0. One length
        # for all of them would let the worst hold back the rest.
        first, kept = form.equalities, 1 - self._share
        trial.y, trial.z = it.y + length * direction.y, it.z
        if first < form.m:
            y, centre = it.y[first:], trial.slope[first:]
            if self._subproblem.vigilant:
                centre = np.maximum(centre, mu / self._subproblem.reach(trial.s))
            floor = np.maximum(kept * y, OFF_CENTRE * centre + SMALLEST_MULTIPLIER)
            trial.y[first:] = np.maximum(y + direction.y[first:], floor)
        if form.bounds.count:
            z, centre = np.maximum(it.z + direction.z, kept * it.z), mu / trial.d
            trial.z = np.minimum(np.maximum(z, OFF_CENTRE * centre), DUAL_SPREAD * centre)
        self.length = length
        self.blocked = length > self._longest / 2
        return True
