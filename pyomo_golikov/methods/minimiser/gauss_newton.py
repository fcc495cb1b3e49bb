"""Levenberg and Marquardt's steps, for the start of a restoration.

Far from feasibility, W is mostly the curvature of the rows times their huge violations. It is
indefinite, and the shift that mends it leaves only short steps. So W is left out.
"""

from __future__ import annotations

import numpy as np

from .linesearch import Step
from .newton import CUT, KKTMatrix, NewtonSystem
from .subproblem import Iterate, Residuals, Subproblem

STEPS = 60  # then W is needed: the violation seems to have a minimum above 0
FIRST_DAMPING = 1e-4  # share of the violation's cost that doubling every variable is charged
LARGEST_RISE, FALL = 1e3, 4.0  # of the damping, after a step that was cut and one that was not
WHOLE_STEPS = 5  # after more in a row, no damping is needed


class GaussNewton:
    def __init__(self) -> None:
        self._steps = self._whole = 0
        self._damping = 0.0
        self._matrix: KKTMatrix | None = None

    def is_wanted(self, subproblem: Subproblem, newton: KKTMatrix) -> bool:
        """Not where Newton's own step, on that matrix, is the better one."""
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
