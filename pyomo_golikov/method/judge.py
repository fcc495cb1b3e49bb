"""Decides, step by step, whether a run has found a solution or is running away."""

from __future__ import annotations

import copy

import numpy as np

from ..options import Options
from ..problem import Accuracy, Status, Stop, largest
from .form import Form
from .inner import Minimiser
from .linesearch import BLURRED
from .optimality import Errors, kuhn_tucker_errors
from .polish import Polished, polish, rank, value_errors
from .rescaling import misfit
from .runaway import runaway
from .subproblem import Iterate

MASKING = 1e-4
SADDLE_ESCAPES = 20
MISSES, PATIENCE, RESOLVED = 5, 2, 1e-3
PROGRESS = 0.1  # steps do not count for `acceptable_iter` while the error falls to this share


class Judge:
    def __init__(self, form: Form, options: Options, first: Iterate, literal: bool) -> None:
        self.form, self.options, self._literal = form, options, literal
        self.best: Polished | None = None  # of the optimal or acceptable iterates
        self.last: Polished | None = None  # of those examined
        self.objective_size = 1.0
        # Without an objective, every feasible point is a Kuhn-Tucker point with zero multipliers.
        self._aimless = not (form.problem.sense and len(form.layout.gradient_entries))
        self._mark = np.inf  # the error when the count of acceptable steps began
        self._acceptable_steps = self._misses = self._escapes = 0
        self._skips = self._repeats = 0
        self._least = self._last_error = np.inf
        self.may_rescale = False
        self.may_escape = True
        self._first, self._last_f = first.point, first.point.f
        self._examined: Iterate | None = None

    def glance(self, inner: Minimiser) -> None:
        """Examine the iterate if its cheap, scaled error says that it may be a solution."""
        self.check_runaway(inner.it)
        residuals = inner.residuals
        error = residuals.violation if self._aimless else residuals.overall
        if inner.steps_here and abs(inner.search.promise) < BLURRED * abs(inner.it.point.f):
            error = max(residuals.violation, residuals.complementarity / residuals.scale)
        if error <= max(self.options.tol, self.options.acceptable_tol) or self._acceptable_steps:
            self._skips -= 1
            if self._skips < 0:
                self.examine(inner)

    def examine(self, inner: Minimiser) -> None:
        options = self.options
        if inner.it is self._examined:
            return
        self._examined = inner.it
        self.last = found = self._polished(inner)
        errors = found.errors
        barriers = self.form.bounds.count + self.form.m - self.form.equalities
        if (
            barriers
            and not (self._aimless or self._literal)
            and inner.subproblem.mu > MASKING * max(1.0, errors.sizes.whole)
        ):
            return  # the barrier's curvature could hide a saddle
        self.objective_size = errors.sizes.whole
        # A slow, steady approach foretells how many steps need no look.
        error, before = errors.relative, self._last_error
        self._last_error, self._skips = error, 0
        if error < RESOLVED and 0.1 * before < error < 0.5 * before:
            self._skips = int(np.log(max(1.0, error / options.tol)) / np.log(before / error) / 2)
        change = abs(found.it.point.f - self._last_f) / max(1.0, abs(found.it.point.f))
        self._last_f = found.it.point.f
        optimal = errors.optimal(options)
        if not optimal and (
            not errors.acceptable(options) or change > options.acceptable_obj_change_tol
        ):
            self._acceptable_steps = 0
            self._check_sizes(inner, errors)
            return
        # Without a shift, the last factorisation has shown that H has a minimum here.
        if inner.newton.shift and not self._aimless:
            left = inner.leave_saddle()
            if left or (inner.saddle and inner.saddle.is_clear):
                self._escapes += 1
                self.best, self._acceptable_steps = None, 0
                if not self.may_escape or self._escapes > SADDLE_ESCAPES:
                    raise Stop(Status.STALLED)
                return
        if not self.best or rank(errors, options) < rank(self.best.errors, options):
            self.best = found
        if optimal:
            raise Stop(Status.OPTIMAL)
        error = rank(errors, options)[2]
        if error < PROGRESS * self._mark:
            self._mark, self._acceptable_steps = error, 0
        self._acceptable_steps += 1
        if self._acceptable_steps >= options.acceptable_iter:
            raise Stop(Status.ACCEPTABLE)
        self._check_sizes(inner, errors)

    def _check_sizes(self, inner: Minimiser, errors: Errors) -> None:
        """A run that has converged in its units, but not in the solution's, needs new units."""
        error = rank(errors, self.options)[2]
        if error < 0.5 * self._least:
            self._least, self._misses = error, 0
        self._misses += 1
        best = self.best and self.best.errors
        if (
            best
            and self._misses > PATIENCE
            and best.lenient <= self.options.tol
            and best.relative < RESOLVED
        ):
            raise Stop(Status.ACCEPTABLE)
        if self.may_rescale and self._misses >= MISSES and misfit(errors):
            raise Stop(Status.STALLED)

    def _polished(self, inner: Minimiser) -> Polished:
        it, newton = inner.it, inner.newton
        factored = inner.factor()
        if self._aimless:
            it = copy.copy(it)
            it.y, it.z = np.zeros(len(it.y)), np.zeros(len(it.z))
        if self._literal or not factored:
            return Polished(it, kuhn_tucker_errors(self.form, it))
        return polish(newton, it, self.options, not self._aimless)

    def accuracy(self, inner: Minimiser) -> Accuracy | None:
        """Of the best iterate."""
        form, found = self.form, self.best
        if not found or not inner.factor():
            return None
        errors = np.zeros(len(form.problem.start))
        if self._aimless and form.n > form.equalities:  # then any feasible point is the answer
            return Accuracy(found.errors.values, 0.0, errors)
        errors[form.layout.columns] = value_errors(inner.newton, found)
        return Accuracy(largest(errors), found.errors.objective, errors)

    def check_runaway(self, it: Iterate) -> None:
        if status := runaway(self.form, self._first, it.point):
            raise Stop(status)
