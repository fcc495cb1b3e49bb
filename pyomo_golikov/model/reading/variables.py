"""Reads the values and bounds of Vars, and writes values back."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.set import Reals
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from ...linalg.vectors import Mask, Vector
from ...nlp.errors import ModelError
from .data import INFINITE_BOUND, PLAIN, crossed, joined, number, undefined_data


@dataclass
class VariableData:
    fixed: Mask
    values: Vector  # NaN where there is none
    lower: Vector  # of the free ones
    upper: Vector
    discrete: list[Any]  # the free ones that are not continuous


def read_variables(variables: Sequence[Any]) -> VariableData:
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
    discrete = [] if continuous else [var for var in free if not var.is_continuous()]
    lower = joined(lower, upper)
    lower[lower <= -INFINITE_BOUND], upper[upper >= INFINITE_BOUND] = -np.inf, np.inf
    for k in crossed(lower, upper):
        raise ModelError(
            f"Var '{free[k].name}' has its lower bound {lower[k]:g} above its upper bound "
            f"{upper[k]:g}."
        )
    return VariableData(fixed, values, lower, upper, discrete)


def write_values(variables: Sequence[Any], pairs: Iterable[tuple[Any, float]]) -> None:
    """Give the variables their values in `pairs`. Every other Var goes stale."""
    StaleFlagManager.mark_all_as_stale()
    classes: set[Any] = set(map(type, variables))
    if all(cls.set_value is VarData.set_value for cls in classes):
        fresh = StaleFlagManager.get_flag(0)
        for var, value in pairs:
            var._value, var._stale = value, fresh
    else:
        for var, value in pairs:
            var.set_value(value, True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def among(variables: Sequence[Any], some: Iterable[Any]) -> Mask:
    """Return by variable whether it is one of `some`."""
    known = set(map(id, some))
    return np.array([id(var) in known for var in variables], bool)


def _bounds(variables: Sequence[Any]) -> tuple[Vector, Vector, bool]:
    """Return the lower and upper bounds, and whether every Var is continuous."""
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
