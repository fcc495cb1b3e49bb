"""The Kuhn-Tucker conditions (2), each in its own size. Nothing else may call a point optimal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..form.form import Form, Point
from ..minimiser.subproblem import Iterate
from ..options import Options
from ..problem import Multipliers
from ..vectors import Vector, largest, largest_at
from .own_sizes import NOISE, TINY, OwnSizes

# Users check residuals in their own units, so large terms earn at most this much more slack. A row
# that is only acceptable earns none, beyond rounding.
ALLOWANCE = 100.0
# For `acceptable_tol`, a row's terms count as at least this. Rows that the bounds miss by 1e-20 are
# common in flowsheets.
SMALLEST_ROW = 1e-8


@dataclass(frozen=True)
class Errors:
    relative: float  # the largest error of a condition, against its own terms
    lenient: float  # the same, without the gradients that are too small for the objective to feel
    values: float  # of x, by Newton's correction
    objective: float
    violation: float  # these three are in the user's units, beyond rounding
    stationarity: float
    complementarity: float
    sizes: OwnSizes

    def optimal(self, options: Options) -> bool:
        """Without strict complementarity, an error e in (2) leaves one of √e in x."""
        return (
            self.relative <= options.tol
            and self.values <= math.sqrt(options.tol)
            and self.violation <= options.constr_viol_tol
            and self.stationarity <= options.dual_inf_tol
            and self.complementarity <= options.compl_inf_tol
        )

    def acceptable(self, options: Options) -> bool:
        return (
            options.acceptable_iter > 0
            and self.lenient <= options.acceptable_tol
            and self.violation <= options.acceptable_constr_viol_tol
            and self.stationarity <= options.acceptable_dual_inf_tol
            and self.complementarity <= options.acceptable_compl_inf_tol
        )


def errors_of(form: Form, point: Point, multipliers: Multipliers) -> Errors:
    it = Iterate(point, point.g, form.bounds.distance(point.x))
    it.y, it.z = form.from_multipliers(multipliers)
    return kuhn_tucker_errors(form, it)


def kuhn_tucker_errors(
    form: Form, it: Iterate, correction: tuple[Vector, Vector] | None = None
) -> Errors:
    """`correction` is Newton's, in x and y. Without it the error of the values is not estimated."""
    point, bounds, first = it.point, form.bounds, form.equalities
    rows, columns = form.layout.jacobian
    own, y = OwnSizes(form, it), np.abs(it.y)
    dx = np.abs(correction[0]) if correction else np.zeros(form.n)

    residual = np.abs(form.lagrangian(point, it.y) - bounds.force(it.z))
    residual = np.maximum(residual - NOISE * (own.gradient + own.hidden), 0.0)
    gap = np.maximum(np.abs(point.g) - NOISE * own.rows, 0.0)
    excess = gap.copy()
    excess[first:] *= point.g[first:] > 0
    products = np.concatenate([(y * gap)[first:], it.z * np.maximum(it.d - bounds.resolution, 0.0)])
    # What violated rows have bought, what slack has cost, and what Newton's step would still gain.
    traded = abs(it.y[:first] @ np.copysign(gap, point.g)[:first])
    objective = float(traded + np.add.reduce(products) + residual @ dx)
    absolute = (
        largest(np.maximum(excess - 10 * NOISE * own.rows, 0.0) / form.row_factor),
        largest(np.maximum(residual - 10 * NOISE * own.gradient, 0.0) / form.unit),
        largest(products),
    )

    own.settle(correction, objective)
    whole, complementarity = own.whole + TINY, 0.0
    if absolute[2]:  # however large the objective, a multiplier or its slack must be small itself
        on_rows = largest_at(rows, own.pulls / own.gradient[columns], form.m) * gap / own.rows
        on_bounds = products[form.m - first :] / own.gradient[bounds.column]
        complementarity = max(
            largest(on_rows[first:]), largest(on_bounds / own.variables[bounds.column])
        )
    gaps = max(objective / whole, complementarity)
    # Rounding in a row is no excuse under a multiplier so large that it buys the objective.
    bought = abs(float(it.y @ form.excess(point.g))) / (ALLOWANCE * whole)

    steepest = largest_at(rows, own.slopes / form.unit[columns], form.m)
    plain = np.maximum(steepest, np.abs(form.row_factor))
    for_rows = np.minimum(own.rows, np.maximum(plain, own.rows / ALLOWANCE))
    plain_or_bound = np.maximum(plain, np.abs(form.row_factor * form.target))
    ceiling = np.maximum(plain_or_bound, own.rows / ALLOWANCE**3)
    unit = form.scales.rows[0]
    unfelt = np.minimum(
        own.objective / own.extent, ALLOWANCE * np.maximum(own.forces, unit * form.unit)
    )
    undecided = largest(np.minimum(y * steepest / unit, gap / plain)[first:])
    for_gradient = np.minimum(own.gradient, ALLOWANCE * np.maximum(own.forces, whole / own.extent))
    strict = (
        excess / np.minimum(for_rows, ALLOWANCE * ceiling),
        residual / for_gradient,
        [gaps, bought],
    )
    lenient = (
        excess / np.maximum(np.minimum(for_rows, ceiling), SMALLEST_ROW * form.row_floors),
        residual / np.maximum(for_gradient, unfelt),
        [min(gaps, objective / (own.objective + TINY)), bought, undecided * undecided],
    )
    return Errors(
        largest(np.concatenate(strict)),  # unlike max, it keeps a NaN
        largest(np.concatenate(lenient)),
        largest(dx / own.variables),
        objective / whole,
        absolute[0],
        absolute[1] / unit,
        absolute[2] / unit,
        own,
    )
