"""Recognises the square root of a semidefinite quadratic, such as a volatility, as a norm."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import sqrt
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, SumExpression
from pyomo.repn import generate_standard_repn

from ..expressions.convexity.rows import SEMIDEFINITE, Convexity
from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.terms.nodes import FUNCTION, POWER, kind_of
from ..expressions.walk.walk import Walk
from ..expressions.walk.writer import Weighted
from ..linalg.vectors import Mask, Vector
from .data import is_constant, loaded_program, number
from .trees import nodes_below

MOST_VARIABLES = 500  # of one quadratic, whose matrix is decomposed as a dense one
MOST_FAILURES = 5  # rows without such a root, after which no more are searched


@dataclass
class WithNorms:
    """Says which rows are convex, as `plain` does, but also tries each with its roots as norms."""

    plain: Callable[[Vector], Mask]
    parts_of: Callable[[int], Weighted]  # gives the expression of a row
    stand_ins: dict[int, Weighted]  # for the nodes that have been lifted
    variables: Sequence[Any]
    lower: Vector
    upper: Vector

    def __call__(self, sides: Vector) -> Mask:
        known, failures = self.plain(sides), 0
        for row in np.flatnonzero(~known).tolist():
            known[row] = self._is_convex(self.parts_of(row), sides[row])
            if (failures := failures + (not known[row])) == MOST_FAILURES:
                break
        return known

    def _is_convex(self, parts: Weighted, side: float) -> bool:
        roots = filter(_is_square_root, nodes_below([node for _, node in parts]))
        found = ((root, _as_norm(root.args[0])) for root in roots if id(root) not in self.stand_ins)
        norms: dict[int, Weighted] = {
            id(root): [(1.0, sqrt(of))] for root, of in found if of is not None
        }
        if not norms:
            return False
        walk = Walk([parts], str, stand_ins=self.stand_ins | norms)
        program, place = loaded_program(walk), {id(var): k for k, var in enumerate(self.variables)}
        columns = np.array([place.get(id(var), -1) for var in walk.variables], np.intp)
        functions = TapeFunctions(program, program.variable_slots[columns >= 0])
        lower, upper = (bounds[columns[columns >= 0]] for bounds in (self.lower, self.upper))
        return bool(Convexity(functions, lower, upper)(np.array([side]))[0])


def _is_square_root(node: Any) -> bool:
    if (kind := kind_of(node)) is POWER:
        return is_constant(node.args[1]) and number(node.args[1]) == 0.5
    return kind is FUNCTION and node.getname() == "sqrt"


def _as_norm(radicand: Any) -> Any:
    """The radicand as a sum of squares, or None unless it is a quadratic that is nowhere negative."""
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
