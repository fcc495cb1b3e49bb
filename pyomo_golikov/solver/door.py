"""All that the Pyomo wing uses of the solver."""

from __future__ import annotations

from ..nlp.context import Confirm, Context
from ..nlp.problem import Problem
from ..nlp.result import Searched
from .prepared import Prepared, Solved
from .smooth import solve

__all__ = ["Prepared", "Solved", "search", "solve"]


def search(
    solver: Prepared, problem: Problem, context: Context, confirm: Confirm, may_be_convex: bool
) -> Searched:
    """Solve a problem with integers. Each of its subproblems is a further solve by `solver`."""
    from .branch.search import Search  # A continuous model never pays for this import.

    return Search(problem, context, solver, confirm, may_be_convex).run()
