"""Pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998).

Each row is given a variable that lags behind what the row asks of it, as the content of a tank lags
behind its feed. Implicit Euler steps follow this start-up, and grow into Newton's. So a recycle or
a reactor settles at a stable state, where Newton's method may aim at a negative concentration.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...linalg.vectors import Mask, accumulate
from .blocks import GOAL, BlockEnd, Blocks, Progress
from .linearisation import Linearisation
from .newton import AT_REST, by_newton
from .point import EquationPoint

STEPS = 60
FIRST_LAG = 1.0  # The lag is 1 over the time step, and starts at this.
LAST_LAG = 1e-7  # At so small a lag a block has come to rest.
LONGEST_LAG = 1e3  # At so large a lag its time stands still, as it does on the way to a pole.
# A step is judged by its error over its length, which the lag is to keep at 1.
REJECTED = 10.0  # A step with so large an error is not taken.
SLOWER = 4.0  # The lag then rises by this factor.
LAG_FACTORS = 0.3, 2.0  # After any other step it changes within these factors.
WEAKEST = 1e-40  # In the matching, no slope counts as weaker than this.
COST_PER_DECADE = 20  # A slope that is ten times weaker costs so much more there.


def by_pseudo_time(blocks: Blocks, now: EquationPoint) -> BlockEnd:
    (rows, columns), labels = blocks.pattern, blocks.labels
    lag, live = np.full(blocks.count, FIRST_LAG), np.ones(blocks.count, bool)
    for _ in range(STEPS):
        is_moving = (lag > LAST_LAG) & (lag < LONGEST_LAG)
        linear = Linearisation(blocks, now, live & is_moving & ~blocks.hold(now, GOAL))
        live, slopes = linear.live, linear.slopes
        if not live.any():
            break
        if not (inverse := linear.inverse(slopes * (1 + lag[labels[rows]] * _pairs(linear)))):
            break
        step = -inverse(linear.residual)
        x = blocks.moved(linear.x, step)
        trial = blocks.at(now, x)
        foreseen = linear.residual + accumulate(rows, slopes * step[columns], blocks.n)
        surprise = np.where(live[labels], trial.residual[blocks.rows] - foreseen, 0.0)
        undefined = blocks.any(~np.isfinite(surprise))
        surprise[undefined[labels]] = 0.0
        sizes = np.maximum(np.maximum(np.abs(linear.x), np.abs(x)), linear.sizes)
        error = blocks.norms(inverse(surprise) / sizes) / blocks.norms(step / sizes)
        taken = live & ~undefined & (error < REJECTED)
        has_moved = np.abs(x - linear.x) > AT_REST * sizes  # Its bounds may hold a block still.
        live = live & blocks.any(has_moved)
        now = blocks.merged(now, trial, taken)
        blocks.report(Progress(blocks.n, now, shift=float(lag[linear.live].max())))
        lag *= np.where(taken, np.clip(error, *LAG_FACTORS), SLOWER)
    return by_newton(blocks, now)


def _pairs(linear: Linearisation) -> Mask:
    """Return by entry whether it is in the matching with the largest product of slopes.

    That matching is the same in any units.
    """
    (rows, columns), n = linear.blocks.pattern, linear.blocks.n
    strengths = np.abs(linear.slopes) * linear.sizes[columns] / linear.row_sizes[rows]
    # Whole numbers, because rounding can keep SciPy's matching from ever ending.
    costs = 1 + np.round(-COST_PER_DECADE * np.log10(np.clip(strengths, WEAKEST, 1.0)))
    graph = sp.csr_matrix((costs, (rows, columns)), (n, n))
    return sp.csgraph.min_weight_full_bipartite_matching(graph)[1][rows] == columns
