"""A nonlinear programme as the numerical wing sees it: functions of a vector, and their limits."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..linalg.vectors import Indices, Mask, Vector
from .functions import Functions
from .search.conditions import Conditions

if TYPE_CHECKING:
    from .search.terms import Terms

Tick = Callable[[], None]  # Long work calls this now and then. It raises `Stop` if the time is up.

NO_MULTIPLIER = 1e20  # This stands for a multiplier that would have to be infinite.


@dataclass(frozen=True)
class Squares:
    """A row as Σ weights * r², plus a constant and terms in the `linear` columns."""

    functions: Functions  # its rows are the residuals r
    columns: Indices  # of the problem, by those of the functions
    weights: Vector
    linear: Indices


class Structure(Protocol):
    """What the graph of the rows says about them. It holds a copy of the model's data."""

    def convex_rows(self, sides: Vector, lower: Vector, upper: Vector) -> Mask: ...

    def cones(self, problem: Problem, rows: Indices) -> Mask: ...

    def refutes(
        self, rows: Indices, limits: tuple[Vector, Vector], lower: Vector, upper: Vector
    ) -> bool: ...

    def squares(self, row: int, fewest: int, tick: Tick) -> Squares | None: ...

    def terms(self, problem: Problem, kept_whole: Mask, factored: bool) -> Terms: ...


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
    limited_domain: bool = False  # Some function, such as log, is not defined everywhere.
    may_jump: bool = False  # Some function, such as floor, may not be continuous.
    # So many last rows and columns only keep the derivatives sparse. Such a row is 0 at any x.
    long_sums: int = 0
    structure: Structure | None = None
    # The objective is this multiple of a row, apart from linear terms that cannot vary.
    objective_row: tuple[int, float] = 0, 1.0
    # These variables must be whole. Only the search heeds that, and any other solve relaxes them.
    integers: Mask | None = None
    never_relaxed: Mask | None = None  # The model has no value unless these integers are whole.
    # Some rows only hold under these. Only the search heeds that, and solves the `Chosen` part.
    conditions: Conditions | None = None

    def with_bounds(self, lower: Vector, upper: Vector) -> Problem:
        """Return this problem within other bounds, which costs no new analysis of its structure.

        What is convex then follows the new bounds, and an integer that they hold counts as data.
        """
        within = getattr(self.functions, "within", None)
        functions = within(lower, upper) if within else self.functions
        return replace(self, functions=functions, lower=lower, upper=upper)

    def sides(self) -> Vector:
        """Return by row 1 if it is pressed down, -1 if it is pressed up, and 0 for both or neither."""
        sides = 1.0 * np.isfinite(self.row_upper) - np.isfinite(self.row_lower)
        sides[0] = self.sense
        return sides

    def is_convex_on(self, sides: Vector) -> Mask:
        """Return by row whether it is convex where `sides` is 1, and concave where it is -1."""
        if self.structure is None:
            return (sides == 0) | ~self.functions.nonlinear
        (row, weight), own = self.objective_row, sides.copy()
        own[0], own[row] = 0.0, sides[0] * np.sign(weight)
        known = self.structure.convex_rows(own, self.lower, self.upper)
        known[row], known[0] = True, known[row]
        return known

    @property
    def limits(self) -> tuple[Vector, Vector]:
        """The lower and the upper limits of the rows that belong to no long sum."""
        return self.row_lower[: self.own_rows], self.row_upper[: self.own_rows]

    @property
    def own_rows(self) -> int:
        """The number of rows that belong to no long sum."""
        return len(self.row_lower) - self.long_sums

    @property
    def own_columns(self) -> int:
        """The number of columns that belong to no long sum."""
        return len(self.start) - self.long_sums

    def own_point(self, x: Vector) -> Vector:
        """Return x without the helpers of any rewritten form, and with 0 for each long sum."""
        own = self.own_columns
        return x if len(x) == own else np.concatenate([x[:own], np.zeros(self.long_sums)])

    @functools.cached_property
    def units(self) -> Vector:
        """By variable, the size that its scaling factor stands for."""
        return _units(self.column_factors, len(self.start))

    @property
    def row_units(self) -> Vector:
        return _units(self.row_factors, len(self.row_lower))

    def minimised_squares(self, fewest: int = 1, tick: Tick = lambda: None) -> Squares | None:
        """Return the squares whose sum is minimised, if the objective is that plus a constant."""
        is_curved = self.sense and self.functions.nonlinear[0]
        row, weight = self.objective_row
        found = self.structure.squares(row, fewest, tick) if self.structure and is_curved else None
        if not found or (self.lower < self.upper)[found.linear].any():
            return None
        weights = self.sense * weight * found.weights
        return (
            replace(found, weights=weights) if ((weights >= 0) & (weights < np.inf)).all() else None
        )

    def part(self, rows: Indices, columns: Indices, x: Vector) -> Problem:
        """Return the problem of meeting only these rows, from x, by moving only these variables."""
        lower, upper = x.copy(), x.copy()
        lower[columns], upper[columns] = self.lower[columns], self.upper[columns]
        row_lower, row_upper = np.full((2, len(self.row_lower)), [[-np.inf], [np.inf]])
        row_lower[rows], row_upper[rows] = self.row_lower[rows], self.row_upper[rows]
        held = self.with_bounds(lower, upper)
        return replace(held, sense=0.0, start=x, row_lower=row_lower, row_upper=row_upper)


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
