"""All that the Pyomo wing uses of the solver."""

from __future__ import annotations

from ..nlp.context import Confirm, Context
from ..nlp.problem import Problem
from ..nlp.result import Result, Searched
from .prepared import Prepared, Solved
from .smooth import solve

__all__ = ["Prepared", "Solved", "search", "solve"]


def search(
    solver: Prepared,
    problem: Problem,
    context: Context,
    confirm: Confirm,
    is_complete: bool,
    first: Result | None,
) -> Searched:
    """Search for the best point. Each subproblem is a further solve by `solver`."""
    from .branch.search import Search  # A local solve never pays for this import.

    return Search(problem, context, solver, confirm, is_complete).run(first)
