"""Levenberg and Marquardt's method, which a singular Jacobian does not stop."""

from __future__ import annotations

import numpy as np

from ...linalg.vectors import accumulate
from .blocks import BlockEnd, Blocks, Progress
from .linearisation import Linearisation
from .newton import by_newton
from .point import EquationPoint

STEPS = 100  # The search ends after so many steps.
CORRECTIONS = 4  # A step is corrected so often on the same matrix.
NEAR = 1e-7  # the error at which Newton's method takes over
FIRST_DAMPING = 100.0  # The damping starts at this multiple of the error.
DAMPING_FACTOR = 5.0  # It falls by this after a gain, and rises by it after a loss.
LARGEST_DAMPING = 1e8  # A block that needs so much is given up.
STRAIGHT = 30.0  # a variable in which no row is curved may move so much further


def by_least_squares(blocks: Blocks, now: EquationPoint) -> BlockEnd:
    (rows, columns), labels, functions = blocks.pattern, blocks.labels, blocks.problem.functions
    curved = functions.hessian_rows[functions.hessian_rows == functions.hessian_columns]
    freedom = np.where(np.isin(blocks.columns, curved), 1.0, STRAIGHT)
    damping, live = np.full(blocks.count, FIRST_DAMPING), np.ones(blocks.count, bool)
    for _ in range(STEPS):
        linear = Linearisation(blocks, now, live & (damping < LARGEST_DAMPING))
        x, reach, norms, rest = linear.x, linear.reach, linear.row_norms(), linear.residual
        error = blocks.norms(rest / norms)
        if not (live := linear.live & (error > NEAR)).any():
            break
        # Coleman and Li's scaling slows a variable that is pressed against a near bound.
        falls = accumulate(columns, linear.slopes * (rest / norms**2)[rows], blocks.n) > 0
        distance = np.where(falls, x - blocks.lower, blocks.upper - x)
        sizes = freedom * np.sqrt(reach * np.minimum(reach, distance))
        weights = np.where(live, np.sqrt(damping * error), 1.0)[labels]
        if not (inverse := linear.damped_inverse(sizes, norms, weights)):
            break
        best, least, gains = now, np.full(blocks.count, np.inf), live
        for _ in range(1 + CORRECTIONS):  # on the same matrix, they follow a curved valley
            step = -inverse(np.where(gains[labels], rest, 0.0))
            trial = blocks.at(now, blocks.moved(best.x[blocks.columns], step))
            rest = trial.residual[blocks.rows]
            left = blocks.norms(rest / norms)
            if not (gains := gains & (left < least)).any():
                break
            best, least = blocks.merged(best, trial, gains), np.where(gains, left, least)
        now = blocks.merged(now, best, least < error)
        blocks.report(Progress(blocks.n, now, shift=float(damping[live].max())))
        damping *= np.where(least < error, 1 / DAMPING_FACTOR, DAMPING_FACTOR)
    return by_newton(blocks, now)
