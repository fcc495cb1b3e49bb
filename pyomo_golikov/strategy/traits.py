"""The traits of a problem that decide which attempts are worth making."""

from __future__ import annotations

from ..form.layout import Layout
from ..form.scaling import inside_bounds
from ..verdict.feasibility import holds
from .runner import NO_PUSH, Runner

SMALL_PROBLEM = 1000  # rows and columns
# Nearly square: this many degrees of freedom (at most a tenth of the variables), or this share.
FEW_FREEDOMS, NEARLY_SQUARE = 20, 0.02
# An initialised flowsheet has so many equalities or more, of which this share hold to this.
FLOWSHEET, INITIALISED, HELD = 30, 0.7, 1e-4


def is_small(layout: Layout) -> bool:
    return layout.n + layout.m <= SMALL_PROBLEM


def is_nearly_square(layout: Layout) -> bool:
    n = layout.n
    return abs(n - layout.equalities) <= max(min(FEW_FREEDOMS, n / 10), NEARLY_SQUARE * n)


def is_initialised(runner: Runner) -> bool:
    problem = runner.problem
    if runner.layout.equalities < FLOWSHEET or not is_nearly_square(runner.layout):
        return False
    held = holds(problem, runner.at(inside_bounds(problem, problem.start, NO_PUSH)), HELD)
    return bool(held[problem.row_lower == problem.row_upper].mean() >= INITIALISED)
