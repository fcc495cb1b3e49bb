"""Tries to beat a solution by values alone, in the variables where its derivatives say nothing.

The conditions (2) hold for x y z at 0, in the tail of a bell curve, and on any plateau. There the
model is evaluated at doubling distances, which needs neither derivatives nor the sizes of a run.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..linalg.vectors import NOISE, Mask, Vector, accumulate, clipped, scatter
from ..nlp.feasibility import holds, violations
from ..nlp.functions import Evaluation
from ..nlp.problem import Problem
from ..nlp.result import Result

BLIND = 1e-3  # The derivatives say nothing if they foresee less than this share of the objective.
NEAREST = 2.0**-7  # The first move is this share of the size of x.
RUNGS = 28  # It is doubled so often.
OVERWHELMING = 1e3  # A gain of so many times all the objective's terms counts, however small it is.
BESIDE = 1e-7  # A move of this share of the size of x looks across a jump.
ZOOMS = 10  # A rung is halved so often, to find a narrow dip that the doubling has passed.

Route = Callable[[float], Vector]


def lower_point(problem: Problem, solution: Result, gain: float) -> Vector | None:
    """Return a point to which the Lagrangian falls by the share `gain`, without rising on the way."""
    if not (problem.sense and len(problem.functions.hessian_rows)):
        return None
    probe = _Probe(problem, solution, gain)
    if problem.may_jump and (found := probe.across_a_jump()) is not None:
        return found
    blind = probe.blind()
    for path in _paths(solution.x, blind) if blind.any() else ():
        if (found := probe.along(path)) is not None:
            return found
    return None


def least_gain(terms: float, share: float) -> float:
    """Return the gain that counts for these terms. An objective near 0 can always gain a share."""
    return min(share * max(1.0, terms), OVERWHELMING * terms)


def _paths(x: Vector, blind: Mask) -> Iterator[Route]:
    """Yield paths back from a far plateau, and outwards with signs that make a product negative."""
    if (far := blind & (np.abs(x) > 1)).any():
        yield lambda t: np.where(far, np.copysign(np.abs(x) ** (1 / (1 + t)) / (1 + t), x), x)
    sizes, first = blind * np.maximum(np.abs(x), 1.0), np.arange(len(x)) == blind.argmax()
    patterns = [np.ones(len(x)), 1 - 2.0 * first, np.sign(scatter(len(x)))]
    ways = (side * signs * sizes + 0.0 for signs in patterns for side in (1, -1))
    for way in sorted({way.tobytes(): way for way in ways}.values(), key=np.ndarray.tolist):
        yield functools.partial(_ahead, x, way)


def _ahead(x: Vector, way: Vector, t: float) -> Vector:
    return x + t * way


class _Probe:
    def __init__(self, problem: Problem, solution: Result, gain: float) -> None:
        self._problem, self._x, self._gain = problem, solution.x, gain
        functions, self._at_x = (
            problem.functions,
            solution.optimum.at_x or problem.functions.at(solution.x),
        )
        values, terms = self._at_x.values, self._at_x.terms()
        slack = np.minimum(values - problem.row_lower, problem.row_upper - values)
        self._loose = slack > gain * np.maximum(terms, 1.0)  # these rows must go on holding
        self._weights = np.where(self._loose, 0.0, solution.multipliers.rows)
        # A multiplier that is only rounding would let a huge violation of its row pass for a gain.
        sizes = np.maximum(np.abs(self._x), 1.0)[functions.jacobian_columns]
        moves = np.abs(self._at_x.jacobian()) * sizes
        reach = terms + accumulate(functions.jacobian_rows, moves, len(terms))
        self._weights[np.abs(self._weights) * reach < gain * BLIND * terms[0]] = 0.0
        self._weights[0], self._loose[0] = problem.sense, False
        self._pulls = self._weights[functions.jacobian_rows] * self._at_x.jacobian()
        self._pulls[~np.isfinite(self._pulls)] = 0.0
        self._rest = np.abs(accumulate(functions.jacobian_columns, self._pulls, len(self._x)))
        self._used = self._weights.nonzero()[0]
        self._size, self._rounding_at_x = terms[0], self._rounding(self._at_x)
        self._wanted = least_gain(terms[0], gain)

    def blind(self) -> Mask:
        functions, n = self._problem.functions, len(self._x)
        left, right = functions.hessian_rows, functions.hessian_columns
        sizes = np.maximum(np.abs(self._x), 1.0)
        ends = np.concatenate([left, right])
        foreseen = sizes * accumulate(functions.jacobian_columns, np.abs(self._pulls), n)
        limit = BLIND * max(1.0, self._size)
        is_curved = np.bincount(ends, minlength=n) > 0
        # Among many variables, each has a small share of the objective.
        least_slope = limit / max(1, int(np.count_nonzero(is_curved)))
        blind = (foreseen <= least_slope) & is_curved
        if blind.any() and (pattern_of := getattr(functions, "hessian_pattern_of", None)):
            # The Lagrangian is linear in a variable that is only curved in loose rows.
            used = pattern_of(self._weights != 0)
            blind &= np.bincount(np.concatenate([left[used], right[used]]), minlength=n) > 0
        if blind.any():
            bends = self._at_x.hessian(self._weights) * sizes[left] * sizes[right]
            # Only upward curvature holds a variable. A bound or a tiny scale can hide a saddle.
            blind &= accumulate(left, bends * (left == right), n) <= limit
        return blind & (self._problem.lower < self._problem.upper)

    def across_a_jump(self) -> Vector | None:
        """Return a lower point right beside x, of which the derivatives on this side know nothing."""
        sizes = BESIDE * np.maximum(np.abs(self._x), 1.0)
        for way in (sizes, -sizes, sizes * scatter(len(sizes)), -sizes * scatter(len(sizes))):
            change, x = self._change(self._x + way)
            if change < -self._wanted:
                return x
        return None

    def along(self, path: Route) -> Vector | None:
        best, least, before = 0.0, 0.0, self._x
        for t in NEAREST * 2.0 ** np.arange(RUNGS):
            change, x = self._change(path(t))
            if not change <= least + self._gain * self._size or np.array_equal(x, before):
                break
            best, least, before = t if change < least else best, min(change, least), x
        if not best:
            return None
        for reach in best / 2.0 ** np.arange(1, ZOOMS):  # the rungs may straddle a narrow peak
            tries = ((self._change(path(t))[0], t) for t in (best - reach, best + reach))
            least, best = min((least, best), *tries)
        return self._change(path(best))[1] if least < -self._wanted else None

    def _change(self, x: Vector) -> tuple[float, Vector]:
        """Return the Lagrangian's change, beyond rounding and what its inexact gradient explains."""
        problem = self._problem
        at_x = problem.functions.at(x := clipped(x, problem.lower, problem.upper))
        change = float(self._weights[self._used] @ (at_x.values - self._at_x.values)[self._used])
        # The terms cost more than the values, and on a plateau they are seldom needed.
        crossed = violations(problem, at_x.values)[self._loose].any()
        if not math.isfinite(change) or (
            crossed and not holds(problem, at_x, self._gain)[self._loose].all()
        ):
            return math.inf, x
        doubt = self._rounding_at_x + 2 * self._rest @ np.abs(x - self._x)
        if abs(change) > doubt:
            doubt += self._rounding(at_x)
        return math.copysign(max(0.0, abs(change) - doubt), change), x

    def _rounding(self, at_x: Evaluation) -> float:
        return float(NOISE * np.abs(self._weights[self._used]) @ at_x.terms()[self._used])
