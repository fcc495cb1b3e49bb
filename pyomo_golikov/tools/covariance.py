"""The covariance of fitted parameters, from the Jacobian of the residuals."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..linalg.vectors import Matrix
from ..methods.fits.quadratic import RANK
from ..methods.fits.reduced import Reduced, Sample
from ..nlp.errors import SensitivityError
from ..nlp.options import Options
from ..nlp.problem import Problem
from ..nlp.reductions.objective_variable import Substitution
from ..nlp.result import Result
from ..nlp.words import listing
from .solved import current_session

ACTIVE = 1e-6  # a limit that is nearer than this share of its size holds the fit
LOOSE = 0.01  # share of a flat direction, from which a Var is named as part of it


def covariance(model: Any, variables: Iterable[Any], *, scale: bool = True) -> Matrix:
    """Compute the covariance s²(JᵀJ)⁻¹ of fitted parameters, where J is the Jacobian of the residuals.

    Parameters
    ----------
    model
        A solved model whose objective is a sum of squares.
    variables
        The Vars for which the matrix is wanted. One that ends on a bound has no variance, and one that
        the equalities determine gets the variance of its prediction.
    scale
        If true, s² is the sum of squares divided by the degrees of freedom. If false it is 1, which is
        right where each square is divided by the variance of its measurement.

    Returns
    -------
    A NumPy matrix in the order of the variables. The square roots of its diagonal are the standard errors.

    Raises
    ------
    SensitivityError
        The objective is no sum of squares, or the data do not determine the parameters.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.mean = pyo.Var()
    >>> m.misfit = pyo.Objective(expr=sum((m.mean - y) ** 2 for y in (1, 2, 6)))
    >>> results = pyo.SolverFactory("golikov").solve(m)
    >>> print(pyomo_golikov.covariance(m, [m.mean]).round(4))
    [[2.3333]]
    """
    session, problem = current_session(model)
    place = {id(var): k for k, var in enumerate(session.variables)}
    chosen = [v for item in variables for v in (item.values() if item.is_indexed() else [item])]
    for var in (var for var in chosen if id(var) not in place):
        raise SensitivityError(f"Var '{var.name}' is fixed, or is not part of the fit.")
    with np.errstate(all="ignore"):
        sample = _sample(problem, session.result)
        lengths = np.linalg.norm(sample.jacobian, axis=0)
        lengths[lengths == 0] = 1.0
        basis = _free_directions(sample, lengths) / lengths[:, None]
        _, values, right = np.linalg.svd(np.linalg.qr(sample.jacobian @ basis, mode="r"))
    # A residual that is 0 whatever the parameters are, as with a weight of 0, is no measurement.
    freedoms = np.count_nonzero(sample.jacobian.any(axis=1) | (sample.r != 0)) - basis.shape[1]
    if freedoms < 0 or (scale and not freedoms):
        raise SensitivityError("The fit needs more data than it has parameters.")
    if len(values) and values[-1] <= RANK * values[0]:
        flat = sample.fit.parameters[np.abs(lengths * (basis @ right[-1])) > LOOSE]
        names = listing([session.variables[k] for k in flat])
        raise SensitivityError(f"The data do not determine {names}, so there is no covariance.")
    spread = sample.tangents[[place[id(var)] for var in chosen]] @ basis @ right.T / values
    return spread @ spread.T * (sample.r @ sample.r / freedoms if scale else 1.0)


def _sample(problem: Problem, solution: Result) -> Sample:
    named = Substitution.find(problem)
    problem = named.apply() if named else problem
    if not (squares := problem.minimised_squares()):
        raise SensitivityError("The objective is not a sum of squares with positive weights.")
    x = np.clip(solution.x, problem.lower, problem.upper)
    sample = Reduced(problem, squares, Options(), lambda: None).first(x)
    if not (sample and np.isfinite(sample.jacobian).all()):
        raise SensitivityError("The equalities of the fit are dependent or singular here.")
    return sample


def _free_directions(sample: Sample, lengths: Matrix) -> Matrix:
    """Return an orthonormal basis of the moves, times `lengths`, that keep the active limits as they are."""
    problem, x, tangents = sample.fit.problem, sample.x, sample.tangents / lengths
    # A distance counts as 0 if to close it would hardly change the residuals.
    near = ACTIVE * np.linalg.norm(sample.r)
    room = np.minimum(x - problem.lower, problem.upper - x)
    normals = np.vstack([tangents, sample.normals / lengths])
    sizes = np.linalg.norm(normals, axis=1)
    active = (np.concatenate([room, -sample.g]) <= near * sizes) & (sizes > 0)
    return (
        null_space(normals[active] / sizes[active, None]) if active.any() else np.eye(len(lengths))
    )
