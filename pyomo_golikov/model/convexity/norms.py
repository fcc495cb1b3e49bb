"""Recognises the square root of a semidefinite quadratic, such as a volatility, as a norm."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.expr import sqrt
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression
from pyomo.repn import generate_standard_repn

from ...expressions.convexity.rows import SEMIDEFINITE
from ...expressions.terms.nodes import FUNCTION, POWER, kind_of
from ...expressions.walk.writer import Weighted
from ..data import is_constant, number

MOST_VARIABLES = 500  # A quadratic may have so many, since its matrix is decomposed as a dense one.


def as_norm(node: Any) -> Weighted | None:
    """Return a node as the root of a sum of squares, if it is such a root."""
    squares = _as_squares(node.args[0]) if _is_square_root(node) else None
    return None if squares is None else [(1.0, sqrt(squares))]


def _is_square_root(node: Any) -> bool:
    if (kind := kind_of(node)) is POWER:
        return is_constant(node.args[1]) and number(node.args[1]) == 0.5
    return kind is FUNCTION and node.getname() == "sqrt"


def _as_squares(radicand: Any) -> Any:
    """Return the radicand as a sum of squares, or None unless it is a quadratic that is nowhere negative."""
    try:
        form = generate_standard_repn(radicand, quadratic=True)
    except (ArithmeticError, ValueError, TypeError, RecursionError):
        return None
    mentioned = [*form.linear_vars, *(var for pair in form.quadratic_vars for var in pair)]
    variables = list({id(var): var for var in mentioned}.values())
    if not form.is_quadratic() or len(variables) > MOST_VARIABLES:
        return None
    # With 1 as a last variable, the linear terms and the constant are part of the form.
    place = {id(var): k for k, var in enumerate(variables)}
    matrix = np.zeros((len(variables) + 1,) * 2)
    for (left, right), weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        matrix[place[id(left)], place[id(right)]] += weight
    matrix[[place[id(var)] for var in form.linear_vars], -1] = form.linear_coefs
    matrix[-1, -1] = form.constant
    matrix = (matrix + matrix.T) / 2
    sizes = np.sqrt(matrix.diagonal())
    scaled = np.where(matrix != 0, matrix / np.outer(sizes, sizes), 0.0)
    if not np.isfinite(scaled).all():
        return None
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < -SEMIDEFINITE:
        return None
    factors = (vectors * sizes[:, None] * np.sqrt(np.maximum(values, 0.0))).T.tolist()
    affine = (
        LinearExpression([*map(MonomialTermExpression, zip(row, variables, strict=False)), row[-1]])
        for row in factors
    )
    return SumExpression([part**2 for part in affine])
