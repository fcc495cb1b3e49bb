"""Whether a run that has gone very far shows that the problem is unbounded."""

from __future__ import annotations

import numpy as np

from ....linalg.vectors import NOISE, Vector, accumulate, clipped, largest
from ....nlp.feasibility import holds
from ....nlp.problem import Problem
from ....nlp.status import Status
from ....nlp.verdict.ranking import INFINITE
from ...minimiser.form import Form, Point
from .own_sizes import ZERO

# A closer look is due once f has fallen by this factor while x has grown by its square root.
RUNAWAY = 1e13
FAR = 1e20  # It is also due once either of them alone has passed this.
RAY = 1e8  # A ray is tested at a point so many times as far off as the way gone.
RUNNING = 1e-6  # A variable is part of the ray if it has gone this share of the longest way.
STILL_IMPROVING = 1e-3  # If f falls by less of itself along the ray, x has only met a plateau.
# A nonlinear row must hold to this share of its terms, and a linear one to rounding.
VIOLATION = 1e-8
VISIBLE = 1e-3  # Without what the rounding of x could add, a row must hold to this share.
# Towards a pole, f is taken at these shares of the way left.
POLE_SHARES = (
    1.0,
    1e-20,
    1e-40,
    1e-60,
)
STEADY = 0.9  # Each of its falls must be at least this share of the first.
CLEAR_FALL = 1e3  # The fall of f must exceed by this factor what hidden violations could gain.


def may_run_away(first: Point, point: Point) -> bool:
    """Return whether f has fallen so far, and x grown so much, that (4) may have no minimiser."""
    if first.f - point.f <= RUNAWAY**0.5 * max(1.0, abs(first.f)):
        return False
    return largest(point.x) > RUNAWAY**0.25 * max(1.0, largest(first.x))


def runaway(form: Form, first: Point, point: Point, is_restoring: bool = False) -> Status | None:
    """Return UNBOUNDED, or STALLED if x has run off without proving that, or None to go on."""
    fall = (first.f - point.f) / max(1.0, abs(first.f))
    if fall <= 0:
        # With nothing to gain, x has only found that x*y = -1, y >= 0 is ever nearer to holding.
        if largest(point.user_x) <= INFINITE or not _is_feasible(form, point):
            return None
        return Status.STALLED if (np.abs(point.x) > FAR * np.abs(first.x) + FAR).any() else None
    growth = largest(point.x) / max(1.0, largest(first.x))
    if form.scales.guessed:  # the run has been rescaled on its way
        growth = largest(point.user_x * form.scales.guessed.columns)
    if not (max(fall, growth) > FAR or (fall > RUNAWAY and growth > RUNAWAY**0.5)):
        return None
    # Beside a pole the slopes are so steep that they would excuse any violation.
    if not (_is_feasible(form, point) and holds(form.problem, point.evaluation, VISIBLE).all()):
        return Status.STALLED if is_restoring else None  # no penalty can hold such an objective
    # Along a curve there is no ray to follow. Then x must have passed every finite bound.
    beyond = growth > FAR and largest(point.user_x) > INFINITE
    if not (
        (beyond and fall > CLEAR_FALL)
        or _is_on_a_ray(form, first, point)
        or is_at_a_pole(form.problem, point.user_x, VIOLATION)
    ):
        # A ratio such as 1/flow may pass FAR while the objective settles.
        return Status.STALLED if beyond and growth > FAR**2 else None
    earned = first.f - point.f > CLEAR_FALL * _hidden_gain(form, point)
    return Status.UNBOUNDED if earned else Status.STALLED


def _is_feasible(form: Form, point: Point) -> bool:
    nonlinear = form.problem.functions.nonlinear[form.layout.source]
    allowed = np.where(nonlinear, VIOLATION, 100 * NOISE) * form.terms(point)[1]
    return bool((np.abs(form.excess(point.g)) <= allowed + 100 * VIOLATION).all())


def _is_on_a_ray(form: Form, first: Point, point: Point) -> bool:
    way = point.x - first.x
    way *= np.abs(way) > RUNNING * largest(way)
    # In the user's units too, since the start may be a 1e-30 that the last solve has left.
    x = point.x + max(RAY, RAY * INFINITE / largest(way * form.unit)) * way
    if (x < form.bounds.lower).any() or (x > form.bounds.upper).any():
        return False
    further = form.at(x)
    form.differentiate(further)
    # Beyond 0 too, since 1/x falls by its own size for ever.
    lower = point.f - STILL_IMPROVING * abs(point.f)
    return further.f < min(lower, -abs(first.f)) and _is_feasible(form, further)


def _hidden_gain(form: Form, point: Point) -> float:
    """Return the gain that could come from violations of the active rows which rounding hides."""
    rows, columns = form.layout.jacobian
    noise = NOISE * form.terms(point)[1]
    hidden = np.maximum(np.abs(form.excess(point.g)), noise) * (point.g > -noise)
    prices = np.nan_to_num(point.gradient[columns] / point.jacobian, posinf=0.0, neginf=0.0)
    return largest(prices * hidden[rows])


def is_at_a_pole(problem: Problem, x: Vector, tol: float) -> bool:
    """Return whether f falls by no less over each further decade towards a bound or 0, as log x does."""
    ends = np.where(x - problem.lower < problem.upper - x, problem.lower, problem.upper)
    ends = np.where(
        np.abs(x - ends) <= np.abs(x), ends, clipped(0 * x, problem.lower, problem.upper)
    )
    sizes = np.maximum(np.abs(problem.start), problem.units)
    way = np.where(np.abs(x - ends) < ZERO * sizes, x - ends, 0.0)
    if not (problem.sense and way.any()):
        return False

    def value(others: Vector, share: float) -> float:
        at_x = problem.functions.at(np.where(way, ends + share * way, others))
        return (
            problem.sense * at_x.values[0]
            if not share or holds(problem, at_x, tol).all()
            else np.nan
        )

    if np.isfinite(value(x, 0.0)):
        return False
    for others in (x, _centred(problem, _centred(problem, x, ends), ends)):
        values = [value(others, share) for share in POLE_SHARES]
        falls = -np.diff(values)
        if falls[0] == np.inf or (
            falls[0] > tol * abs(values[0]) and (falls > STEADY * falls[0]).all()
        ):
            return True
    return False


def _centred(problem: Problem, x: Vector, ends: Vector) -> Vector:
    """Take a Newton step on each variable alone, since (x - 2)²/σ hides its pole unless x is 2."""
    functions, at_x, n = problem.functions, problem.functions.at(x), len(x)
    own, diagonal = (
        functions.jacobian_rows == 0,
        functions.hessian_rows == functions.hessian_columns,
    )
    slopes = accumulate(functions.jacobian_columns[own], at_x.jacobian()[own], n)
    bends = at_x.hessian(np.where(np.arange(len(at_x.values)), 0.0, 1.0))
    steps = slopes / accumulate(functions.hessian_rows[diagonal], bends[diagonal], n)
    return x - np.where(np.abs(steps) < ZERO**0.5 * np.abs(x - ends), steps, 0.0)
