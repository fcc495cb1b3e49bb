"""What a solve reports beyond Pyomo's own results."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..model.explain.explanation import Explanation
from ..model.explain.readable import Readable, under
from ..nlp.result import OuterStep
from ..nlp.words import count, listing
from .found import Found


@dataclass(repr=False)
class Details(Readable):
    """This is `results.golikov`. It prints as a table, and it can be pickled.

    The new-style solver has it in `results.extra_info.golikov`. A pickle holds the names of the
    components in their place, and so does not take the model along.

    Attributes
    ----------
    explanation
        The `Explanation` of how the solve has ended.
    newton_steps
        The Newton steps of the whole solve.
    nodes
        The nodes of the search, those of HiGHS included. It is 0 after a local solve.
    history
        An `OuterStep` for each update of the multipliers. With integers, these are the updates of the
        solve that gave the best point.
    variables, constraints
        The free Vars and the active constraints, in the order of `x` and `p` in the history. They
        include the helpers that restate a disjunction, an ordered set or a table.
    convex
        Whether the model is known to be convex, apart from its integers.
    bound
        A value that the objective is proved not to beat, or None if nothing is proved.
    solutions
        A `Found` for each distinct solution, with the best first. The list is empty unless the model
        has integers, or `starts` or `prove` has made the solver search.
    value_error, objective_error
        The estimated relative errors of the worst Var and of the objective, or None without a solution.
    reused
        Whether the model did not have to be read again.
    warm
        Whether the solve began with known multipliers.
    """

    explanation: Explanation
    newton_steps: int = 0
    history: list[OuterStep] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    bound: float | None = None
    reused: bool = False
    warm: bool = False
    value_error: float | None = None
    objective_error: float | None = None
    convex: bool = False
    solutions: list[Found] = field(default_factory=list)
    nodes: int = 0

    def title(self) -> str:
        return "Solve by golikov"

    def rows(self) -> list[tuple[str, str]]:
        work = [count(self.newton_steps, "Newton step"), count(len(self.history), "outer step")]
        rows = [
            *under("Outcome", self.explanation.lines),
            ("Work", ", ".join(work + [count(self.nodes, "node")] * bool(self.nodes))),
            ("Start", ("warm" if self.warm else "cold") + ", with the model reused" * self.reused),
            ("Convex", "yes" if self.convex else "not known"),
        ]
        if self.bound is not None:
            rows.append(("Bound", f"{self.bound:.8g}"))
        if self.value_error is not None:
            errors = (
                f"{self.value_error:.0e} in the Vars, {self.objective_error:.0e} in the objective"
            )
            rows.append(("Errors", errors))
        if self.solutions:
            rows.append(("Solutions", listing([f"{one.objective:.8g}" for one in self.solutions])))
        return rows

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the components by their names, so that the result does not drag the model along."""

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
        rest += self.convex, self.solutions, self.nodes
        return Details, (explanation, self.newton_steps, self.history, *lists, *rest)
