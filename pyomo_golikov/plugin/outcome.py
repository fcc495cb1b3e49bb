"""The result of a solve in the model's own terms, and how it is loaded into the model."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..linalg.vectors import Vector
from ..model.collector import no_garbage_collection
from ..model.explain.explanation import Explanation
from ..model.grey_box import GreyRow
from ..model.variables import write_values
from ..nlp.feasibility import holds
from ..nlp.options import Options
from ..nlp.result import OuterStep, Result
from ..nlp.status import Status
from .found import Found
from .session.memory import Session

VARIABLE_SUFFIXES = ("rc", "ipopt_zL_out", "ipopt_zU_out")


@dataclass
class Details:
    """What the solver has to say beyond Pyomo's results: `results.golikov`."""

    explanation: Explanation
    newton_steps: int = 0
    history: list[OuterStep] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)  # the order of x in the history
    constraints: list[Any] = field(default_factory=list)  # the order of p
    bound: float | None = None  # on the optimal objective, from the level method
    reused: bool = False  # the model was not walked again
    warm: bool = False  # the run began with known multipliers
    # Of a solution: the estimated errors, relative to the own size of each Var and of the objective.
    value_error: float | None = None
    objective_error: float | None = None
    convex: bool = False  # the model is known to be, so that an optimum is global
    solutions: list[Found] = field(
        default_factory=list
    )  # with `starts`: the distinct ones, best first

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result names its components, and so does not drag the model along."""

        def name(item: Any) -> str:
            return str(getattr(item, "name", item))

        old = self.explanation
        named: dict[str, Any] = {
            key: [(name(entry[0]), *entry[1:]) for entry in getattr(old, key)]
            for key in ("constraints", "bounds", "variables")
        }
        explanation = Explanation(old.cause, old.lines, proved=old.proved, **named)
        lists = [[name(item) for item in items] for items in (self.variables, self.constraints)]
        rest: tuple[Any, ...] = (
            self.bound,
            self.reused,
            self.warm,
            self.value_error,
            self.objective_error,
        )
        rest += self.convex, self.solutions
        return Details, (explanation, self.newton_steps, self.history, *lists, *rest)


class Outcome:
    """There is no `session`, and so no point, if the time ran out while the model was read."""

    def __init__(
        self, status: Status, details: Details, seconds: float, session: Session | None = None
    ) -> None:
        self.status, self.details, self.session = status, details, session
        self.seconds = seconds
        self.problem = session.problem if session else None
        self.result = session.result if session else None
        # A later solve of the same rows gives the compiled model other components.
        self._components = components = session.compiled.components if session else None
        self.objective = components.objective if components else None
        self.suffixes = components.imported() if components else {}
        self.fixed_variables = session.compiled.fixed_variables if session else []

    def with_result(self, solution: Result) -> Outcome:
        other = copy.copy(self)
        other.result = solution
        return other

    @property
    def message(self) -> str:
        return str(self.details.explanation)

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
        """The values, or a suffix. A dual is d(optimal objective)/d(bound) in the model's sense."""
        assert self.problem is not None and self.result is not None
        sense, multipliers = self.problem.sense or 1.0, self.result.multipliers
        count = len(self.details.constraints if name == "dual" else self.details.variables)
        return {
            "value": lambda x: x,
            "dual": lambda _: 0.0 - sense * multipliers.rows[1:],
            "rc": lambda _: sense * (multipliers.lower - multipliers.upper),
            "ipopt_zL_out": lambda _: sense * multipliers.lower,
            "ipopt_zU_out": lambda _: 0.0 - sense * multipliers.upper,
        }[name](self.result.x)[:count]

    def pairs(self, name: str) -> Iterator[tuple[Any, float]]:
        """(component, number). As with Ipopt, a bound that does not exist has no entry."""
        assert self.problem is not None
        items = self.details.constraints if name == "dual" else self.details.variables
        pairs = zip(items, self.column(name).tolist(), strict=True)
        if name.startswith("ipopt_"):
            side = self.problem.lower if name == "ipopt_zL_out" else self.problem.upper
            return itertools.compress(pairs, np.isfinite(side).tolist())
        return pairs

    def load(self) -> None:
        """Write the values and the import suffixes. As with Ipopt, every other Var goes stale."""
        if self.result is None:
            return
        with no_garbage_collection():
            write_values(self.details.variables, self.column("value"))
            self.load_suffixes()

    def load_suffixes(self, late: bool = False) -> None:
        """Fill those that a solve has results for. If `late`, some may have been declared since."""
        components = self._components
        if components is None:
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
