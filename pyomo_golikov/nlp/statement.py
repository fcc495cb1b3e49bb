"""What the prepared solver asks of a model, apart from its problem. Only the expressions know it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from ..linalg.vectors import Indices, Vector
from .context import Context, Hooks, Watch
from .problem import Problem, Tick
from .reductions.reduction import Reduction
from .result import Result, WarmStart


class Statement(Protocol):
    """One form of a model under the options of one call: as it is written, or with its kinks lifted."""

    compiled: Any  # The solver only hands this back, with the result.
    p0: Vector | None  # It goes by row, with NaN where the default is wanted.

    def posed(self, problem: Problem) -> Problem:
        """Return the problem with the user's scaling factors, and with `halt_on_ampl_error`."""

    def hooks(self, context: Context) -> Hooks: ...

    def naming_failures(self) -> AbstractContextManager[None]:
        """Turn the failure of a user's function into an error in the model's names."""

    def kinks(self, problem: Problem) -> Kinks: ...

    def part(self, rows: Indices, whole: Problem) -> Part: ...


class Part(NamedTuple):
    """Some rows of a model, as a model of their own."""

    statement: Statement
    problem: Problem
    columns: Indices  # These are the places of its variables in the whole.
    rest: Vector  # These are the user's values of all variables of the whole.


class Kinks(Watch, Protocol):
    """The kinks and the complementarity conditions of a problem. It is false if there can be none."""

    conditions: int  # So many complementarity conditions are no rows of the problem as written.

    def __bool__(self) -> bool: ...

    @property
    def has_kinks(self) -> bool: ...

    def is_foregone(self) -> bool: ...

    def is_on_a_ridge(self, x: Vector) -> bool: ...

    def is_at_an_edge(self, x: Vector) -> bool: ...

    def lift(self, tick: Tick) -> Lifted: ...


class Lifted(Reduction, Protocol):
    """The reduction that lifts the kinks. It is applied anew for as long as `goes_on` says so."""

    statement: Statement
    kinks: int  # So many have been lifted.
    problem: Problem  # This is the problem of the present round.
    warm: WarmStart | None  # That round starts from these multipliers.

    def goes_on(self, result: Result) -> bool: ...
