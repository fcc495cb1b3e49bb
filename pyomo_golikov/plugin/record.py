"""Keeps a loaded solution in `model.solutions`, for `store_to` and `pyomo solve`."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions

from .outcome import Outcome


class _Record(ModelSolution):
    """Few callers read the entries, and making them would be a sixth of a re-solve, so they wait."""

    def __init__(self, outcome: Outcome, status: Any, suffixes: Iterable[str]) -> None:
        names = ["value", *suffixes]
        self.__dict__.update(
            _metadata={"status": status, "message": outcome.message, "gap": None},
            _columns={name: outcome.column(name) for name in names},
            _variables=outcome.variables,
            _constraints=outcome.constraints,
            _known=[(var, var.value) for var in outcome.fixed_variables] + outcome.truths(),
            _objectives=[outcome.objective] if hasattr(outcome.objective, "ctype") else [],
        )

    @functools.cached_property
    def _entry(self) -> dict[str, dict[int, tuple[Any, dict[str, float]]]]:
        columns = {name: column.tolist() for name, column in self._columns.items()}
        duals, columns["Value"] = columns.pop("dual", []), columns.pop("value")
        variables = {id(var): (var, {"Value": value}) for var, value in self._known}
        for k, var in enumerate(self._variables):
            variables[id(var)] = var, {name: column[k] for name, column in columns.items()}
        rows = (
            pair
            for pair in zip(self._constraints, duals, strict=False)
            if hasattr(pair[0], "ctype")
        )
        return {
            "problem": {},
            "objective": {id(objective): (objective, {}) for objective in self._objectives},
            "variable": variables,
            "constraint": {id(row): (row, {"Dual": dual}) for row, dual in rows},
        }

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Give a clone or a pickle Pyomo's own class, so that it does not need this package."""
        return ModelSolution, (), self.__getstate__()


def remember(model: Any, outcome: Outcome, status: Any, suffixes: Iterable[str]) -> None:
    solutions = getattr(model, "solutions", None)
    if outcome.result is not None and isinstance(solutions, ModelSolutions):
        solutions.clear(clear_symbol_maps=False)
        solutions.solutions.append(_Record(outcome, status, suffixes))
        solutions.index = 0
