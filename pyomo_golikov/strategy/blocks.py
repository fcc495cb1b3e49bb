"""A start for a square or nearly square model: its equalities, solved block by block."""

from __future__ import annotations

import numpy as np

from ..form.scaling import inside_bounds
from ..problem import Problem
from ..structure import torn
from ..vectors import Indices, Mask, Vector
from .equations import Equations, Trial
from .monitor import Monitor

# A hard block is torn from so many starts, all but two of them nudged by this share.
STARTS, NUDGE = 7, 0.1
BY_LEAST_SQUARES = 1, 3  # the starts that also get the slower method
PUSH = 1e-4
PLAIN = 0.0, 1.0  # a default value that says nothing about a variable


def by_blocks(
    problem: Problem, x: Vector, order: list[tuple[Indices, Indices]], monitor: Monitor
) -> Vector:
    """Solve each stage of `order` for its own variables, with the earlier ones held."""
    now, solved = Trial.at(problem, x), np.zeros(len(x), bool)
    for rows, columns in order:
        stage = Equations(problem, rows, columns, monitor)
        found = stage.by_newton(now)
        now = found if found.solved else _hard(stage, now, solved)
        solved[columns] = now.solved
    return now.x


def _hard(stage: Equations, first: Trial, solved: Mask) -> Trial:
    """Default values are often singular (equal liquid and vapour) and far from consistent."""
    problem, columns, random = stage.problem, stage.columns, np.random.default_rng(0)

    def start(values: Vector) -> Trial:
        x = first.x.copy()
        x[columns] = inside_bounds(problem, values, PUSH)[columns]
        return Trial.at(problem, x)

    def nudged(x: Vector) -> Vector:
        return x * (1 + NUDGE * random.uniform(-1, 1, len(x)))

    like_peers = _like_peers(problem, first.x, columns, solved)
    if (like_peers != first.x).any() and (found := stage.by_newton(start(like_peers))).solved:
        return found
    is_state = ~np.isin(problem.start, PLAIN)
    explicit = _explicit(problem, start(nudged(first.x + NUDGE)), first)
    tearings = [
        [stage.part(*part) for part in torn(problem, stage.rows, columns, is_state, usable)]
        for usable in (np.ones_like(explicit), explicit)
    ]
    nearest = first
    for count in range(STARTS):
        guess = nudged((like_peers, first.x)[count % 2]) if count > 1 else like_peers
        now = start(guess)
        for part in tearings[count == 1]:
            now = found if (found := part.by_newton(now)).solved else now
        found = stage.by_newton(now)
        if not found.solved and count in BY_LEAST_SQUARES:
            nearest = stage.by_least_squares(now)
            found = stage.by_newton(nearest)
        if found.solved:
            return found
    return nearest


def _like_peers(problem: Problem, x: Vector, columns: Indices, solved: Mask) -> Vector:
    """Variables with the same default are of one kind, such as the temperatures.

    Each takes the median of those that are already solved, as an engineer starts from the feed.
    Those that share its bounds too are preferred.
    """
    x, marks = x.copy(), np.stack([problem.start, problem.lower, problem.upper], axis=1)
    telling = ~np.isin(problem.start, PLAIN)
    for count, usable in (1, telling), (3, telling | np.isfinite(problem.lower)):
        kinds = np.unique(marks[:, :count], axis=0, return_inverse=True)[1].ravel()
        for kind in np.intersect1d(kinds[columns], kinds[solved & usable]):
            x[columns[kinds[columns] == kind]] = np.median(x[solved & (kinds == kind)])
    return x


def _explicit(problem: Problem, one: Trial, other: Trial) -> Mask:
    """By entry of the Jacobian, whether its row is linear in its variable."""
    functions = problem.functions
    curved = functions.hessian_rows[functions.hessian_rows == functions.hessian_columns]
    return ~np.isin(functions.jacobian_columns, curved) | (
        one.at_x.jacobian() == other.at_x.jacobian()
    )
