"""New scales for a run whose solution has turned out far larger or smaller than was guessed."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_golikov.linalg.vectors import largest, largest_at
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.scaling import OBJECTIVE_SLOPE, Scales, power_of_two

from ..minimiser.form import Form
from ..minimiser.subproblem import Iterate
from ..paper.phi import Choice
from . import start
from .judge import RESOLVED
from .optimality import Errors
from .own_sizes import OwnSizes

MISFIT = 4.0  # decades; sizes that are less far off still let a run reach `tol`
# Rescaling is for errors that are not resolved, or that the objective feels. Those beyond the first
# number come from diverging multipliers.
DIVERGED, FELT = 10.0, 1e-6
INFEASIBLE = 1e-2, 1e-4  # violations, in the user's units and scaled, that new units cannot mend
GROWN = 1e3  # times its guess, from which a size is mended before any that has shrunk
LONGEST_MOVE = 1e30  # of a size, in one rescaling
LARGEST_BARRIER = 1e-2  # a stronger one would undo what the last run has reached


def misfit(errors: Errors, scaled_violation: float = 0.0) -> bool:
    if not (errors.relative < DIVERGED and (errors.relative > RESOLVED or errors.lenient > FELT)):
        return False
    if errors.violation > INFEASIBLE[0] and scaled_violation > INFEASIBLE[1]:
        return False
    sizes = errors.sizes
    everything = np.concatenate([sizes.variables, sizes.rows, [sizes.steepest]])
    return largest(np.log10(everything)) > MISFIT


@dataclass(frozen=True)
class Handover:
    """Where a run ended, and the sizes there."""

    form: Form
    it: Iterate
    mu: float
    sizes: OwnSizes

    def start(self, choice: Choice, options: Options, tau: float) -> start.Start:
        """The same point, multipliers, barrier and τ in the new sizes."""
        old, it = self.form, self.it
        form = Form(old.problem, old.layout, self._scales())
        form.system.restart()
        point = form.from_user(it.point.user_x, it.point.evaluation)
        mu = min(LARGEST_BARRIER, self.mu * form.scales.rows[0] / old.scales.rows[0])
        options = dataclasses.replace(options, mu_init=mu)
        return start.warm(form, choice, options, point, old.to_user(it.point, it.y, it.z), tau)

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
