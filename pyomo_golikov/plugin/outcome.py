"""The result of a solve in the model's own terms, and how it is loaded into the model."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.kernel.constraint import IConstraint

from ..linalg.vectors import Vector, accumulate
from ..model.collector import no_garbage_collection
from ..model.helpers import AddedVar, owner_of, owners
from ..model.reading.components import Components
from ..model.reading.data import is_constant, number
from ..model.reading.grey_box import GreyRow
from ..model.reading.variables import write_values
from ..nlp.feasibility import holds
from ..nlp.options import Options
from ..nlp.result import Result
from ..nlp.status import Status
from .details import Details
from .found import Found
from .session.memory import Session

VARIABLE_SUFFIXES = ("rc", "ipopt_zL_out", "ipopt_zU_out")


class Outcome:
    """There is no `session`, and so no point, if the time ran out while the model was read."""

    def __init__(
        self,
        status: Status,
        details: Details,
        seconds: float,
        session: Session | None = None,
        components: Components | None = None,
    ) -> None:
        self.status, self.details, self.session = status, details, session
        self.seconds = seconds
        self.problem = session.problem if session else None
        self.result = session.result if session else None
        # A later solve of the same rows gives the compiled model other components.
        self._components = components = session.compiled.components if session else components
        self.objective = owner_of(components.objective) if components else None
        self.suffixes = components.imported() if components else {}
        self.fixed_variables = session.compiled.fixed_variables if session else []
        # These are the user's own, without those that only restate a choice.
        self.variables, self.constraints = details.variables, details.constraints
        if components and components.is_restated:
            self.variables = [var for var in self.variables if not isinstance(var, AddedVar)]
            self.fixed_variables = [v for v in self.fixed_variables if not isinstance(v, AddedVar)]
            self.constraints = [row for row in owners(self.constraints) if _takes_a_dual(row)]

    def list_solutions(self, solutions: Iterable[tuple[Result, int]]) -> None:
        """Put these results into the details, each with the number of starts that reached it."""
        for result, count in solutions:
            other, x = copy.copy(self), result.x[: len(self.details.variables)]
            other.result = result
            self.details.solutions.append(Found(float(result.values[0]), count, x, other.load))

    @property
    def counts(self) -> dict[str, int]:
        """The sizes of the model, by their names in Pyomo's results."""
        counts = {
            "number_of_variables": len(self.variables),
            "number_of_constraints": len(self.constraints),
            "number_of_objectives": int(self.objective is not None),
        }
        if self.problem and self.problem.integers is not None:
            counts["number_of_integer_variables"] = sum(var.is_integer() for var in self.variables)
        return counts

    @property
    def message(self) -> str:
        return str(self.details.explanation)

    @property
    def has_answer(self) -> bool:
        """Whether the point is a solution, or the best feasible one of a search that was cut short."""
        return self.status.solved or bool(
            self.details.solutions and self.status is not Status.UNBOUNDED
        )

    @property
    def objective_value(self) -> float | None:
        if self.result is None or self.objective is None:
            return None
        return float(self.result.values[0])

    def is_feasible(self, options: Options) -> bool:
        if self.problem is None or self.result is None or self.status is Status.INFEASIBLE:
            return False
        if self.status.solved:
            return True
        with np.errstate(all="ignore"):
            at_x = self.problem.functions.at(self.result.x)
            return self.result.unfinished.holds_as_written and bool(
                holds(self.problem, at_x, options.tol).all()
            )

    def column(self, name: str) -> Vector:
        """Return the values, or a suffix. A dual is d(optimal objective)/d(bound) in the model's sense."""
        assert self.problem is not None and self.result is not None
        sense, multipliers = self.problem.sense or 1.0, self.result.multipliers
        values = {
            "value": lambda x: x,
            "dual": lambda _: 0.0 - sense * multipliers.rows[1:],
            "rc": lambda _: sense * (multipliers.lower - multipliers.upper),
            "ipopt_zL_out": lambda _: sense * multipliers.lower,
            "ipopt_zU_out": lambda _: 0.0 - sense * multipliers.upper,
        }[name](self.result.x)
        return self._of_the_user(values, name == "dual")

    def _of_the_user(self, values: Vector, by_row: bool) -> Vector:
        """Return the entries of the user's own components. A restated constraint gets its rows' sum."""
        items = self.details.constraints if by_row else self.details.variables
        own = self.constraints if by_row else self.variables
        if own is items:
            return values[: len(items)]
        place = {id(item): k for k, item in enumerate(own)}
        places = [place.get(id(owner_of(item) if by_row else item), len(own)) for item in items]
        return accumulate(np.array(places, np.intp), values[: len(items)], len(own) + 1)[:-1]

    def pairs(self, name: str) -> Iterator[tuple[Any, float]]:
        """Yield each component with its number. As with Ipopt, a bound that does not exist has no entry."""
        assert self.problem is not None
        values = self.column(name).tolist()
        if name == "value" and self.problem.integers is not None:
            are_whole = self._of_the_user(self.problem.integers.astype(float), False).tolist()
            values = [
                int(x) if is_whole else x for x, is_whole in zip(values, are_whole, strict=True)
            ]
        pairs = zip(self.constraints if name == "dual" else self.variables, values, strict=True)
        if name.startswith("ipopt_"):
            side = self.problem.lower if name == "ipopt_zL_out" else self.problem.upper
            return itertools.compress(
                pairs, self._of_the_user(np.isfinite(side) * 1.0, False).tolist()
            )
        return pairs

    def truths(self) -> list[tuple[Any, bool]]:
        """Return the free BooleanVars whose binaries are whole, each with its value."""
        if self.result is None or not (self._components and self._components.binaries):
            return []
        solved = dict(zip(map(id, self.details.variables), self.result.x.tolist(), strict=False))
        values = (
            (boolean, number(binary) if is_constant(binary) else solved.get(id(binary)))
            for boolean, binary in self._components.binaries
        )
        return [(boolean, bool(value)) for boolean, value in values if value in (0, 1)]

    def load(self) -> None:
        """Write the values and the import suffixes. As with Ipopt, every other Var goes stale."""
        if self.result is None or self._components is None:
            return
        with no_garbage_collection():
            write_values(self.variables, self.pairs("value"))
            self.load_suffixes()
        for boolean, value in self.truths():
            boolean.set_value(value)

    def load_suffixes(self, late: bool = False) -> None:
        """Fill those that a solve has results for. If `late`, some may have been declared since."""
        components = self._components
        if components is None or self.result is None:
            return
        for name, suffix in components.imported(late).items():
            if name != "dual" and name not in VARIABLE_SUFFIXES:
                continue
            if components.is_outermost(suffix):
                suffix.clear()  # as Pyomo does; a sub-block keeps what else it holds
            for item, value in self.pairs(name):
                if item.__class__ is GreyRow:  # as with CyIpopt: by block, then by name
                    suffix.setdefault(item.block, {})[item.name] = value
                else:
                    suffix[item] = value


def _takes_a_dual(row: Any) -> bool:
    return isinstance(row, (ConstraintData, IConstraint, GreyRow))
