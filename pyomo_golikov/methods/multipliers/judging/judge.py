"""Follows the iterates of a run, and says when one is a solution or as near to one as it will get."""

from __future__ import annotations

import copy
import functools
import math

import numpy as np

from ....linalg.vectors import NOISE, largest
from ....nlp.options import Options
from ....nlp.result import Accuracy
from ....nlp.status import Status
from ....nlp.verdict.start import GAIN_FACTOR
from ...minimiser.form import Form
from ...minimiser.linesearch import ROUNDING_OF_F
from ...minimiser.newton import NewtonSystem
from ...minimiser.subproblem import Iterate, Residuals
from .optimality import kuhn_tucker_errors
from .polish import Polished, polish, rank, value_errors

MASKING = 1e-4  # A barrier above this share of the objective could hide a saddle.
PROGRESS = 0.1  # Steps do not count for `acceptable_iter` while the error falls to this share.
# After so many examinations that do not halve the error, a run may settle for a point.
PATIENCE = 2
# The point's objective must then be right to `tol`, and its other errors below this.
RESOLVED = 1e-3
# Multipliers that grow by this factor while the objective's error halves are progress.
GROWTH = 2.0
DECADES_PER_STEP = 1.5  # Without strict complementarity, a step gains at most so many decades.


class Judge:
    """`best` is the best acceptable point so far, and `misses` counts examinations without gain."""

    def __init__(self, form: Form, options: Options, first: Iterate, polishes: bool) -> None:
        self._form, self._options, self._polishes = form, options, polishes
        self.best: Polished | None = None
        self.misses = 0
        self._acceptable_steps = self._skips = 0
        self._counted_from = self._least_error = self._least_lenient = np.inf
        self._multiplier = self._gap = np.inf  # at the last examination that was no miss
        self._last_f = first.point.f

    def is_due(self, it: Iterate, residuals: Residuals, predicted: float) -> bool:
        """Return whether the cheap, scaled errors say that `it` is worth an examination."""
        error = residuals.overall if self._form.has_objective else residuals.violation
        if abs(predicted) < ROUNDING_OF_F * abs(it.point.f):  # no step can gain any more
            error = max(residuals.violation, residuals.complementarity / residuals.scale)
        if self._is_perfect(it):
            error = residuals.violation
        if error <= max(self._options.tol, self._options.acceptable_tol) or self._acceptable_steps:
            self._skips -= 1
            return self._skips < 0
        return False

    def examine(self, it: Iterate, system: NewtonSystem | None) -> Polished:
        form = self._form
        if not form.has_objective or self._is_perfect(it):
            # Nothing is left to gain, so a feasible point with zero multipliers meets (2).
            unforced = copy.copy(it)
            unforced.y, unforced.z = np.zeros(len(it.y)), np.zeros(len(it.z))
            if not form.has_objective:
                it = unforced
            elif (errors := kuhn_tucker_errors(form, unforced)).optimal(self._options):
                return Polished(unforced, errors)
        if self._polishes and system:
            return polish(system, it, self._options)
        return Polished(it, kuhn_tucker_errors(form, it))

    def _is_perfect(self, it: Iterate) -> bool:
        """Return whether the objective is a sum of squares that has vanished, in a run with limits."""
        form = self._form
        has_vanished = abs(it.point.f) <= self._options.tol**2 * form.objective_floor
        return bool(has_vanished and self._polishes and form.barriers and self._is_sum_of_squares)

    @functools.cached_property
    def _is_sum_of_squares(self) -> bool:
        return self._form.problem.minimised_squares() is not None

    def is_masked(self, found: Polished, mu: float) -> bool:
        """Return whether the barrier is still too strong for the inertia to mean anything."""
        form = self._form
        strong = mu > MASKING * max(1.0, found.errors.sizes.whole)
        return bool(form.barriers and form.has_objective and self._polishes and strong)

    def qualifies(self, found: Polished) -> bool:
        """Return whether it is optimal or acceptable, if it is no saddle."""
        options, errors, f = self._options, found.errors, found.it.point.f
        # An examination costs more than a step, so none is made while the goal is steps away.
        self._skips = 0
        if options.tol < errors.relative < RESOLVED and errors.lenient < RESOLVED**2:
            self._skips = int(math.log10(errors.relative / options.tol) / DECADES_PER_STEP)
        change, self._last_f = abs(f - self._last_f) / max(1.0, abs(f)), f
        settled = not change > options.acceptable_obj_change_tol
        return errors.optimal(options) or (errors.acceptable(options) and settled)

    def compare(self, it: Iterate, residuals: Residuals) -> None:
        """Drop the acceptable point if the run has gone on to a lower one, as it does in a long valley."""
        if self.best and residuals.violation <= self._options.tol:
            excess = np.abs(self._form.excess(it.point.g))
            false_gain = GAIN_FACTOR * np.maximum(np.abs(it.y), np.abs(self.best.it.y)) @ excess
            gain = self.best.it.point.f - it.point.f - false_gain
            if gain > self._options.acceptable_tol * self.best.errors.sizes.whole:
                self.refute()

    def refute(self) -> None:
        """Forget the best point, which has turned out to be no solution."""
        self.best, self._acceptable_steps, self.misses = None, 0, 0

    def verdict(self, found: Polished, qualified: bool) -> Status | None:
        options = self._options
        place = rank(found.errors, options)
        if qualified:
            if not self.best or place < rank(self.best.errors, options):
                self.best = found
            if found.errors.optimal(options):
                return Status.OPTIMAL
            if place.error < PROGRESS * self._counted_from:
                self._counted_from, self._acceptable_steps = place.error, 0
        if qualified or self._is_beside_best(found):
            self._acceptable_steps += 1
            if self._acceptable_steps >= options.acceptable_iter:
                return Status.ACCEPTABLE
        else:
            self._acceptable_steps = 0
        self._count_miss(found, place.error)
        if self.best and self.misses > PATIENCE:
            errors = self.best.errors
            if errors.lenient <= options.tol and errors.relative < RESOLVED:
                return Status.ACCEPTABLE
        return None

    def _count_miss(self, found: Polished, error: float) -> None:
        # Where the multipliers do not exist, the gradient lags until (4) is solved exactly.
        multiplier, gap, lenient = largest(found.it.y), found.errors.objective, found.errors.lenient
        closing_in = multiplier > GROWTH * self._multiplier and gap < self._gap / 2
        catching_up = self._options.acceptable_tol < lenient < PROGRESS * self._least_lenient
        if error < self._least_error / 2 or closing_in or catching_up:
            self._least_error, self.misses = min(error, self._least_error), 0
            self._multiplier, self._gap = multiplier, gap
        self._least_lenient = min(lenient, self._least_lenient)
        self.misses += 1

    def _is_beside_best(self, found: Polished) -> bool:
        """Return whether only noise keeps it from being acceptable too."""
        if not self.best:
            return False
        change = abs(found.it.point.f - self.best.it.point.f)
        return change <= self._options.acceptable_tol * self.best.errors.sizes.whole

    def accuracy(self, found: Polished, system: NewtonSystem) -> Accuracy:
        form = self._form
        errors = np.zeros(len(form.problem.start))
        if not form.has_objective and form.n > form.equalities:  # any feasible point is the answer
            return Accuracy(found.errors.values, 0.0, errors)
        errors[form.layout.columns], hidden = value_errors(system, found)
        return Accuracy(largest(errors), found.errors.objective + hidden + NOISE, errors)
