"""Finds the kinks of a model, and states each one smoothly, with p, q >= 0.

abs(e) is p + q, where e = p - q. That is exact if the model would have it small. Then max has an
epigraph too, and min if the model would have it large. Everywhere else, and in a continuous
Expr_if, p q must be 0 as well. A Euclidean norm becomes sqrt(norm² + ε²), or its epigraph. The root
of a difference becomes a variable, whose power is that difference.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import sqrt
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from ...expressions.terms.nodes import (
    DATA,
    DIVISION,
    FUNCTION,
    KINDS,
    NAMED,
    NEGATION,
    NUMBER,
    POWER,
    PRODUCT,
    SUM,
    VARIABLE,
    kind_of,
)
from ..compiled import CompiledModel
from ..complementarity import Complement
from ..data import is_constant, number
from ..lifting import HelperRow, HelperVar, Lifting, Pair
from ..trees import children

# Which way the model would have a node go, in every place where it is used. Up is -DOWN.
DOWN, EITHER = 1, 0
SMOOTHED = 2  # an abs whose kink does not show, as in e |e|
RISING = frozenset(["exp", "log", "log10", "sqrt", "atan", "sinh", "tanh", "asinh"])
JUMP = 1e-9  # share of the branches' values, from which they do not meet
_FLAT = {numeric.LinearExpression, numeric.MonomialTermExpression}

Visit = tuple[Any, int]


def lift(compiled: CompiledModel, x: Iterable[float], roots: bool = False) -> Lifting:
    """For the present Params and fixed Vars. The continuity of an Expr_if is tested near x."""
    scan = _Scan(dict(zip(map(id, compiled.variables), x, strict=True)))
    for condition in Complement.all_of(compiled.components.complementarities):
        condition.lift(scan.lifting)
        scan.visit(condition.owner, [(condition.body, EITHER), (condition.other, EITHER)])
    for row, (lower, parts, upper) in enumerate(compiled.sides()[: compiled.own_rows]):
        component = compiled.rows[row]
        way = (lower is None) - (upper is None) if row else int(compiled.sense)
        scan.visit(component, [(node, way if weight > 0 else -way) for weight, node in parts])
    for owner, node in scan.kinks:
        if scan.ways[id(node)] != SMOOTHED:
            _lift_kink(scan.lifting, owner, node, scan.ways[id(node)])
    for owner, node in scan.norms:
        _lift_norm(scan.lifting, owner, node, scan.ways[id(node)])
    for owner, node, exponent in scan.roots if roots else ():
        scan.lifting.stand_ins[id(node)] = [(1.0, scan.lifting.root(owner, node.args[0], exponent))]
    return scan.lifting


def _lift_norm(lifting: Lifting, owner: Any, node: Any, way: int) -> None:
    padded = numeric.SumExpression([node.args[0], lifting.smoothing**2])
    lifting.norms.append(node)
    if way != DOWN:
        lifting.stand_ins[id(node)] = [(1.0, sqrt(padded))]
        return
    t = HelperVar(owner, 0.0)
    # This form of the cone is convex, and Newton's steps on it do not jump across the apex.
    lifting.rows.append(HelperRow(owner, None, [(1.0, padded / t), (-1.0, t)], 0.0))
    lifting.radii.append((t, len(lifting.norms) - 1))
    lifting.stand_ins[id(node)] = [(1.0, t)]


def _lift_kink(lifting: Lifting, owner: Any, node: Any, way: int) -> None:
    name = node.getname()
    sign = -1 if name == "min" else 1
    if name == "abs":
        p, q = lifting.split(owner, [(1.0, node.args[0])])
        parts = [(1.0, p), (1.0, q)]
        if way != DOWN:
            lifting.pairs.append(Pair(p, q))
    elif way == sign * DOWN:
        parts = [(float(sign), lifting.epigraph(owner, sign, node.args))]
    else:
        parts = [(1.0, node.args[0])]
        for arg in node.args[1:]:
            gap = [(float(sign), arg), *((-sign * weight, part) for weight, part in parts)]
            p, q = lifting.split(owner, gap)
            lifting.pairs.append(Pair(p, q))
            parts = [(1.0, arg), (float(sign), q)]
    lifting.stand_ins[id(node)] = parts


class _Scan:
    def __init__(self, values: dict[int, float]) -> None:
        self.lifting, self._values = Lifting(), values
        self.ways: dict[int, int] = {}
        self.kinks: list[tuple[Any, Any]] = []
        self.norms: list[tuple[Any, Any]] = []
        self.roots: list[tuple[Any, Any, float]] = []  # with their exponents
        self._alive: list[Any] = []  # or their ids could be used again

    def visit(self, owner: Any, stack: list[Visit]) -> None:
        ways = self.ways
        self._alive.append(list(stack))
        while stack:
            node, way = stack.pop()
            kind = KINDS.get(node.__class__) or kind_of(node)
            if kind is NUMBER or kind is VARIABLE or kind is DATA or node.__class__ in _FLAT:
                continue
            before = ways.get(id(node))
            if before is None:
                self._meet(owner, node, kind)
            elif before in (way, EITHER):
                continue
            way = ways[id(node)] = way if before is None else EITHER
            if parts := self.lifting.stand_ins.get(id(node)):
                stack += [(part, way if weight > 0 else -way) for weight, part in parts]
                stack += [(node.args[0], EITHER)]
            else:
                stack += _below(node, kind, way)

    def _meet(self, owner: Any, node: Any, kind: str) -> None:
        name = node.getname() if kind is FUNCTION or isinstance(node, _SWITCHES) else ""
        if name in ("abs", "max", "min") and not is_constant(node):
            self.kinks.append((owner, node))
        elif name == "Expr_if":
            self._join_branches(owner, node)
        elif name == "sqrt" or kind is POWER:
            exponent = _constant(node.args[1]) if kind is POWER else 0.5
            if exponent == 0.5 and _is_sum_of_squares(node.args[0]):
                self.norms.append((owner, node))
            elif 0 < exponent < 1 and (sums := _outer_sums(node.args[0])):
                self.roots.append((owner, node, exponent))
                self.lifting.differences += sums

    def _join_branches(self, owner: Any, node: Any) -> None:
        """With the condition c <= 0 and c = p - q, it is A(c = -q) + B(c = p) - A(c = 0)."""
        condition, then, otherwise = node.args
        if not isinstance(condition, InequalityExpression) or is_constant(condition):
            return
        left, right = condition.args
        if {id(then), id(otherwise)} == {id(left), id(right)}:
            extreme = numeric.MinExpression if then is left else numeric.MaxExpression
            self.lifting.stand_ins[id(node)] = [(1.0, extreme((left, right)))]
            return
        gap = left - right
        linear = generate_standard_repn(gap, compute_values=False, quadratic=False)
        curved = set(map(id, linear.nonlinear_vars))
        terms = zip(linear.linear_vars, linear.linear_coefs, strict=True)
        usable = [(var, slope) for var, slope in terms if id(var) not in curved and number(slope)]
        if not usable:
            return
        var, slope = usable[0]

        def moved(branch: Any, by: Any) -> Any:
            return replace_expressions(branch, {id(var): var + by / slope})

        here = self._values.get(id(var), 0.0) - number(gap, self._values) / number(slope)
        at_kink = ChainMap({id(var): here}, self._values)
        a, b = number(then, at_kink), number(otherwise, at_kink)
        size = abs(a) + abs(b) + np.nan_to_num(abs(number(node, self._values)))
        if abs(a - b) <= JUMP * size:
            p, q = self.lifting.split(owner, [(1.0, gap)])
            self.lifting.pairs.append(Pair(p, q))
            parts = [(1.0, moved(then, -p)), (1.0, moved(otherwise, q)), (-1.0, moved(then, -gap))]
            self.lifting.stand_ins[id(node)] = parts


_SWITCHES = numeric.MaxExpression, numeric.MinExpression, numeric.Expr_ifExpression


def _constant(node: Any) -> float:
    """NaN if it can vary."""
    return number(node) if is_constant(node) else np.nan


def _sign(node: Any) -> int:
    value = _constant(node)
    return int(value > 0) - int(value < 0)


def _is_abs(node: Any) -> bool:
    return kind_of(node) is FUNCTION and node.getname() == "abs"


def _below(node: Any, kind: str, way: int) -> list[Visit]:
    """The children that may hold kinks, and which way each should go."""
    args = children(node)
    if kind is SUM or kind is NAMED:
        return [(arg, way) for arg in args]
    if kind is NEGATION:
        return [(args[0], -way)]
    if kind is PRODUCT:
        for factor, other in (args, args[::-1]):
            if not np.isnan(value := _constant(factor)):
                return [(other, way if value > 0 else -way)] if value else []
        for factor, other in (args, args[::-1]):
            others = other.args if kind_of(other) is PRODUCT else [other]
            if _is_abs(factor) and any(arg is factor.args[0] for arg in others):
                return [(other, EITHER), (factor, SMOOTHED)]
    elif kind is DIVISION:
        return [(args[0], way * _sign(args[1])), (args[1], EITHER)]
    elif kind is POWER and _is_abs(args[0]) and (exponent := _constant(args[1])) > 0:
        return [(args[0], SMOOTHED if exponent > 1 else way)]
    elif kind is FUNCTION and node.getname() in RISING:
        return [(args[0], way)]
    elif isinstance(node, _SWITCHES[:2]):
        return [(arg, way) for arg in args]
    return [(arg, EITHER) for arg in args]


def _outer_sums(node: Any) -> list[Any]:
    """The factors that can cancel. Others reach 0 on a bound, which is never crossed."""
    found, stack = [], [node]
    while stack:
        kind = kind_of(node := stack.pop())
        if kind is SUM and not is_constant(node):
            if not _is_smoothed(node):
                found.append(node)
        elif kind in (PRODUCT, DIVISION, NAMED, NEGATION):
            stack += children(node)[: 1 if kind is DIVISION else 2]
    return found


def _is_smoothed(total: Any) -> bool:
    """Return whether a sum is e² + ε², or has its root as a term, as a smooth maximum has.

    The modeller has then kept it from 0 on purpose, and it is solved as it is written.
    """

    def is_padded(node: Any) -> bool:
        return _is_sum_of_squares(node, may_be_padded=True) and not _is_sum_of_squares(node)

    def is_root(node: Any) -> bool:
        if kind_of(node) is POWER:
            return bool(_constant(node.args[1]) == 0.5)
        return kind_of(node) is FUNCTION and node.getname() == "sqrt"

    return is_padded(total) or any(is_root(t) and is_padded(t.args[0]) for t in children(total))


def _is_sum_of_squares(node: Any, may_be_padded: bool = False) -> bool:
    """Return whether it is one, with no negative weight. Padding is a positive constant term."""
    stack = [node]
    if is_constant(node):
        return False
    while stack:
        node = stack.pop()
        kind = kind_of(node)
        if not np.isnan(value := _constant(node)):
            if value < 0 or (value and not may_be_padded):
                return False
        elif kind is SUM or kind is NAMED:
            stack += children(node)
        elif kind is PRODUCT and _constant(node.args[0]) >= 0:
            stack.append(node.args[1])
        elif kind in (PRODUCT, DIVISION) and _constant(node.args[1]) >= 0:
            stack.append(node.args[0])
        elif not (
            (kind is POWER and _constant(node.args[1]) == 2)
            or (kind is PRODUCT and node.args[0] is node.args[1])
        ):
            return False
    return True
