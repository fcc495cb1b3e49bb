"""Proves that linear and convex rows conflict anywhere within the bounds (Farkas's lemma).

A convex row lies above its tangent at x. So if the weighted sum of the tangents fails at the best
corner of the bounds, no point meets the rows. Where a variable has no bound, its slope in that sum must
be 0 to rounding, since any other slope would mend the sum further off.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...linalg.lu import lu
from ...linalg.vectors import Mask, Vector, accumulate, clipped, is_finite, largest_at
from ..feasibility import CANCELLED, ROUNDING_DOUBT
from ..problem import Problem

PEELINGS = 50  # rounds of leaving rows out of a proof; each costs a pass over the Jacobian
SHARPENINGS = 8  # corrections of the weights, which a run leaves with about six digits
RIDGE = 1e-14  # keeps the system of such a correction regular


def is_proof(problem: Problem, x: Vector, weights: Vector, margin: float = 0.0) -> bool:
    """Return whether the convex rows, with nearly these weights, add up to one that fails by the `margin`.

    Rows that keep a slope from cancelling are left out, since their weights may be mere noise.
    """
    weights = np.where(problem.is_convex_on(np.sign(weights)), weights, 0.0)
    total = _WeightedSum(problem, x, weights)
    for _ in range(PEELINGS):
        if not (loose := total.open_slopes(CANCELLED)).any():
            break
        total = total.without_the_strongest(loose)
    if not total.fails(margin, CANCELLED):
        return False
    balanced = np.zeros(len(x), bool)
    for _ in range(SHARPENINGS):
        if total.fails(margin, ROUNDING_DOUBT):
            return True
        balanced |= total.costly_slopes()
        if not (sharper := total.sharpened(balanced)):
            return False
        total = sharper
    return total.fails(margin, ROUNDING_DOUBT)


class _WeightedSum:
    """The tangent at x of the rows' weighted sum. A row without a value or a slope is left out."""

    def __init__(self, problem: Problem, x: Vector, weights: Vector) -> None:
        functions, n = problem.functions, len(x)
        self._problem, self._x, self._at_x = problem, x, (at_x := functions.at(x))
        self._rows, self._columns = rows, columns = (
            functions.jacobian_rows,
            functions.jacobian_columns,
        )
        slopes = np.where((problem.lower < problem.upper)[columns], at_x.strict_jacobian(), 0.0)
        misses = at_x.values - np.where(weights > 0, problem.row_upper, problem.row_lower)
        kept = np.isfinite(misses + accumulate(rows, slopes, len(weights))) & (weights != 0)
        self._weights = weights = np.where(kept, weights, 0.0)
        self._pulls = pulls = np.where(kept[rows], weights[rows] * slopes, 0.0)
        self._excess = float(weights[kept] @ misses[kept])
        self._net, self._sizes = accumulate(columns, pulls, n), largest_at(columns, pulls, n)
        # Not by less than the last digit of a value of 1, which the data cannot be trusted to.
        self._doubt = np.abs(weights[kept]) @ at_x.terms()[kept] + np.abs(pulls).sum()
        self._hessian, self._bends = np.zeros(len(functions.hessian_rows)), np.zeros(n)
        if (kept & functions.nonlinear).any():  # the slope of x² <= -1 cancels within its own row
            self._hessian = np.nan_to_num(at_x.hessian(weights), posinf=0.0, neginf=0.0)
            diagonal = functions.hessian_rows == functions.hessian_columns
            self._bends = accumulate(functions.hessian_rows, self._hessian * diagonal, n)
            self._sizes = np.fmax(self._sizes, np.sqrt(self._excess * self._bends))
        # By variable, how much the sum falls on the way to the bound that its slope leads to.
        ends = np.where(self._net > 0, problem.lower, problem.upper)
        self._falls = np.where(self._net, self._net * (x - ends), 0.0)

    def _is_significant(self, share: float) -> Mask:
        return ~(np.abs(self._net) <= share * self._sizes)

    def open_slopes(self, share: float) -> Mask:
        """Return by variable whether its slope exceeds this share of its terms and meets no bound."""
        return self._is_significant(share) & np.isinf(self._falls)

    def costly_slopes(self) -> Mask:
        """Return by variable whether its slope nearly cancels, and yet would take much from the failure."""
        return ~self._is_significant(CANCELLED) & (self._falls > self._excess / (2 * len(self._x)))

    def fails(self, margin: float, share: float) -> bool:
        """Return whether no point meets the sum, if slopes below this share of their terms count as 0."""
        failure = self._excess - self._falls[self._is_significant(share)].sum()
        return bool(failure > margin + ROUNDING_DOUBT * self._doubt)

    def without_the_strongest(self, variables: Mask) -> _WeightedSum:
        """Return the sum without the row that pulls hardest on each of these variables."""
        strongest = largest_at(self._columns, self._pulls, len(self._x))[self._columns]
        weights = self._weights.copy()
        weights[self._rows[variables[self._columns] & (np.abs(self._pulls) == strongest)]] = 0.0
        return _WeightedSum(self._problem, self._x, weights)

    def sharpened(self, variables: Mask) -> _WeightedSum | None:
        """Return the sum after the least change of the weights and of x that cancels these slopes."""
        problem, x, functions = self._problem, self._x, self._problem.functions
        n, m = len(x), len(self._weights)
        if not (variables := variables & (self._sizes > 0)).any():
            return None
        # A weight changes by a share of itself, and x by a share of the sum's radius of curvature.
        radii = np.where(variables & (self._bends > 0), np.sqrt(self._excess / self._bends), 0.0)
        places = functions.hessian_rows, functions.hessian_columns
        lower = sp.csr_array((self._hessian, places), (n, n))
        by_x = (lower + sp.triu(lower.T, 1)) @ sp.diags_array(radii)
        by_weights = sp.csr_array((self._pulls, (self._columns, self._rows)), (n, m))
        chosen = np.flatnonzero(variables)
        matrix = (
            sp.diags_array(1 / self._sizes[chosen]) @ sp.hstack([by_weights, by_x], "csr")[chosen]
        )
        if not (factors := lu((matrix @ matrix.T + RIDGE * sp.eye_array(len(chosen))).tocsc())):
            return None
        change = matrix.T @ factors.solve(-(self._net / self._sizes)[chosen])
        if not is_finite(change):
            return None
        moved = clipped(x + radii * change[m:], problem.lower, problem.upper)
        # A weight may fall to 0, but with the other sign its row would not be convex.
        return _WeightedSum(problem, moved, self._weights * np.maximum(1 + change[:m], 0.0))
