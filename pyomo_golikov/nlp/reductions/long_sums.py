"""Takes the helpers of long sums out of a result."""

from __future__ import annotations

from dataclasses import replace

from ..problem import Problem
from ..result import Result


class LongSums:
    """A problem comes with its long sums split off, since its whole Jacobian would be dense."""

    def __init__(self, given: Problem) -> None:
        self._given = given

    def apply(self) -> Problem:
        return self._given

    def invert(self, result: Result) -> Result:
        """Set their columns to 0, since those have only added up the steps."""
        return replace(result, x=self._given.own_point(result.x))
