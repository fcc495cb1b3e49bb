"""What passes between the model and the method: a `Problem` one way, a `Solution` the other."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from pyomo_golikov.linalg.vectors import Indices, Mask, Vector

UNDETERMINED = 1e-3  # the relative error from which a value counts as barely determined
NO_MULTIPLIER = 1e20  # stands for a multiplier that would have to be infinite


class Evaluation(Protocol):
    """All rows at one point. Row 0 is the objective; an undefined row is NaN or infinite."""

    values: Vector

    def terms(self) -> Vector:
        """By row, the sum of the magnitudes of its terms, constants included."""

    def jacobian(self) -> Vector:
        """The entries at (`jacobian_rows`, `jacobian_columns`)."""

    def strict_jacobian(self) -> Vector:
        """The same, but NaN where a derivative does not exist and `jacobian` takes it as 0."""

    def hessian(self, weights: Vector) -> Vector:
        """The entries of the weighted sum of the rows' Hessians, lower triangle."""


class Functions(Protocol):
    """The objective and the constraint bodies, with fixed sparsity patterns."""

    jacobian_rows: Indices
    jacobian_columns: Indices
    hessian_rows: Indices
    hessian_columns: Indices
    nonlinear: Mask  # by row

    def at(self, x: Vector) -> Evaluation: ...


@dataclass(frozen=True)
class Squares:
    """A row as Σ weights * r², plus a constant and terms in the `linear` columns."""

    functions: Functions  # its rows are the residuals r
    columns: Indices  # of the problem, by those of the functions
    weights: Vector
    linear: Indices


@dataclass(frozen=True)
class Problem:
    """Minimise sense * row 0 with row_lower <= rows <= row_upper and lower <= x <= upper.

    Arrays by row include row 0, whose bounds are infinite. A sense of 0 ignores the objective.
    """

    functions: Functions
    sense: float
    start: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    # The user's scaling factors, NaN where none is given.
    row_factors: Vector | None = None
    column_factors: Vector | None = None
    limited_domain: bool = False  # some function, such as log, is not defined everywhere
    may_jump: bool = False  # some function, such as floor, may not be continuous
    # So many last rows and columns only keep the derivatives sparse. Such a row is 0 at any x.
    long_sums: int = 0
    squares: Callable[[int], Squares | None] | None = None  # of a row, if it is their sum
    convexity: Callable[[Vector], Mask] | None = None  # see `is_convex_on`

    def is_convex_on(self, sides: Vector) -> Mask:
        """By row, whether it is known to be convex where `sides` is 1, and concave where it is -1."""
        return self.convexity(sides) if self.convexity else (sides == 0) | ~self.functions.nonlinear

    @functools.cached_property
    def units(self) -> Vector:
        """By variable, the size that its scaling factor stands for."""
        return _units(self.column_factors, len(self.start))

    @property
    def row_units(self) -> Vector:
        return _units(self.row_factors, len(self.row_lower))

    def minimised_squares(self) -> Squares | None:
        """If the objective is their sum plus a constant, with the weights of minimisation."""
        is_curved = self.sense and self.functions.nonlinear[0]
        found = self.squares(0) if self.squares and is_curved else None
        if not found or (self.lower < self.upper)[found.linear].any():
            return None
        weights = self.sense * found.weights
        return (
            replace(found, weights=weights) if ((weights >= 0) & (weights < np.inf)).all() else None
        )

    def part(self, rows: Indices, columns: Indices, x: Vector) -> Problem:
        """To satisfy only these rows, from x, by moving only these variables."""
        lower, upper = x.copy(), x.copy()
        lower[columns], upper[columns] = self.lower[columns], self.upper[columns]
        row_lower, row_upper = np.full((2, len(self.row_lower)), [[-np.inf], [np.inf]])
        row_lower[rows], row_upper[rows] = self.row_lower[rows], self.row_upper[rows]
        return replace(
            self,
            sense=0.0,
            start=x,
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
        )


def _units(factors: Vector | None, count: int) -> Vector:
    return np.ones(count) if factors is None else 1 / np.where(factors > 0, factors, 1.0)


@dataclass(frozen=True)
class Multipliers:
    """Multipliers in the user's units, for minimisation: sense * grad f + J'rows = lower - upper."""

    rows: Vector  # positive where the upper side is active; entry 0 is 0
    lower: Vector  # >= 0
    upper: Vector  # >= 0

    @classmethod
    def zeros(cls, problem: Problem) -> Multipliers:
        return cls(np.zeros(len(problem.row_lower)), *np.zeros((2, len(problem.start))))


class Status(enum.Enum):
    """Why a run ended. The value is the phrase that reports it."""

    OPTIMAL = "Optimal solution found"
    ACCEPTABLE = "Optimal solution found, to acceptable_tol"
    INFEASIBLE = "Infeasible"
    UNBOUNDED = "Unbounded"
    STEP_LIMIT = "Stopped at the limit of Newton steps (max_iter)"
    OUTER_LIMIT = "Stopped at the limit of outer steps (max_outer_iter)"
    TIME_LIMIT = "Stopped at the time limit (time_limit)"
    CPU_LIMIT = "Stopped at the time limit (max_cpu_time)"
    STALLED = "Stalled: no step makes progress"
    CALLBACK = "Stopped by the callback"
    INTERRUPTED = "Interrupted"

    @property
    def is_limit(self) -> bool:
        return self.name.endswith("_LIMIT")

    @property
    def solved(self) -> bool:
        return self in (Status.OPTIMAL, Status.ACCEPTABLE)


class Stop(Exception):
    """Ends the run from wherever the reason shows."""

    def __init__(self, status: Status) -> None:
        self.status = status

    @staticmethod
    def status_of(ending: Stop | KeyboardInterrupt) -> Status:
        return ending.status if isinstance(ending, Stop) else Status.INTERRUPTED


@dataclass(frozen=True)
class OuterStep:
    """Outer step s: the minimiser x_s of H(x, p_s), in the model's own units and sense."""

    s: int
    newton_steps: int  # in all, so far
    objective: float
    violation: float
    tau: float  # An inequality may have a lower one while the barrier is strong.
    inner_tol: float  # e_s
    x: Vector | None = None  # by `results.golikov.variables`
    p: Vector | None = None  # by `results.golikov.constraints`, in the paper's signs
    level: float | None = None  # mu_s of section 4
    bound: float | None = None  # F_s of section 4
    morrison: float | None = None  # R_s of section 4
    rate: float | None = None  # It is |p_{s+1} - p_s| over |p_s - p_{s-1}| on the active rows.


@dataclass(frozen=True)
class Accuracy:
    """Estimated errors of a solution, each relative to the quantity's own size."""

    values: float  # the largest of `by_variable`
    objective: float
    by_variable: Vector


@dataclass
class Solution:
    """Where a run ended, in the user's units."""

    status: Status
    x: Vector
    values: Vector  # by row
    multipliers: Multipliers
    newton_steps: int = 0
    history: list[OuterStep] = field(default_factory=list)
    tau: float = 0.0  # The run ended with this τ, which a warm start keeps.
    bound: float | None = None  # on the optimal objective, from section 4
    proved: bool = False  # the infeasibility is not merely local
    by_intervals: bool = False  # that is how it was proved
    cut_off: bool = False  # it is that of a regular root beyond a limit, so the conflict is minimal
    dependent_rows: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    rows_without_duals: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    # The bounds keep these from holding, by less than `tol`.
    missed_rows: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    accuracy: Accuracy | None = None
    before_limit: Status | None = None  # how its attempt ended, if a limit cut a later one short
    at_x: Evaluation | None = None  # with its derivatives, for the checks that follow a run
    is_global: bool = False  # the model is convex
    is_fit: bool = False  # it was judged as a sum of squares
    is_final: bool = False  # it has failed for a reason that no other attempt can mend
    is_last: bool = False  # x is where the run ended, and not the best point that it saw
    is_start: bool = False  # x is the feasible start, since nothing better was found
    holds_as_written: bool = True  # False if it only meets the rows of a rewritten form
    notes: list[str] = field(default_factory=list)
