"""The part of a problem that one choice leaves: the rows that must hold, and the variables in them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..graph.propagation import Box, padded
from ..linalg.vectors import Indices, Vector, clipped
from ..nlp.problem import Multipliers, Problem
from ..nlp.result import Result, WarmStart
from ..nlp.statement import Statement


class Chosen:
    """A reduction. The evidence of a result stays in the rows and columns of the part."""

    def __init__(self, statement: Statement, given: Problem) -> None:
        self._given, self.statement, self._part = given, statement, None
        if given.conditions:
            self._rows = np.flatnonzero(given.conditions.rows_in(Box(given.lower, given.upper)))
            self.statement, self._part, self._columns, self._rest = statement.part(
                self._rows, given
            )

    def apply(self) -> Problem:
        given, part = self._given, self._part
        if not part:
            return given
        assert given.integers is not None
        n, m, rows, columns = len(part.start), len(part.row_lower), self._rows, self._columns
        return replace(
            part.with_bounds(*Box(given.lower[columns], given.upper[columns]).padded(n)),
            sense=given.sense,
            start=padded(given.start[columns], n, 0.0),
            row_lower=padded(given.row_lower[rows], m, 0.0),
            row_upper=padded(given.row_upper[rows], m, 0.0),
            integers=padded(given.integers[columns], n, False),
        )

    def forward(self, warm: WarmStart | None) -> WarmStart | None:
        return warm and warm._replace(multipliers=self._of_the_part(warm.multipliers))

    def restricted(self, result: Result) -> Result:
        """Return a result of the given problem as one of the part."""
        if not (part := self._part):
            return result
        x = padded(result.x[self._columns], len(part.start), 0.0)
        values = padded(result.values[self._rows], len(part.row_lower), 0.0)
        return replace(
            result, x=x, values=values, multipliers=self._of_the_part(result.multipliers)
        )

    def _of_the_part(self, given: Multipliers) -> Multipliers:
        if not (part := self._part):
            return given
        sides = (
            padded(side[self._columns], len(part.start), 0.0) for side in (given.lower, given.upper)
        )
        return Multipliers(padded(given.rows[self._rows], len(part.row_lower), 0.0), *sides)

    def invert(self, result: Result) -> Result:
        """Give the other rows no multiplier, and the other variables the values that the user has set."""
        given, own = self._given, result.multipliers
        if not self._part:
            return result
        zeros, rows, columns = Multipliers.zeros(given), self._rows, self._columns
        return replace(
            result,
            x=_put(clipped(self._rest, given.lower, given.upper), columns, result.x),
            values=_put(zeros.rows.copy(), rows, result.values),
            multipliers=Multipliers(
                _put(zeros.rows, rows, own.rows),
                _put(zeros.lower, columns, own.lower),
                _put(zeros.upper, columns, own.upper),
            ),
        )


def _put(whole: Vector, places: Indices, part: Vector) -> Vector:
    whole[places] = part[: len(places)]
    return whole
