"""Says when a fit may stop, and finds its multipliers and its errors.

The part of the residuals that the parameters could still explain is what the sum of squares could
still gain (Bates and Watts, Technometrics 23, 1981). That test needs no sizes for the parameters.
"""

from __future__ import annotations

import math

import numpy as np

from ...linalg.vectors import NOISE, TINY, Vector, accumulate, is_finite, largest
from ...nlp.options import Options
from ...nlp.problem import Multipliers
from ...nlp.result import Accuracy, Result
from ...nlp.status import Status
from ...nlp.verdict.check import limits_of
from .marquardt import ROUNDING_FACTOR, FitIterate
from .quadratic import RANK

CLEAR_GAP = 1e-8  # below a larger singular value, the lost ones are exactly 0 and not merely small
HIDDEN_NOTE = (
    "Likely cause: the terms of the fit nearly cancel, so that rounding hides the best parameters. "
    "Centre the data, as in t - 2000 for calendar years, or use fewer terms."
)


def multipliers_of_g(end: FitIterate) -> Vector:
    """Return φ_g where Newton's step would take g. At g itself, τ would magnify its rounding."""
    return np.maximum(end.slopes + end.bends * (end.sample.normals @ end.whole.d), 0.0)


def unsettled(end: FitIterate) -> float:
    """Return the complementarity error, beyond rounding."""
    sample = end.sample
    gaps = np.maximum(np.abs(sample.g) - ROUNDING_FACTOR * sample.rounding_of_g, 0.0)
    return float(multipliers_of_g(end) @ gaps)


def proposal(end: FitIterate, options: Options) -> Result:
    """Return the point with the status that the fit proposes to the check, or else as a stall."""
    sample, fit, step, of_g = end.sample, end.sample.fit, end.whole, multipliers_of_g(end)
    point, values = sample.point, step.singular_values
    solution = Result.of(Status.STALLED, sample.x, point.at_x.values, _multipliers(end, of_g))
    kept = values[values > RANK * values[:1]]
    is_regular = len(kept) == np.count_nonzero(~step.held)
    if not (step.is_whole and (fit.is_linear or (is_regular and step.is_newton))):
        return solution
    # Rounding in the Jacobian turns a share of the residuals into an apparent gain, or hides one.
    doubt = end.noise + (RANK * math.sqrt(end.size) / kept[-1] if len(kept) else 0.0)
    uncertainty = np.zeros(len(step.d))
    uncertainty[~step.held] = (
        doubt * np.linalg.norm(step.inverse, axis=1) / math.sqrt(len(sample.r))
    )
    left = (math.sqrt(end.gain) + doubt) ** 2 + unsettled(end)
    is_hidden = not is_regular and len(kept) and kept[-1] < CLEAR_GAP
    if is_hidden or doubt**2 > options.acceptable_tol * end.size:
        own = doubt - end.noise + np.linalg.norm(sample.rounding)  # without that of τ g
        if fit.is_linear and (is_hidden or own**2 > options.acceptable_tol * end.size):
            return solution.with_evidence(is_final=True).noting(HIDDEN_NOTE)
        return solution
    move = largest(np.maximum(np.abs(step.d) - ROUNDING_FACTOR * uncertainty, 0.0) / end.sizes)
    for status, tol, *_ in limits_of(options):
        if left <= tol * end.size and move <= math.sqrt(tol) and violation(end) <= tol:
            accuracy = _accuracy(end, uncertainty, left, is_regular)
            return solution.with_status(status, accuracy=accuracy, is_fit=True, at_x=point.at_x)
    return solution


def violation(end: FitIterate) -> float:
    """Return the largest violation of an inequality, against its own terms."""
    sample, fit = end.sample, end.sample.fit
    if not len(sample.g):
        return 0.0
    terms = sample.point.at_x.terms()[fit.rows] + np.abs(fit.targets)
    moving = np.abs(sample.normals) @ end.sizes
    # Where the terms cancel, the move of g that would change the residuals is the smaller size.
    sizes = np.fmin(np.maximum(terms, moving), end.data / _steepness(end))
    return largest(np.maximum(sample.g - NOISE * terms, 0.0) / (sizes + TINY))


def _steepness(end: FitIterate) -> Vector:
    return end.cost.factors * math.sqrt(end.cost.unit)


def _multipliers(end: FitIterate, of_g: Vector) -> Multipliers:
    sample, problem = end.sample, end.sample.fit.problem
    functions, slopes, n = problem.functions, sample.point.slopes, len(sample.x)
    rows, columns = functions.jacobian_rows, functions.jacobian_columns
    gradient = problem.sense * accumulate(columns[rows == 0], slopes[rows == 0], n)
    weights = sample.multipliers(gradient, of_g)
    rest = gradient + accumulate(columns, np.nan_to_num(weights[rows] * slopes), n)
    rest[problem.lower < problem.upper] = 0.0
    rest[sample.fit.parameters] = end.whole.held * end.model.gradient(end.whole.d, True)
    return Multipliers(weights, np.maximum(rest, 0.0), np.maximum(-rest, 0.0))


def _accuracy(end: FitIterate, uncertainty: Vector, left: float, is_regular: bool) -> Accuracy:
    sample, step = end.sample, end.whole
    moves = np.abs(step.d) + uncertainty
    sizes = np.maximum(np.abs(sample.x), np.fmin(1.0, np.abs(sample.tangents) @ end.sizes)) + TINY
    errors = np.abs(sample.tangents @ step.d) / sizes + NOISE
    errors[sample.fit.parameters] = moves / end.sizes + NOISE
    if not is_regular:  # a parameter is undetermined if the kept directions do not span it
        spanned = step.inverse * end.model.lengths[~step.held, None]
        spanned /= np.linalg.norm(spanned, axis=0)
        loose = 1 - np.sum(spanned**2, axis=1) > CLEAR_GAP
        errors[sample.fit.parameters[~step.held][loose]] = 1.0
    errors = np.fmin(errors, 1.0) if is_finite(errors) else np.ones(len(errors))
    return Accuracy(largest(errors), (left + end.uncertainty) / (end.size + TINY), errors)
