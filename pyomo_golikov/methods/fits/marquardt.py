"""Minimises H of a fit by Levenberg and Marquardt's method, as a scaled trust region.

J. J. Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978. Two things are
added. The residuals' curvature is used while it predicts better (Dennis, Gay and Welsch, ACM TOMS 7,
1981), and a step is corrected for the bend of a narrow valley.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...linalg.vectors import Mask, Vector, clipped, is_finite, largest
from ..paper.phi import Penalty
from .quadratic import ModelStep, Quadratic
from .reduced import Sample

ACCEPTED = 1e-4  # A step is taken if it has this share of the predicted gain.
POOR = 0.25  # Below this share the radius shrinks.
GOOD = 0.75  # Above this share it grows.
SHRINK = 0.25  # A radius shrinks to this share of the last step's length.
GROW = 2.0  # It grows to this multiple of that length.
CORRECTIONS = 3  # A step is corrected for curvature at most so often.
BEND = 0.5  # A correction may be this share of its step.
KEPT = 0.01  # of the way to a bound, at most; the model may be undefined there
INEXACT = 1e-3  # share of what p is still wrong by, to which (4) is solved
ZOOMS = 6
ROUNDING_FACTOR = 4.0  # times the estimate of rounding


@dataclass(frozen=True)
class Cost:
    """H of (3): Σ r² + unit * Σ φ(τ factors g, p)/τ."""

    penalty: Penalty
    unit: float
    factors: Vector

    def __call__(self, sample: Sample) -> float:
        return self.of(sample.r, sample.g)

    def of(self, r: Vector, g: Vector) -> float:
        return float(r @ r) + self.unit * self.penalty(self.factors * g)[0]

    def derivatives(self, sample: Sample) -> tuple[Vector, Vector]:
        """Return the first and second derivatives in each g."""
        _, slope, curvature = self.penalty(self.factors * sample.g)
        return self.unit * self.factors * slope, self.unit * self.factors**2 * curvature


class FitIterate:
    """A sample with its model. `whole` is Newton's step, and `gain` what that would still gain."""

    def __init__(self, sample: Sample, cost: Cost, held: Mask, tol: float) -> None:
        fit, r = sample.fit, sample.r
        self.sample, self.cost, self.value = sample, cost, cost(sample)
        self.theta = sample.x[fit.parameters]
        self.slopes, self.bends = cost.derivatives(sample)
        self._roots = np.sqrt(np.concatenate([np.full(len(r), 2.0), self.bends]))
        self._jacobian = np.vstack([sample.jacobian, sample.normals])
        q = np.concatenate([2 * r, self.slopes]) / np.where(self._roots > 0, self._roots, np.inf)
        curvature = None if fit.is_linear else sample.curvature(2 * r, self.slopes)
        self.model = Quadratic(self._roots[:, None] * self._jacobian, q, curvature)
        problem = fit.problem
        self.box = (
            problem.lower[fit.parameters] - self.theta,
            problem.upper[fit.parameters] - self.theta,
        )
        self.whole = self.model.minimum(self.box, held, True, self.model.lengths)
        self.gain = max(0.0, self.model.gain(self.whole.d, self.whole.is_newton))
        # What the residuals would be without the parameters: for a linear fit, the data.
        self.data = float(np.linalg.norm(r - sample.jacobian @ self.theta))
        self.size = float(r @ r) + tol * self.data**2  # of the objective, also for a perfect fit
        rounding = np.concatenate([sample.rounding, sample.rounding_of_g]) * self._roots
        self.noise = float(np.linalg.norm(rounding)) / math.sqrt(2)
        self.uncertainty = float(np.linalg.norm(q * rounding)) + self.noise**2  # of H
        # Where limits hold the parameters away from their best, the residuals can exceed the data.
        reach = max(self.data, float(np.linalg.norm(r)))
        resolution = np.fmin(1.0, reach / np.linalg.norm(sample.jacobian, axis=0))
        self.sizes = np.maximum(np.abs(self.theta), resolution) + 1e-300

    def moved(self, d: Vector) -> Sample | None:
        sample, problem = self.sample, self.sample.fit.problem
        return sample.fit.at(clipped(sample.x + sample.tangents @ d, problem.lower, problem.upper))

    def shortened(self, d: Vector) -> tuple[float, float]:
        """Return the best share of d for the linearised r and g, and its gain.

        The model knows nothing of an inequality until that is violated, so d may go far past one.
        """
        sample = self.sample
        dr, dg = sample.jacobian @ d, sample.normals @ d
        shares = np.geomspace(1.0, 1e-12, 41)
        for _ in range(ZOOMS):
            values = [self.cost.of(sample.r + t * dr, sample.g + t * dg) for t in shares]
            share = shares[k := int(np.argmin(values))]
            shares = np.linspace(shares[max(k - 1, 0)], shares[min(k + 1, len(shares) - 1)], 9)
        return share, self.value - values[k]

    def crosses(self, d: Vector) -> bool:
        g = self.sample.g
        return bool(((g <= 0) & (g + self.sample.normals @ d > -g)).any())

    def error_of_model(self, d: Vector, trial: Sample) -> Vector:
        """Return the error of the quadratic model, in the units of q."""
        change = np.concatenate([trial.r - self.sample.r, trial.g - self.sample.g])
        return self._roots * (change - self._jacobian @ d)


def has_slopes(sample: Sample) -> bool:
    return is_finite((sample.jacobian**2).ravel()) and is_finite(sample.normals.ravel())


class Marquardt:
    """`report` is told of each step with its share of the whole one, and may raise."""

    def __init__(
        self, first: Sample, tol: float, report: Callable[[FitIterate, float], None]
    ) -> None:
        self.sample, self._tol, self._report = first, tol, report
        self._scale = np.linalg.norm(first.jacobian, axis=0)
        self._held, self._newton = np.zeros(len(self._scale), bool), False

    def minimise(self, cost: Cost, steps: int) -> FitIterate:
        """Solve problem (4), until rounding hides what is left or the `steps` are used up."""
        now, before = FitIterate(self.sample, cost, self._held, self._tol), math.inf
        self._radius = max(float(np.linalg.norm(self._scale * now.theta)), math.sqrt(now.size))
        if now.sample.fit.is_linear:
            self._radius = math.inf
        for _ in range(steps):
            unsettled = INEXACT * np.abs(now.slopes) @ np.abs(now.sample.g)  # e_s of section 5
            if unsettled > max(now.gain, self._tol * now.size):
                break
            if now.gain <= self._tol * now.size + now.noise**2:
                is_small = largest(now.whole.d / now.sizes) <= self._tol / 100
                if is_small or now.gain >= before / 2:
                    break
            if not (found := self._step(now)):
                break
            self.sample, share = found
            now, before = FitIterate(self.sample, cost, self._held, self._tol), now.gain
            self._report(now, share)
        return now

    def _step(self, now: FitIterate) -> tuple[Sample, float] | None:
        """Take one step. Each parameter is measured by the longest that its column has been."""
        self._scale = np.maximum(self._scale, np.linalg.norm(now.sample.jacobian, axis=0))
        scale, uncertainty = (
            np.where(self._scale > 0, self._scale, now.model.lengths),
            ROUNDING_FACTOR * now.uncertainty,
        )
        kept = (np.fmin(KEPT, np.abs(side) / now.sizes) for side in now.box)
        lower, upper = (side * (1 - max_) for side, max_ in zip(now.box, kept, strict=True))
        newton = self._newton or now.gain <= uncertainty

        def minimum(error: Vector | None = None) -> ModelStep:
            return now.model.minimum((lower, upper), self._held, newton, scale, self._radius, error)

        while True:
            step = minimum()
            predicted = now.model.gain(step.d, step.is_newton)
            length = float(np.linalg.norm(scale * step.d))
            if not length < math.inf or not (
                predicted > uncertainty or now.gain <= 2 * uncertainty
            ):
                return None
            if (
                now.crosses(step.d)
                and (cut := now.shortened(step.d))[1] > uncertainty
                and cut[0] < 1
            ):
                step, predicted = step._replace(d=cut[0] * step.d, held=self._held), cut[1]
                length *= cut[0]
            trial = now.moved(step.d)
            actual = now.value - now.cost(trial) if trial else -math.inf
            # A smaller gain would not show in the sum, but the next gain will tell.
            if predicted <= uncertainty:
                return (
                    (trial, 1.0) if trial and actual >= -uncertainty and has_slopes(trial) else None
                )
            misses = [abs(now.model.gain(step.d, curved) - actual) for curved in (False, True)]
            d = step.d
            for _ in range(0 if step.is_newton else CORRECTIONS):
                if not (trial and -math.inf < actual < GOOD * predicted):
                    break
                d = minimum(now.error_of_model(d, trial)).d
                other = np.linalg.norm(scale * (d - step.d)) <= BEND * length and now.moved(d)
                if not (other and (better := now.value - now.cost(other)) > actual):
                    break
                trial, actual, misses = other, better, [0.0, 0.0]
            is_taken = bool(trial and actual > ACCEPTED * predicted and has_slopes(trial))
            if not (is_taken and actual > POOR * predicted):
                self._radius = SHRINK * length
            elif actual > GOOD * predicted:
                self._radius = max(self._radius, GROW * length)
            if trial and is_taken:
                self._held, self._newton = step.held, misses[1] < misses[0] / 2
                return trial, min(1.0, length / np.linalg.norm(scale * now.whole.d))
            newton = False
