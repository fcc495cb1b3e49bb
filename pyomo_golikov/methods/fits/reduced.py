"""A fit as a function of its parameters alone. The equalities determine the other variables."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse as sp

from ...linalg.vectors import (
    EPS,
    Indices,
    Matrix,
    Vector,
    accumulate,
    is_finite,
    scatter,
)
from ...nlp.functions import Functions
from ...nlp.options import Options
from ...nlp.problem import Problem, Squares, Tick
from ..equations.linearisation import Inverse, Linearisation
from ..equations.newton import by_whole_steps
from ..equations.order import Equations
from ..equations.point import EquationPoint
from ..equations.root import Root

MEASURED = 0.01  # a variable that a residual holds is so much less likely to be a parameter
RISKS = 1  # steps on the states that need not contract


class Reduced:
    """Minimise Σ r² over the parameters, within their bounds and with g <= 0."""

    def __init__(self, problem: Problem, squares: Squares, options: Options, tick: Tick) -> None:
        self.problem, self.squares, self._options = problem, squares, options
        self.factors = np.sqrt(squares.weights)
        equal = problem.row_lower == problem.row_upper
        self.parameters = np.flatnonzero(problem.lower < problem.upper)
        self.states: Equations | None = None
        if equal.any():
            self.states = Equations(problem, lambda _: tick(), self._likeness_to_a_parameter())
            self.parameters = self.states.matching.spare_columns
        sides = [np.isfinite(side) & ~equal for side in (problem.row_upper, problem.row_lower)]
        self.rows = np.concatenate([np.flatnonzero(side) for side in sides])
        self.signs = np.repeat([1.0, -1.0], [side.sum() for side in sides])
        self.targets = np.concatenate([problem.row_upper[sides[0]], problem.row_lower[sides[1]]])
        curved = problem.functions.nonlinear[1:] & np.isfinite(problem.row_upper[1:])
        curved |= problem.functions.nonlinear[1:] & np.isfinite(problem.row_lower[1:])
        self.is_linear = not (curved.any() or squares.functions.nonlinear.any())

    def _likeness_to_a_parameter(self) -> Vector:
        """Rate each variable. A parameter is in many rows and nonlinear terms, and is not measured itself."""
        functions = self.problem.functions
        ends = functions.jacobian_columns, functions.hessian_rows, functions.hessian_columns
        uses = (
            np.bincount(np.concatenate(ends), minlength=len(self.problem.start)).astype(float) + 1
        )
        uses[self.squares.columns] *= MEASURED
        return uses

    def first(self, x: Vector) -> Sample | None:
        """Return the first sample, or None if the states cannot be found or are undefined."""
        if self.states:
            if len(self.states.matching.spare_rows):
                return None
            x = self.states.solve(EquationPoint(self.problem, x), persistent=False).x
        return self.at(x)

    def at(self, x: Vector) -> Sample | None:
        """Return the sample at a good guess, with its states corrected."""
        root = None
        if self.states:
            near = by_whole_steps(self.states.whole, EquationPoint(self.problem, x), RISKS)
            root = Root.at(self.states.whole, near) if near else None
            if not (root and root.reached(self._options)):
                return None
        sample = Sample(self, root.point.x if root else x, root)
        return sample if is_finite(sample.r) and is_finite(sample.g) else None


class Sample:
    """The residuals r and the inequalities g at one point, with their slopes in the parameters."""

    def __init__(self, fit: Reduced, x: Vector, root: Root | None) -> None:
        self.fit, self.x, self.root = fit, x, root
        self._at_r = fit.squares.functions.at(x[fit.squares.columns])
        self.r = fit.factors * self._at_r.values
        self.g = np.zeros(0)
        if len(fit.rows):
            self.g = fit.signs * (self.point.at_x.values[fit.rows] - fit.targets)

    @functools.cached_property
    def point(self) -> EquationPoint:
        return self.root.point if self.root else EquationPoint(self.fit.problem, self.x)

    @functools.cached_property
    def _inverses(self) -> tuple[Inverse, Inverse] | None:
        return Linearisation(self.root.whole, self.point).inverses() if self.root else None

    @functools.cached_property
    def tangents(self) -> Matrix:
        """dx/dθ, by the implicit function theorem. It is NaN where the states are singular."""
        parameters = self.fit.parameters
        tangents = np.zeros((len(self.x), len(parameters)))
        tangents[parameters, np.arange(len(parameters))] = 1.0
        if self.root:
            whole, inverses = self.root.whole, self._inverses
            pushes = (self._of_rows[:, parameters])[whole.rows].toarray()
            for k, push in enumerate(pushes.T):
                tangents[whole.columns, k] = -inverses[0](push) if inverses else np.nan
        return tangents

    @functools.cached_property
    def _of_rows(self) -> sp.csr_array:
        functions = self.fit.problem.functions
        places = functions.jacobian_rows, functions.jacobian_columns
        return sp.csr_array((self.point.slopes, places), (len(self.point.residual), len(self.x)))

    @functools.cached_property
    def _of_residuals(self) -> tuple[Indices, Indices, Vector]:
        functions, columns = self.fit.squares.functions, self.fit.squares.columns
        rows = functions.jacobian_rows
        slopes = self.fit.factors[rows] * self._at_r.jacobian()
        return rows, columns[functions.jacobian_columns], slopes

    @functools.cached_property
    def jacobian(self) -> Matrix:
        """Of r."""
        (rows, columns, slopes), shape = self._of_residuals, (len(self.r), len(self.x))
        if self.root:
            return sp.csr_array((slopes, (rows, columns)), shape) @ self.tangents
        dense = np.zeros(shape)
        dense[rows, columns] = slopes
        return dense[:, self.fit.parameters]

    @functools.cached_property
    def normals(self) -> Matrix:
        """The Jacobian of g."""
        fit = self.fit
        if not len(fit.rows):
            return np.zeros((0, len(fit.parameters)))
        return fit.signs[:, None] * (self._of_rows[fit.rows] @ self.tangents)

    @functools.cached_property
    def rounding(self) -> Vector:
        """Of each residual: from its own terms, from the last digit of x, and from the states."""
        (rows, columns, slopes), error = self._of_residuals, EPS * np.abs(self.x)
        if self.root and self._inverses:
            whole = self.root.whole
            noise = EPS * self.point.sizes[whole.rows] * scatter(whole.n)
            error[whole.columns] += np.abs(self._inverses[0](noise))
        moved = accumulate(rows, np.nan_to_num(np.abs(slopes) * error[columns]), len(self.r))
        return np.maximum(EPS * self.fit.factors * self._at_r.terms(), moved)

    @functools.cached_property
    def rounding_of_g(self) -> Vector:
        rows = self.fit.rows
        return EPS * self.point.at_x.terms()[rows] if len(rows) else np.zeros(0)

    def multipliers(self, gradient: Vector, of_g: Vector) -> Vector:
        """Return by row the multipliers of g, and those with which the equalities cancel the rest."""
        fit = self.fit
        weights = accumulate(fit.rows, fit.signs * of_g, len(fit.problem.row_lower))
        if self.root and self._inverses:
            whole = self.root.whole
            rest = gradient + self._of_rows.T @ weights
            weights[whole.rows] = -self._inverses[1](rest[whole.columns])
        return weights

    def curvature(self, of_r: Vector, of_g: Vector) -> Matrix:
        """Return what Gauss and Newton leave out: the weighted Hessians of r and g."""
        fit, (rows, columns, slopes) = self.fit, self._of_residuals
        entries = self._at_r.hessian(fit.factors * of_r)
        total = _projected(fit.squares.functions, entries, self.tangents[fit.squares.columns])
        if self.root or of_g.any():
            gradient = accumulate(columns, slopes * of_r[rows], len(self.x))
            entries = self.point.at_x.hessian(self.multipliers(gradient, of_g))
            total += _projected(fit.problem.functions, entries, self.tangents)
        return total


def _projected(functions: Functions, entries: Vector, tangents: Matrix) -> Matrix:
    rows, columns = functions.hessian_rows, functions.hessian_columns
    half = (tangents[rows].T * np.where(rows == columns, entries / 2, entries)) @ tangents[columns]
    return half + half.T
