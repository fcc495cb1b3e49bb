"""The Kuhn-Tucker conditions (2), each in its own size.

The test is one of backward error: x and p would meet (2) exactly if each term of the model were changed
by the share `tol`. That needs no units, and it takes four steps.

1. A row's violation is set against its terms, and a gradient of the Lagrangian against its terms.
2. To first order the objective could still gain the sum of multiplier times slack, and the gradient
   times Newton's correction. That is set against the objective's terms.
3. Terms that cancel would excuse too much, and users check residuals in their own units. So large terms
   earn at most `ALLOWANCE` times the slack that those units would give.
4. For `acceptable_tol`, a gradient also passes if no move of its variable's size would let the
   objective respond to it, and a row if it misses by an amount that nobody could measure.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ....linalg.vectors import LAST_DIGITS, NOISE, TINY, Vector, largest, largest_at
from ....nlp.options import Options
from ....nlp.problem import Multipliers
from ...minimiser.form import Form, Point
from ...minimiser.subproblem import Iterate
from .own_sizes import OwnSizes

ALLOWANCE = 100.0  # `acceptable_tol` over `tol`, at their defaults
CLEARLY = 10 * NOISE  # share of its terms, from which an absolute limit applies to an error


@dataclass(frozen=True)
class Errors:
    relative: float  # the largest error of a condition, against its own terms
    lenient: float  # the same for `acceptable_tol`
    values: float  # of x, by Newton's correction
    objective: float
    violation: float  # these three are in the user's units, beyond rounding
    stationarity: float
    complementarity: float
    sizes: OwnSizes

    def optimal(self, options: Options) -> bool:
        """Return whether the errors are small. Without strict complementarity, e in (2) leaves √e in x."""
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


def _noise_in_limits(form: Form) -> Vector:
    """Return by how much the linear rows may conflict, where a limit such as 6e-14 stands for 0."""
    limits, factors = np.abs(form.target), np.abs(form.row_factor)
    ceilings = LAST_DIGITS * np.minimum(factors, form.row_floors)
    is_linear = ~form.problem.functions.nonlinear[form.layout.source]
    noise = largest(limits * (is_linear & (limits * factors < ceilings)))
    return np.where(is_linear, np.minimum(noise * factors, ceilings), 0.0)


def errors_of(form: Form, point: Point, multipliers: Multipliers) -> Errors:
    it = Iterate(point, point.g, form.bounds.distance(point.x))
    it.y, it.z = form.from_multipliers(multipliers)
    return kuhn_tucker_errors(form, it)


def kuhn_tucker_errors(
    form: Form, it: Iterate, correction: tuple[Vector, Vector] | None = None
) -> Errors:
    """Return the errors in (2). That of the values needs Newton's `correction` in x and y."""
    point, bounds, first = it.point, form.bounds, form.equalities
    (rows, columns), own, unit = form.layout.jacobian, OwnSizes(form, it), form.scales.rows[0]
    y, dx = np.abs(it.y), np.abs(correction[0]) if correction else np.zeros(form.n)

    # What each condition misses by, beyond rounding.
    rest = np.abs(form.lagrangian(point, it.y) - bounds.force(it.z))
    gradient = np.maximum(rest - NOISE * (own.gradient + own.hidden), 0.0)
    gap = np.maximum(np.abs(point.g) - NOISE * own.rows, 0.0)
    excess = np.where(form.excess(point.g), gap, 0.0)
    on_bounds = it.z * np.maximum(it.d - bounds.resolution, 0.0)
    products = np.concatenate([(y * gap)[first:], on_bounds])
    gain = abs(it.y[:first] @ np.copysign(gap, point.g)[:first]) + products.sum() + gradient @ dx
    violation = np.maximum(excess - CLEARLY * own.rows, 0.0)
    stationarity = largest(np.maximum(gradient - CLEARLY * own.gradient, 0.0) / form.unit) / unit
    own.settle(correction, gain)

    # Each is now set against its size. Rounding is no excuse where a huge y makes it move the objective.
    false_gain = abs(it.y @ form.excess(point.g)) / ALLOWANCE
    of_objective = float(max(gain, false_gain) / (own.whole + TINY))
    sizes = np.minimum(own.gradient, ALLOWANCE * np.maximum(own.forces, own.whole / own.extent))
    pressed = largest(on_bounds / (own.gradient * own.variables + TINY)[bounds.column])
    forces = np.maximum(own.forces, unit * form.unit)
    negligible = np.minimum(own.objective / own.extent, ALLOWANCE * forces)

    # As a user would check them. The duals, like x, are only good to the square root.
    steepest = largest_at(rows, own.slopes / form.unit[columns], form.m)
    plain = np.maximum(steepest, np.abs(form.row_factor) * np.maximum(1.0, np.abs(form.target)))
    pulls = largest_at(columns, own.pulls, form.n)
    strongest = np.maximum(np.maximum(pulls, np.abs(point.gradient)), unit * form.unit)
    reach = np.maximum(np.abs(bounds.at), 1 / form.unit[bounds.column])
    undecided = (  # active, or not?
        np.minimum(y * steepest / unit, gap / plain)[first:],
        np.minimum(it.z / strongest[bounds.column], it.d / reach),
    )
    unbalanced = rest * (pulls > own.forces / ALLOWANCE) / np.maximum(pulls, unit * form.unit)
    duals = largest(np.concatenate([*undecided, unbalanced]))
    as_written = largest(violation / plain)

    whole = [of_objective, duals * duals]
    strict = excess / own.rows, gradient / sizes, [*whole, as_written / ALLOWANCE, pressed]
    meant = np.maximum(excess - _noise_in_limits(form), 0.0)
    lenient = meant / own.measurable, gradient / np.fmax(sizes, negligible), [*whole, as_written]
    return Errors(
        largest(np.concatenate(strict)),  # unlike max, it keeps a NaN
        largest(np.concatenate(lenient)),
        largest(dx / own.variables),
        float(gain / (own.whole + TINY)),
        largest(violation / form.row_factor),
        stationarity,
        largest(products) / unit,
        own,
    )
