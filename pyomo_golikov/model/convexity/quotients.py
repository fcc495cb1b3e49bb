"""Two kinds of term with a quotient in them, whose curvature is that of a simpler function.

A saturating rate such as kx/(K + x) is a constant plus a multiple of 1/(K + x). A perspective
t f(x/t), which the hull of a disjunction is made of, bends as f does wherever t is positive (Boyd and
Vandenberghe, "Convex Optimization", 2004, section 3.2.6).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo.core.expr.numeric_expr import DivisionExpression

from ...expressions.terms.nodes import DIVISION, PRODUCT, kind_of
from ...expressions.walk.writer import Weighted
from ...linalg.vectors import NOISE, Vector
from ..forms import ONE, Form, split
from ..lifting import HelperVar
from ..trees import nodes_below


class Perspective(NamedTuple):
    """A term that bends as `sign` times `function` does, with `arguments` for its quotients."""

    sign: float
    function: Any
    arguments: list[HelperVar]
    stand_ins: dict[int, Weighted]


class Quotients(NamedTuple):
    columns: Mapping[int, int]  # They go by the ids of the free Vars.
    lower: Vector
    upper: Vector

    def as_reciprocal(self, node: Any) -> Weighted | None:
        """Return (kt + c)/t as k + c/t, if the node has that form with an affine t."""
        above, below = self._sides(node)
        if not (above and below and (k := _ratio(above, below, with_constants=False))):
            return None
        rest = above.get(ONE, 0.0) - k * below.get(ONE, 0.0)
        return [(k, 1.0), (rest, DivisionExpression((1.0, node.args[1])))]

    def as_perspective(self, node: Any) -> Perspective | None:
        """Return a product t f with a new Var for each quotient by t in f, if t has one sign.

        It is only a perspective if that leaves no other free Var in f, which the caller must check.
        """
        for factor, function in (node.args, node.args[::-1]) if kind_of(node) is PRODUCT else ():
            if not ((t := self._affine(factor)) and (sign := self._sign(t, strictly=True))):
                continue
            arguments: dict[Any, HelperVar] = {}
            stand_ins: dict[int, Weighted] = {}
            for part in nodes_below([function]):
                above, below = self._sides(part)
                if above and below and (k := _ratio(below, t, with_constants=True)):
                    # Multiples of one numerator share a Var, so that squares of it are seen as such.
                    lead = above[max(above)]
                    unit = {column: weight / lead for column, weight in above.items()}
                    var = arguments.setdefault(frozenset(unit.items()), self._argument(unit, sign))
                    stand_ins[id(part)] = [(lead / k, var)]
            if stand_ins:
                return Perspective(sign, function, list(arguments.values()), stand_ins)
        return None

    def _argument(self, numerator: Form, sign: float) -> HelperVar:
        """Return a Var for a quotient, which has only the bound that its sign gives."""
        var, side = HelperVar(None), sign * self._sign(numerator, strictly=False)
        var.bounds = 0.0 if side > 0 else None, 0.0 if side < 0 else None
        return var

    def _sides(self, node: Any) -> tuple[Form, Form]:
        """Return the numerator and the denominator, or empty forms unless both are affine."""
        below = self._affine(node.args[1]) if kind_of(node) is DIVISION else {}
        return (self._affine(node.args[0]), below) if set(below) - {ONE} else ({}, {})

    def _affine(self, node: Any) -> Form:
        """Return the weights that are not 0, or none at all if the node is not affine."""
        form, nonlinear = split([(1.0, node)], self.columns)
        is_affine = not nonlinear and all(map(math.isfinite, form.values()))
        return {column: weight for column, weight in form.items() if weight and is_affine}

    def _sign(self, form: Form, strictly: bool) -> float:
        """Return the sign that a form has within the bounds, or 0 if it has both."""
        for sign in 1.0, -1.0:
            least = sum(
                sign * a * (1.0 if j == ONE else (self.lower if sign * a > 0 else self.upper)[j])
                for j, a in form.items()
            )
            if least > 0 or (least == 0 and not strictly):
                return sign
        return 0.0


def _ratio(form: Form, of: Form, with_constants: bool) -> float:
    """Return the number by which one form is a multiple of the other, or 0 if there is none."""
    own, other = (set(side) - (set() if with_constants else {ONE}) for side in (form, of))
    if own != other or own <= {ONE}:
        return 0.0
    first, *rest = (form[column] / of[column] for column in own)
    return first if all(math.isclose(k, first, rel_tol=NOISE) for k in rest) else 0.0
