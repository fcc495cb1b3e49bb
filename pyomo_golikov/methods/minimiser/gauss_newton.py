"""Levenberg and Marquardt's steps, for the start of a restoration.

Far from feasibility, W is mostly the curvature of the rows times their huge violations. It is
indefinite, and the shift that mends it leaves only short steps. So W is left out.
"""

from __future__ import annotations

import numpy as np

from .linesearch import Step
from .newton import CUT, KKTMatrix, NewtonSystem
from .subproblem import Iterate, Residuals, Subproblem

STEPS = 60  # After so many steps W is needed, since the violation seems to have a minimum above 0.
FIRST_DAMPING = 1e-4  # Doubling every variable is first charged this share of the violation's cost.
LARGEST_RISE = 1e3  # After a step that was cut, the damping rises by at most this factor.
FALL = 4.0  # After one that was not, it falls by this factor.
WHOLE_STEPS = 5  # After more whole steps in a row, no damping is needed.


class GaussNewton:
    def __init__(self) -> None:
        self._steps = self._whole = 0
        self._damping = 0.0
        self._matrix: KKTMatrix | None = None

    def is_wanted(self, subproblem: Subproblem, newton: KKTMatrix) -> bool:
        """Return whether to take such a step in place of Newton's own, on that matrix."""
        if not subproblem.elasticity:
            self._steps, self._damping = 0, 0.0
            return False
        return self._steps < STEPS and not newton.is_convex_with(0.0)

    def system(
        self, subproblem: Subproblem, it: Iterate, residuals: Residuals
    ) -> NewtonSystem | None:
        form = subproblem.form
        self._steps += 1
        self._matrix = matrix = KKTMatrix(subproblem, it, flat=True)
        matrix.metric = np.maximum(1.0, np.abs(it.point.x)) ** -2.0
        if not self._damping:
            cost = float(it.mismatch @ it.mismatch) / subproblem.elasticity
            self._damping = FIRST_DAMPING * cost / form.n
        if not matrix.is_convex_with(self._damping):
            return None
        return NewtonSystem(subproblem, it, residuals, matrix, self._damping)

    def follow(self, system: NewtonSystem, step: Step) -> None:
        if system.matrix is not self._matrix:
            return
        self._whole = self._whole + 1 if step.length == 1 and step.trials == 1 else 0
        if step.blocked:
            self._damping *= (self._whole <= WHOLE_STEPS) / FALL ** max(1, self._whole)
        elif 0 < step.length < CUT:
            self._damping = system.shift_for(max(step.length, 1 / LARGEST_RISE))
