"""Looks for a better solution, where the one found may be a spurious root of the equalities."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator

from ..problem import Solution, Status, Stop
from ..verdict.roots import has_collapsed, has_lost_a_value, is_singular, supersedes
from .runner import Runner
from .traits import FEW_FREEDOMS, is_small

Attempt = Callable[[Runner], Iterator[Solution]]


def is_doubtful(runner: Runner, root: Solution) -> bool:
    lost = root.status.solved and has_lost_a_value(runner.problem, root)
    return lost or is_singular(root, runner.options.tol)


def or_a_better_root(runner: Runner, solution: Solution, *others: Attempt) -> Solution:
    """Equations that can only nearly be met may be on a branch that has no solution."""
    layout, problem, tol = runner.layout, runner.problem, runner.options.tol
    if layout.n > layout.equalities:
        return solution
    if solution.status is Status.ACCEPTABLE:
        return _or_first(solution, others[-1](runner), lambda found: found.status is Status.OPTIMAL)
    if not (is_small(layout) and is_doubtful(runner, solution)):
        return solution
    return _or_first(
        solution,
        (next(attempt(runner), solution) for attempt in others),
        lambda found: found.status is Status.OPTIMAL and supersedes(problem, found, solution, tol),
    )


def or_a_better_branch(runner: Runner, solution: Solution, other: Attempt) -> Solution:
    """Where a flow has vanished, solve the equalities with it held, and optimise from there."""
    problem, layout = runner.problem, runner.layout
    few = is_small(layout) and layout.n - layout.equalities <= FEW_FREEDOMS
    if not (few and len(solution.dependent_rows)):
        return solution
    if not has_collapsed(problem, solution, runner.at(problem.start).values[0]):
        return solution
    return _or_first(
        solution,
        itertools.islice(other(runner), 1),
        lambda found: (
            found.status.solved and problem.sense * (solution.values[0] - found.values[0]) > 0
        ),
    )


def _or_first(
    solution: Solution, others: Iterable[Solution], is_better: Callable[[Solution], bool]
) -> Solution:
    with contextlib.suppress(Stop):
        for found in others:
            if found.status is Status.INTERRUPTED or is_better(found):
                return found
    return solution
