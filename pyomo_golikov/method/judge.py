"""Decides, step by step, whether a run has found a solution or is running away."""

from __future__ import annotations

import copy

import numpy as np

from ..options import Options
from ..problem import Multipliers, Status, Stop, accumulate, largest
from .form import Form
from .inner import Minimiser
from .optimality import Errors, kuhn_tucker_errors
from .subproblem import Iterate

SADDLE_ESCAPES = 20
# Unbounded: at a feasible point, f has fallen below minus this while x has grown by its square
# root, or one of them alone has passed the second limit. Both are relative to the start.
RUNAWAY, BEYOND_DOUBT = 1e13, 1e20
STILL_IMPROVING = 1e-3  # gain in f from doubling x; with less, x has only strayed onto a plateau
RUNAWAY_VIOLATION = 1e-8  # relative to the terms of each row


class Judge:
    def __init__(self, form: Form, options: Options, first: Iterate) -> None:
        self.form, self.options = form, options
        self.best: Iterate | None = None  # of the acceptable iterates
        self.objective_unit = 1.0
        # Without an objective, every feasible point is a Kuhn-Tucker point with zero multipliers.
        self._aimless = not (form.problem.sense and len(form.layout.gradient_entries))
        self._best_error = np.inf
        self._acceptable_steps = self._escapes = 0
        self._first_f = self._last_f = first.point.f
        self._size = max(1.0, largest(first.point.x))

    def errors(
        self, it: Iterate, multipliers: Multipliers | None = None, at_rest: bool = False
    ) -> Errors:
        form, point = self.form, it.point
        multipliers = multipliers or form.to_user(point, it.y, it.z)
        return kuhn_tucker_errors(
            form.problem, point.user_x, point.evaluation, multipliers, form.scales.rows, at_rest
        )

    def glance(self, inner: Minimiser) -> None:
        """Examine the iterate if its cheap, scaled error says that it may be a solution."""
        self.check_runaway(inner.it)
        error = inner.residuals.violation if self._aimless else inner.residuals.overall
        if error <= max(self.options.tol, self.options.acceptable_tol):
            self.examine(inner)
        else:
            self._acceptable_steps = 0

    def examine(self, inner: Minimiser) -> None:
        it, options = inner.it, self.options
        if self._aimless:
            it = copy.copy(it)
            it.y, it.z = np.zeros(len(it.y)), np.zeros(len(it.z))
        errors = self.errors(it)
        self.objective_unit = errors.objective_unit
        if errors.optimal(options) and self._aimless:
            inner.it = it
            raise Stop(Status.OPTIMAL)
        if errors.optimal(options):
            # Without a shift, the last factorisation has shown that H has a minimum here.
            suspect = inner.newton.shift or not inner.newton.has_stepped
            if suspect and self._escapes < SADDLE_ESCAPES and inner.leave_saddle():
                self._escapes += 1
                self.best, self._best_error = None, np.inf
                return
            raise Stop(Status.OPTIMAL)
        if inner.at_rest:
            errors = self.errors(it, at_rest=True)
        change = abs(it.point.f - self._last_f) / max(1.0, abs(it.point.f))
        self._last_f = it.point.f
        if not errors.acceptable(options) or change > options.acceptable_obj_change_tol:
            self._acceptable_steps = 0
            return
        if errors.relative < self._best_error:
            self.best, self._best_error = it, errors.relative
        self._acceptable_steps += 1
        if self._acceptable_steps >= options.acceptable_iter:
            raise Stop(Status.ACCEPTABLE)

    def check_runaway(self, it: Iterate) -> None:
        form, point = self.form, it.point
        fall = (self._first_f - point.f) / max(1.0, abs(self._first_f))
        if fall <= 0:
            return
        growth = largest(point.x) / self._size
        if max(fall, growth) > BEYOND_DOUBT or (fall > RUNAWAY and growth > RUNAWAY**0.5):
            rows, columns = form.layout.jacobian
            terms = accumulate(rows, np.abs(point.jacobian * point.x[columns]), form.m)
            if (np.abs(form.excess(point.g)) <= RUNAWAY_VIOLATION * (100 + terms)).all():
                improving = -(point.gradient @ point.x) > STILL_IMPROVING or fall > RUNAWAY
                raise Stop(Status.UNBOUNDED if improving else Status.STALLED)
