"""Solves some equalities for as many of their variables, with the other variables held."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..linalg.saddle import SaddleSystem
from ..problem import Evaluation, Problem
from ..vectors import Indices, Vector, accumulate, largest
from .monitor import Monitor

TOL = 1e-6  # the equations only have to come near their solution
NEWTON_STEPS, HALVINGS = 50, 6
TO_BOUND = 0.9  # of the way that a variable may go in one step
LEAST_SHARE = 0.1  # of a Newton step, that one on a few rows counts as: it evaluates all of them
# Levenberg and Marquardt's method:
STEPS, CORRECTIONS = 100, 4
FIRST_DAMPING, DAMPING_FACTOR, LARGEST_DAMPING = 100.0, 5.0, 1e8
STRAIGHT = 30.0  # a variable in which no row is curved may move so much further


class Trial(NamedTuple):
    x: Vector
    at_x: Evaluation
    solved: bool = False

    @classmethod
    def at(cls, problem: Problem, x: Vector) -> Trial:
        return cls(x, problem.functions.at(x))


class Equations:
    def __init__(self, problem: Problem, rows: Indices, columns: Indices, monitor: Monitor) -> None:
        self.problem, self.rows, self.columns, self._monitor = problem, rows, columns, monitor
        functions, self._size = problem.functions, len(rows)
        row, column = np.full(len(problem.row_lower), -1), np.full(len(problem.start), -1)
        row[rows] = column[columns] = np.arange(self._size)
        row, column = row[functions.jacobian_rows], column[functions.jacobian_columns]
        entries = np.flatnonzero((row >= 0) & (column >= 0))
        self._entries = entries = entries[np.lexsort((row[entries], column[entries]))]
        self._pattern = row[entries], column[entries]
        self._lower, self._upper = problem.lower[columns], problem.upper[columns]
        self._units = problem.units[columns]

    def part(self, rows: Indices, columns: Indices) -> Equations:
        return Equations(self.problem, rows, columns, self._monitor)

    def by_newton(self, now: Trial, steps: int = NEWTON_STEPS) -> Trial:
        """Progress is the shrinking of the Newton step itself.

        That test (Deuflhard's natural monotonicity) does not depend on the units of the rows, which
        in a flowsheet range from mole fractions to enthalpies.
        """
        for _ in range(steps):
            self._count_step()
            if not (solve := self._factored(now.at_x.jacobian()[self._entries])):
                break
            x = now.x[self.columns]
            step, size = -solve(self._residual(now)), np.maximum(self._units, np.abs(x))
            if largest(step / size) <= TOL:
                return now._replace(solved=True)
            size = np.maximum(size, np.abs(x + step))
            # If no length passes, the shortest is taken all the same: it crosses a phase boundary,
            # where ever shorter steps would only creep up to it.
            for halvings in range(HALVINGS):
                trial = self._moved(now, step / 2**halvings)
                rest = np.linalg.norm(solve(self._residual(trial)) / size)
                if rest < np.linalg.norm(step / size):
                    break
            if not np.isfinite(rest) or largest((trial.x[self.columns] - x) / size) < TOL**2:
                break
            now = trial
        return now._replace(solved=False)

    def by_least_squares(self, now: Trial) -> Trial:
        """Levenberg and Marquardt's method, which a singular Jacobian does not stop."""
        (rows, columns), n, damping = self._pattern, self._size, FIRST_DAMPING
        system = SaddleSystem(n, n, (rows[:0], rows[:0]), self._pattern)
        for _ in range(STEPS):
            self._count_step()
            x, slopes = now.x[self.columns], now.at_x.jacobian()[self._entries]
            size = np.maximum(self._units, np.abs(x))
            norms = np.sqrt(accumulate(rows, (slopes * size[columns]) ** 2, n))
            weights = 1 / np.where(norms > 0, norms, 1.0)
            residual, slopes = weights * self._residual(now), weights[rows] * slopes
            error = float(np.linalg.norm(residual))
            if largest(residual) <= TOL**1.5:
                return now._replace(solved=True)
            # Coleman and Li's scaling slows a variable that is pressed against a near bound.
            falls = accumulate(columns, slopes * residual[rows], n) > 0
            room = np.where(falls, x - self._lower, self._upper - x)
            size = self._freedom * np.sqrt(size * np.minimum(size, room))
            system.assemble(slopes[:0], slopes * size[columns])
            while damping < LARGEST_DAMPING:
                system.factor(np.ones(n), np.full(n, damping * error))
                trial, rest, least = now, residual, np.inf
                for _ in range(1 + CORRECTIONS):  # on the same matrix, they follow a curved valley
                    step = system.solve(np.concatenate([np.zeros(n), -rest]))[:n]
                    further = self._moved(trial, size * step)
                    rest = weights * self._residual(further)
                    if not (left := np.linalg.norm(rest)) < least:
                        break
                    trial, least = further, float(left)
                if least < error and np.isfinite(trial.at_x.jacobian()[self._entries]).all():
                    break
                damping *= DAMPING_FACTOR
            else:
                break
            now, damping = trial, damping / DAMPING_FACTOR
        return now._replace(solved=False)

    def balancing(self, root: Trial, gradient: Vector) -> Vector:
        """The multipliers with which the rows cancel this gradient."""
        return splu(self._matrix(root.at_x.jacobian()[self._entries])).solve(-gradient, "T")

    @functools.cached_property
    def _freedom(self) -> Vector:
        rows, columns = self.problem.functions.hessian_rows, self.problem.functions.hessian_columns
        return np.where(np.isin(self.columns, rows[rows == columns]), 1.0, STRAIGHT)

    def _count_step(self) -> None:
        self._monitor.begin_part(max(LEAST_SHARE, self._size / len(self.problem.start)))

    def _residual(self, trial: Trial) -> Vector:
        return trial.at_x.values[self.rows] - self.problem.row_lower[self.rows]

    def _moved(self, now: Trial, step: Vector) -> Trial:
        x, own = now.x.copy(), now.x[self.columns]
        room = TO_BOUND * (self._lower - own), TO_BOUND * (self._upper - own)
        x[self.columns] += np.clip(step, *room)
        return Trial.at(self.problem, x)

    def _factored(self, slopes: Vector) -> Callable[[Vector], Vector] | None:
        """The inverse of the Jacobian, if it has one."""
        (rows, columns), n = self._pattern, self._size
        if len(slopes) == n and np.array_equal(rows, columns):
            return (lambda right: right / slopes) if slopes.all() else None
        try:
            return splu(self._matrix(slopes)).solve
        except RuntimeError:
            return None

    def _matrix(self, slopes: Vector) -> sp.csc_array:
        (rows, columns), n = self._pattern, self._size
        return sp.csc_array((slopes, rows, columns.searchsorted(np.arange(n + 1))), (n, n))
