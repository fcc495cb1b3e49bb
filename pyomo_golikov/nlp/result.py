"""What a solve returns: a point with its status, and the evidence for that status."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..linalg.vectors import Indices, Vector
from .functions import Evaluation
from .problem import Multipliers
from .status import Status

UNDETERMINED = 1e-3  # From this relative error on, a value counts as barely determined.
NO_ROWS = np.zeros(0, np.intp)


@dataclass(frozen=True)
class OuterStep:
    """One entry of `results.golikov.history`, which is also what the option `callback` is given.

    Attributes
    ----------
    s
        The number of the outer step, from 0.
    newton_steps
        The Newton steps so far.
    objective, violation
        The objective and the largest violation of a constraint, in the model's own units and sense.
    tau
        The penalty τ. An inequality may have a lower one while the barrier is strong.
    inner_tol
        The tolerance to which this step has minimised H.
    rate
        How far the multipliers move in this step, divided by their last move, or None.
    x, p
        The values and the multipliers, or None unless `keep_iterates` is on. p has the paper's signs,
        so it is never negative on an inequality with one limit.
    level, bound, morrison
        For the level method, these are μ_s, F_s and R_s of the paper's section 4.
    """

    s: int
    newton_steps: int
    objective: float
    violation: float
    tau: float
    inner_tol: float
    x: Vector | None = None
    p: Vector | None = None
    level: float | None = None
    bound: float | None = None
    morrison: float | None = None
    rate: float | None = None


@dataclass(frozen=True)
class Accuracy:
    """Estimated errors of a solution, each relative to the quantity's own size."""

    values: float  # This is the largest of `by_variable`.
    objective: float
    by_variable: Vector


class Optimum(NamedTuple):
    """The evidence for a solution."""

    accuracy: Accuracy | None = None
    dependent_rows: Indices = NO_ROWS
    rows_without_duals: Indices = NO_ROWS
    missed_rows: Indices = NO_ROWS  # The bounds keep these from holding, by less than `tol`.
    is_fit: bool = False  # It was found as the minimum of a sum of squares.
    tau: float = 0.0  # The run ended with this τ, which a warm start keeps.
    at_x: Evaluation | None = None  # It holds the derivatives, which the probes use again.

    @property
    def is_regular(self) -> bool:
        """Whether the solution is isolated, and its multipliers exist and are unique."""
        is_isolated = self.accuracy is not None and self.accuracy.values < UNDETERMINED
        return is_isolated and not (len(self.dependent_rows) or len(self.rows_without_duals))


class Proof(enum.Enum):
    """How a conflict was shown to hold within all of the bounds."""

    TANGENTS = enum.auto()
    INTERVALS = enum.auto()


class Conflict(NamedTuple):
    """The evidence for infeasibility. The result's multipliers weight the rows that conflict."""

    proof: Proof | None = None  # Without one, the finding is local.
    is_minimal: bool = False  # No row can be left out, as when a regular root lies beyond a limit.


class Ray(NamedTuple):
    """The evidence for unboundedness is the result's own x, far along the way down."""

    direction: Vector | None = None  # If it is known, it leads down from any feasible point.


class Unfinished(NamedTuple):
    """What is known of a point that settles nothing."""

    point: Literal["best", "last", "start"] = "best"
    before_limit: Status | None = None  # Its own attempt ended so, and a limit ended a later one.
    is_final: bool = False  # No other attempt can mend the cause.
    holds_as_written: bool = True  # Otherwise it only meets the rows of a rewritten form.


Evidence = Optimum | Conflict | Ray | Unfinished
_KINDS: dict[Status, Any] = {
    Status.OPTIMAL: Optimum,
    Status.ACCEPTABLE: Optimum,
    Status.INFEASIBLE: Conflict,
    Status.UNBOUNDED: Ray,
}


@dataclass(frozen=True, eq=False)
class Result:
    """Where an attempt or a solve has ended, in the user's units. It is never changed."""

    status: Status
    x: Vector
    values: Vector  # They go by row.
    multipliers: Multipliers
    evidence: Evidence  # Its type follows from the status.
    notes: tuple[str, ...] = ()  # They are added to the message.
    bound: float | None = None  # Section 4 gives this bound on the optimal objective.
    is_steady: bool = False  # Its run has kept the equalities, so only inequalities can be missed.

    @classmethod
    def of(
        cls,
        status: Status,
        x: Vector,
        values: Vector,
        multipliers: Multipliers | None = None,
        **evidence: Any,
    ) -> Result:
        """Build a result with these fields in its evidence. The multipliers default to 0."""
        multipliers = multipliers or Multipliers(np.zeros(len(values)), *np.zeros((2, len(x))))
        return cls(status, x, values, multipliers, _KINDS.get(status, Unfinished)(**evidence))

    def with_status(self, status: Status, **evidence: Any) -> Result:
        """Return the same point with another status. The evidence is kept if it suits that."""
        kind = _KINDS.get(status, Unfinished)
        kept = self.evidence if isinstance(self.evidence, kind) else kind()
        return replace(self, status=status, evidence=kept._replace(**evidence))

    def with_evidence(self, **evidence: Any) -> Result:
        return self.with_status(self.status, **evidence)

    def noting(self, note: str) -> Result:
        return replace(self, notes=(*self.notes, note))

    @property
    def optimum(self) -> Optimum:
        """The evidence of a solution, which is empty for any other result."""
        return self.evidence if isinstance(self.evidence, Optimum) else Optimum()

    @property
    def unfinished(self) -> Unfinished:
        return self.evidence if isinstance(self.evidence, Unfinished) else Unfinished()

    @property
    def conflict(self) -> Conflict:
        return self.evidence if isinstance(self.evidence, Conflict) else Conflict()

    @property
    def settles(self) -> bool:
        """Whether no further attempt should follow."""
        return not self.status.is_failure or bool(self.conflict.proof) or self.unfinished.is_final


class WarmStart(NamedTuple):
    """The multipliers that a solve starts from, and the τ with which they were found."""

    multipliers: Multipliers
    tau: float = 0.0
    is_resumed: bool = True  # They are from the last solve of these rows, and not from the user.
    is_regular: bool = False  # Their solution was an isolated one, and they were unique there.


class Obstacle(NamedTuple):
    """The variables that may stand in the way of a proof."""

    loose: Indices  # These lie in nonlinear terms, and lack a bound.
    narrow: Indices  # The ranges of these were divided in vain, down to the point `x`.
    x: Vector


class Searched(NamedTuple):
    """What a search has come to."""

    found: list[Result]  # These points hold with whole integers. The best comes first.
    stop: Status | None  # This is what ended the search early, if anything did.
    relaxation: Result | None  # It is that of the whole problem.
    bound: float  # It is proved for the minimised objective, and infinite if no point exists.
    is_proved: bool  # The gap has closed, so the best point is the optimum, or there is none.
    is_convex: bool
    obstacle: Obstacle
    nodes: int
    history: list[OuterStep]  # It belongs to the solve that gave the best point.
