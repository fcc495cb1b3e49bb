"""The one store of the feasible points that a search has found."""

from __future__ import annotations

import math

import numpy as np

from ...linalg.vectors import LAST_DIGITS, NOISE, Mask, Vector
from ...nlp.options import Options
from ...nlp.problem import Problem
from ...nlp.result import OuterStep, Result
from ...nlp.search.terms import Terms
from ...nlp.status import Status

MOST_KEPT = 20  # So many of the best points are kept for the user.
# Relaxations and solutions give the objective to this share of its terms that are not whole.
RESOLUTION = 1e-6
HEADROOM = 100.0  # A relaxation may exceed the best point by so many times that.


class Points:
    """Keeps the best point of each choice of the integers. Objectives here are as minimised."""

    def __init__(self, problem: Problem, options: Options, terms: Terms, sizes: Vector) -> None:
        assert problem.integers is not None
        self._problem, self._options, self._terms = problem, options, terms
        self._integers: Mask = problem.integers
        self._steps = np.where(problem.integers, 1.0, np.minimum(sizes, 1.0))
        self.found: list[Result] = []  # The best comes first.
        self.history: list[OuterStep] = []  # It belongs to the solve that gave the best.
        self.value = math.inf  # This is the objective of the best.
        self.cutoff = math.inf  # A node whose bound is at least this holds nothing worth finding.
        self.resolution = 0.0  # Objectives near the best cannot be told apart any better.
        self._least_step = 0.0

    @property
    def best(self) -> Result | None:
        return self.found[0] if self.found else None

    @property
    def ceiling(self) -> float:
        """A value that no relaxation can exceed at the best point."""
        if not math.isfinite(self.cutoff):
            return math.inf
        return self.value + max(self.value - self.cutoff, HEADROOM * self.resolution)

    def objective(self, result: Result) -> float:
        return float(self._problem.sense and self._problem.sense * result.values[0])

    def key(self, x: Vector) -> int:
        """Return what stands for the choice of the integers that is nearest to x."""
        return hash((np.round(x[self._integers]) + 0.0).tobytes())

    def would_keep(self, new: Result) -> bool:
        key, rank = self.key(new.x), self._rank(new)
        leading = [old for old in self.found if self._rank(old) <= rank]
        return len(leading) < MOST_KEPT and all(self.key(old.x) != key for old in leading)

    def keep(self, new: Result, history: list[OuterStep]) -> None:
        if not self.would_keep(new):
            return
        key, before = self.key(new.x), self.best
        others = [old for old in self.found if self.key(old.x) != key]
        self.found = sorted([*others, new], key=self._rank)[:MOST_KEPT]
        if self.found[0] is not before:
            self.history = history
            self._follow(self.found[0])

    def _follow(self, best: Result) -> None:
        problem, options, terms = self._problem, self._options, self._terms
        if not problem.sense and best.status.is_failure:  # The search goes on for a true solution.
            return
        self.value = value = self.objective(best)
        if not problem.sense or best.status is Status.UNBOUNDED:
            self.cutoff = -math.inf
            return
        z, costs = terms.extended(best.x), np.abs(terms.objective(1.0)[0])
        moved = (np.abs(terms.extended(best.x + side * self._steps) - z) for side in (1, -1))
        changes = costs * np.fmax(*moved)
        changes = changes[(changes > 0) & (changes < np.inf)]
        # An optimum of 0 may have no terms. Its scale is then the least that a step changes any of them.
        self._least_step = float(changes.min()) if len(changes) else 0.0
        parts = costs * np.abs(np.nan_to_num(z, posinf=0.0, neginf=0.0))
        parts[: len(best.x)] *= ~self._integers
        self.resolution = RESOLUTION * max(float(parts.sum()), self._least_step)
        all_terms = float(problem.functions.at(best.x).terms()[0])
        rounding = max(NOISE * all_terms, LAST_DIGITS * self._least_step)
        self.cutoff = value - max(options.abs_gap, options.rel_gap * abs(value), rounding)

    def _rank(self, found: Result) -> float:
        """Return the rank. A point that is only feasible must be clearly better than a solution to lead."""
        value = -math.inf if found.status is Status.UNBOUNDED else self.objective(found)
        margin = max(self._options.rel_gap * abs(value), self._options.tol * self._least_step)
        margin = margin if self._problem.sense else 1.0
        return value + margin if found.status.is_failure else value
