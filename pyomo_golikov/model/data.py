"""The numbers that may change between solves: values, bounds and Params."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.set import Reals
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import ProductExpression
from pyomo.core.expr.numvalue import NonNumericValue
from pyomo.core.expr.visitor import ExpressionValueVisitor, identify_mutable_parameters
from pyomo.core.staleflag import StaleFlagManager

from ..derivatives.nodes import NUMBER, kind_of
from ..derivatives.program import Program
from ..errors import EvaluationError, ModelError
from ..vectors import EPS, Mask, Vector
from .walk import Walk

INFINITE_BOUND = 1e19  # and beyond, as in Ipopt
ROUNDING = 16 * EPS
_NOTHING: Mapping[int, float] = {}
PLAIN = {int, float, type(None), np.float64}  # classes of bounds that need no evaluation


class _Evaluator(ExpressionValueVisitor):
    """Pyomo's evaluation, but in float64, and with 0 for 0 times something undefined."""

    def __init__(self, given: Mapping[int, float]) -> None:
        self._given = given

    def visit(self, node: Any, values: list[Any]) -> Any:
        if isinstance(node, ProductExpression) and 0 in values:
            return 0.0
        try:
            return node._apply_operation(values)
        except (ArithmeticError, ValueError):
            return math.nan

    def visiting_potential_leaf(self, node: Any) -> tuple[bool, Any]:
        if node.__class__ is float or node.__class__ is int:
            return True, node
        if hasattr(node, "is_expression_type"):
            if node.is_expression_type():
                return False, None
            if id(node) in self._given:
                return True, self._given[id(node)]
            node = node.value if isinstance(node, NonNumericValue) else node()
        return True, float(node) if isinstance(node, np.generic) and np.isreal(node) else node


def number(item: Any, given: Mapping[int, float] = _NOTHING) -> float:
    """The value of an expression; NaN if it has none. `given` has values for Vars, by their id."""
    try:
        if kind_of(item) is NUMBER:
            return float(item)
        if item.is_expression_type():
            return float(_Evaluator(given).dfs_postorder_stack(item))
        return float(given[id(item)] if id(item) in given else item())
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


def joined(lower: Vector, upper: Vector) -> Vector:
    """The lower bounds, but equal to the upper ones where only rounding has made them cross."""
    (near,) = (lower > upper).nonzero()
    if len(near):
        near = near[lower[near] - upper[near] <= ROUNDING * np.abs(upper[near])]
        lower[near] = np.where(np.isfinite(upper[near]), upper[near], lower[near])
    return lower


def crossed(lower: Vector, upper: Vector) -> list[int]:
    """The places at which no number lies between the bounds."""
    return ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).nonzero()[0].tolist()


def loaded_program(walk: Walk) -> Program:
    """The program of a walk, with the present values of its Vars and Params."""
    program = Program(walk.tape)
    program.slots[program.variable_slots] = [number(var) for var in walk.variables]
    program.slots[program.data_slots] = [number(item) for item in walk.data]
    return program


def undefined_data(item: Any, place: str, component: Any) -> ModelError:
    """The error for a datum without a usable value. It names the Param at fault if there is one."""
    params = [] if kind_of(item) is NUMBER else list(identify_mutable_parameters(item))
    for param in params:
        if param(exception=False) is None:
            return ModelError(f"Param '{param.name}' has no value. It is used in {place}.")
    values = {param.name: number(param) for param in params}
    for name, value in values.items():
        if not math.isfinite(value):
            message = f"Param '{name}' is {value}. It is used in {place}."
            return EvaluationError(message, component, name, {name: value})
    given = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    message = f"Cannot evaluate {place}: {item} is undefined" + (f" for {given}." if given else ".")
    return EvaluationError(message, component, str(item), values)


@dataclass
class VariableData:
    fixed: Mask
    values: Vector  # NaN where there is none
    lower: Vector  # of the free ones
    upper: Vector
    relaxed: list[Any]  # the free ones that are not continuous


def read_variables(variables: Sequence[Any], relax_integers: bool) -> VariableData:
    # Pyomo's properties would be half the cost of a re-solve: `bounds` asks the domain anew each time.
    direct = all(issubclass(cls, VarData) for cls in set(map(type, variables)))
    if direct:
        flags, given = [var._fixed for var in variables], [var._value for var in variables]
    else:
        flags, given = [var.fixed for var in variables], [var.value for var in variables]
    fixed, values = np.fromiter(flags, bool, len(flags)), np.array(given, float)
    for k in np.flatnonzero(fixed & ~np.isfinite(values)).tolist():
        var = variables[k]
        fault = "has no value" if var.value is None else f"is {var.value}"
        raise ModelError(f"Var '{var.name}' is fixed, but {fault}.")
    free = list(itertools.compress(variables, (~fixed).tolist())) if any(flags) else variables
    lower, upper, continuous = _direct_bounds(free) if direct else _bounds(free)
    relaxed = [] if continuous else [var for var in free if not var.is_continuous()]
    if relaxed and not relax_integers:
        var = relaxed[0]
        kind = "binary" if var.is_binary() else "integer" if var.is_integer() else "discrete"
        raise ModelError(
            f"Var '{var.name}' is {kind} and not fixed, and this solver is for continuous "
            "models. Fix it, or solve the relaxation with the option relax_integers=True."
        )
    lower = joined(lower, upper)
    lower[lower <= -INFINITE_BOUND], upper[upper >= INFINITE_BOUND] = -np.inf, np.inf
    for k in crossed(lower, upper):
        raise ModelError(
            f"Var '{free[k].name}' has its lower bound {lower[k]:g} above its upper bound "
            f"{upper[k]:g}."
        )
    return VariableData(fixed, values, lower, upper, relaxed)


def write_values(variables: Sequence[Any], values: Vector) -> None:
    """Every other Var goes stale."""
    StaleFlagManager.mark_all_as_stale()
    pairs = zip(variables, values.tolist(), strict=True)
    classes: set[Any] = set(map(type, variables))
    if all(cls.set_value is VarData.set_value for cls in classes):
        fresh = StaleFlagManager.get_flag(0)
        for var, value in pairs:
            var._value, var._stale = value, fresh
    else:
        for var, value in pairs:
            var.set_value(value, True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def _bounds(variables: Sequence[Any]) -> tuple[Vector, Vector, bool]:
    """Also whether all are continuous."""
    continuous = all(var.is_continuous() for var in variables)
    lower, upper = [var.lower for var in variables], [var.upper for var in variables]
    return _side(variables, lower, -np.inf), _side(variables, upper, np.inf), continuous


def _direct_bounds(variables: Sequence[Any]) -> tuple[Vector, Vector, bool]:
    lows = _side(variables, [var._lb for var in variables], -np.inf)
    highs = _side(variables, [var._ub for var in variables], np.inf)
    if all(var._domain is Reals for var in variables):
        return lows, highs, True
    domains = [id(var._domain) for var in variables]
    samples = dict(zip(domains, variables, strict=True))
    limits = np.array([var.domain.bounds() for var in samples.values()], float)
    place = dict(zip(samples, range(len(samples)), strict=True))
    table = limits[np.fromiter(map(place.__getitem__, domains), np.intp, len(domains))]
    continuous = all(var.is_continuous() for var in samples.values())
    return np.fmax(lows, table[:, 0]), np.fmin(highs, table[:, 1]), continuous


def _side(variables: Sequence[Any], bounds: list[Any], absent: float) -> Vector:
    if PLAIN.issuperset(map(type, bounds)):
        numbers = [absent if bound is None else bound for bound in bounds]
    else:
        numbers = [absent if bound is None else number(bound) for bound in bounds]
    side = np.fromiter(numbers, float, len(numbers))
    for k in np.isnan(side).nonzero()[0].tolist():
        raise undefined_data(bounds[k], f"a bound of Var '{variables[k].name}'", variables[k])
    return side
