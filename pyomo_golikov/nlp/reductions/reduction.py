"""The interface that every rewrite has."""

from __future__ import annotations

from typing import Protocol

from ..problem import Problem
from ..result import Result


class Reduction(Protocol):
    """A restatement of the problem that it was made for."""

    def apply(self) -> Problem:
        """Return the problem that is to be solved in place of the given one."""

    def invert(self, result: Result) -> Result:
        """Return a result of that problem as one of the given problem."""
