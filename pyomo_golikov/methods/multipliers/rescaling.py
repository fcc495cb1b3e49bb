"""New scales for a run whose solution has turned out far larger or smaller than was guessed."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...linalg.vectors import largest, largest_at
from ...nlp.options import Options
from ...nlp.scales.scaling import OBJECTIVE_SLOPE, Scales, power_of_two
from ..minimiser.form import Form, Point
from ..minimiser.subproblem import Iterate
from ..paper.phi import Choice
from . import opening as openings
from .judging.judge import RESOLVED
from .judging.optimality import Errors
from .judging.own_sizes import OwnSizes
from .opening import Opening

MISFIT = 4.0  # Sizes that are off by fewer decades than this still let a run reach `tol`.
DIVERGED = 10.0  # A larger relative error comes from diverging multipliers, and not from the sizes.
SIGNIFICANT = 1e-6  # An error that changes the objective by this share is worth new sizes.
PLAIN_VIOLATION = 1e-2  # New sizes cannot mend a larger violation, unless it is small when scaled.
SCALED_VIOLATION = 1e-4  # A scaled violation below this counts as small.
GROWN = 1e3  # A size that is so many times its guess is mended before any that has shrunk.
LONGEST_MOVE = 1e30  # One rescaling changes a size by at most this factor.
LARGEST_BARRIER = 1e-2  # A stronger barrier would undo what the last run has reached.


class Rescale(Exception):
    """Ends a run whose scales have turned out wrong. Either the objective's is, or the variables'."""

    def __init__(self, of_objective: bool) -> None:
        self.of_objective = of_objective


def misfit(errors: Errors, scaled_violation: float = 0.0) -> bool:
    """Return whether the sizes are so far off that they keep the errors from falling."""
    if not (
        errors.relative < DIVERGED and (errors.relative > RESOLVED or errors.lenient > SIGNIFICANT)
    ):
        return False
    if errors.violation > PLAIN_VIOLATION and scaled_violation > SCALED_VIOLATION:
        return False
    sizes = errors.sizes
    everything = np.concatenate([sizes.variables, sizes.rows, [sizes.steepest]])
    return largest(np.log10(everything)) > MISFIT


def has_outgrown(form: Form, point: Point) -> bool:
    """Return whether an objective that was scaled up, for being flat at the start, has become steep.

    It would then outweigh the barrier and τ, and draw the steps away from the rows.
    """
    return bool(form.scales.rows[0] > 1 and largest(point.gradient) > GROWN)


def with_a_flatter_objective(form: Form, point: Point) -> tuple[Form, Point]:
    """Return the form whose objective has the usual slope at this point, and the point in it."""
    rows = form.scales.rows.copy()
    rows[0] *= OBJECTIVE_SLOPE / largest(point.gradient)
    form = Form(form.problem, form.layout, dataclasses.replace(form.scales, rows=rows))
    form.system.restart()
    return form, form.from_user(point.user_x, point.evaluation)


@dataclass(frozen=True)
class Handover:
    """Where a run ended, and the sizes there."""

    form: Form
    it: Iterate
    mu: float
    tau: float
    sizes: OwnSizes

    def opening(self, choice: Choice, options: Options) -> Opening:
        """Return the same point, multipliers, barrier and τ in the new sizes."""
        old, it = self.form, self.it
        form = Form(old.problem, old.layout, self._scales())
        form.system.restart()
        point = form.from_user(it.point.user_x, it.point.evaluation)
        mu = min(LARGEST_BARRIER, self.mu * form.scales.rows[0] / old.scales.rows[0])
        options = dataclasses.replace(options, mu_init=mu)
        return openings.warm(
            form, choice, options, point, old.to_user(it.point, it.y, it.z), self.tau
        )

    def _scales(self) -> Scales:
        form, sizes = self.form, self.sizes
        columns, rows = form.scales.columns.copy(), form.scales.rows
        variables, of_rows = _limited(sizes.variables), _limited(sizes.rows)
        if largest(variables) > GROWN:  # mend that first: it is the safer change, and often enough
            variables, of_rows = np.maximum(variables, 1.0), np.maximum(of_rows, 1.0)
        columns[form.layout.columns] /= power_of_two(variables)
        of_rows = largest_at(form.layout.source, of_rows, len(rows))
        # Huge multipliers are no reason to shrink the objective.
        of_rows[0] = _limited(np.minimum(sizes.steepest / OBJECTIVE_SLOPE, max(1.0, sizes.whole)))
        rows = rows / np.where(of_rows > 0, of_rows, 1.0)
        return Scales(rows, columns, form.scales.guessed or form.scales)


def _limited(size: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(size, nan=1.0), 1 / LONGEST_MOVE, LONGEST_MOVE)
