"""New scales for a run whose solution has turned out far larger or smaller than was guessed."""

from __future__ import annotations

import numpy as np

from ..problem import largest, largest_at
from .form import Form
from .optimality import Errors
from .own_sizes import OwnSizes
from .scaling import OBJECTIVE_SLOPE, Scales, power_of_two

GROWN = 1e3
MISFIT = 4.0  # decades
LONGEST_MOVE = 1e30  # of a size, in one rescaling


def misfit(errors: Errors) -> bool:
    sizes = errors.sizes
    if not (errors.relative < 10 and (errors.relative > 1e-3 or errors.lenient > 1e-6)):
        return False
    everything = np.concatenate([sizes.variables, sizes.rows, [sizes.steepest]])
    return largest(np.log10(everything)) > MISFIT


def rescaled(form: Form, sizes: OwnSizes) -> Scales:
    def limited(size: np.ndarray) -> np.ndarray:
        return np.clip(np.nan_to_num(size, nan=1.0), 1 / LONGEST_MOVE, LONGEST_MOVE)

    guessed = form.scales.guessed or form.scales
    columns, rows = form.scales.columns.copy(), form.scales.rows.copy()
    variables, of_rows = limited(sizes.variables), limited(sizes.rows)
    if largest(variables) > GROWN:  # mend that first: it is the safer change, and often enough
        variables, of_rows = np.maximum(variables, 1.0), np.maximum(of_rows, 1.0)
    columns[form.layout.columns] /= power_of_two(variables)
    of_rows = largest_at(form.layout.source, of_rows, len(rows))
    # Huge multipliers are no reason to shrink the objective.
    of_rows[0] = limited(np.minimum(sizes.steepest / OBJECTIVE_SLOPE, max(1.0, sizes.whole)))
    return Scales(rows / np.where(of_rows > 0, of_rows, 1.0), columns, guessed)
