"""Newton's method, damped by the natural monotonicity test.

A step is good if the next one, taken on the same matrix, would be shorter (Deuflhard, "Newton Methods
for Nonlinear Problems", 2004). That needs no sizes for the rows, which in a flowsheet range from mole
fractions to enthalpies. Those of the variables come from the iterates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linalg.vectors import Mask, Vector, accumulate, is_finite, largest, scatter
from .blocks import GOAL, BlockEnd, Blocks, Progress
from .linearisation import Inverse, Linearisation
from .point import EquationPoint

STEPS = 40  # Newton's method is given up after so many steps.
HALVINGS = 11  # A step may be halved so often.
NEARLY = 1e-6  # Where no step gains any more, this share of a row's size will do.
NEARLY_ZERO = 1e-8  # A value of this size then counts as 0.
CONTRACTING = 0.9  # After a whole step, the next must be shorter than this share of it.
STAGNANT = 0.99  # A damped step stagnates if the next is longer than this share of it.
PATIENCE = 8  # So many steps in a row may stagnate.
AT_REST = 1e-13  # a move, relative to the variable
ILL_CONDITIONED = 1e4  # A matrix whose inverse magnifies so much counts as singular.
RIDGE = 1e-6  # It is then damped by this.
SHORT = 0.2, 0.4  # On x^m and exp(x) a whole step contracts by 1/4 to 1/e, and falls short.
LONGER = 1.99  # Such a step is lengthened by this. A factor of 2 would carry x² = c to 0.
DOUBLINGS = 6  # It is lengthened at most so often.
BACK = 0.1  # share of the next step, from which a variable that turns back has gone too far


class _Trial(NamedTuple):
    point: EquationPoint
    lengths: Vector  # these three are by block
    contraction: Vector
    is_short: Mask  # the next step would go the same way


def newton_step(linear: Linearisation) -> tuple[Inverse, Vector] | None:
    """Return the step with the inverse that gave it. It is the shortest one if there are many."""
    inverse = linear.inverse()
    step = -inverse(linear.residual) if inverse else None
    if inverse and step is not None and is_finite(step) and not _is_wild(linear, inverse, step):
        return inverse, step
    damped = linear.damped_inverse(linear.reach, linear.row_norms(), RIDGE)
    return (damped, -damped(linear.residual)) if damped else None


def _is_wild(linear: Linearisation, inverse: Inverse, step: Vector) -> bool:
    """Return whether the step is huge because the matrix is nearly singular, and not because x is far off.

    In that case a small relative change in the slopes changes the step by far more.
    """
    if largest(step / linear.reach) < ILL_CONDITIONED:
        return False
    (rows, columns), n = linear.blocks.pattern, linear.blocks.n
    changes = accumulate(rows, np.abs(linear.slopes * step[columns]), n) * scatter(n)
    return largest(inverse(changes) / np.maximum(linear.reach, np.abs(step))) > ILL_CONDITIONED


def by_whole_steps(blocks: Blocks, now: EquationPoint, risks: int = 0) -> EquationPoint | None:
    """Return the root, if no more than `risks` steps fail to contract on the way."""
    found = _iterate(blocks, now, 0, 0.0, risks)
    return found.point if found.solved.all() else None


def by_newton(blocks: Blocks, now: EquationPoint, shortest: float = 0.0) -> BlockEnd:
    """Solve by Newton's method. A block of several rows is given up at a step below the `shortest`."""
    return _iterate(blocks, now, HALVINGS, shortest, STEPS)


def _iterate(
    blocks: Blocks, now: EquationPoint, halvings: int, shortest: float, risks: int
) -> BlockEnd:
    live, solved = np.ones(blocks.count, bool), np.zeros(blocks.count, bool)
    stagnant = np.zeros(blocks.count)
    for count in range(STEPS + 1):
        solved |= live & blocks.hold(now, GOAL)
        if not (live & ~solved).any() or risks < 0:
            break
        linear = Linearisation(blocks, now, live & ~solved)
        if not (found := newton_step(linear)):
            break
        inverse, step = found
        solved |= linear.live & blocks.hold(now, GOAL, blocks.vanishing(now, step))
        live = linear.live & ~solved
        if not live.any() or count == STEPS:
            break
        step *= live[blocks.labels]
        trial = _search(linear, now, inverse, step, live, halvings)
        new = blocks.merged(now, trial.point, trial.contraction < np.inf)
        blocks.report(Progress(blocks.n, new, float(trial.lengths[live].min())))
        risks -= not (trial.contraction[live] < CONTRACTING).all()
        stagnant = (stagnant + 1) * ~(trial.contraction < STAGNANT)
        moves = blocks.any(np.abs(new.x[blocks.columns] - linear.x) > AT_REST * linear.sizes)
        if (ended := live & ~(moves & (stagnant < PATIENCE))).any():
            solved |= ended & blocks.hold(now, NEARLY, blocks.vanishing(now, step, NEARLY_ZERO))
            new = blocks.merged(now, new, ~ended)
        now, live = new, live & ~ended & ~(blocks.are_coupled & (trial.lengths < shortest))
    return BlockEnd(now, solved)


def _search(
    linear: Linearisation,
    now: EquationPoint,
    inverse: Inverse,
    step: Vector,
    live: Mask,
    halvings: int,
) -> _Trial:
    blocks, x = linear.blocks, linear.x
    sizes = np.maximum(np.maximum(np.abs(x), np.abs(x + step)), linear.sizes)
    before = blocks.norms(step / sizes)

    def tried(lengths: Vector) -> _Trial:
        point = blocks.at(now, blocks.moved(x, lengths[blocks.labels] * step))
        residual = np.where(live[blocks.labels], linear.residual_at(point), 0.0)
        undefined = blocks.any(~np.isfinite(residual))
        residual[undefined[blocks.labels]] = 0.0
        rest = -inverse(residual) / sizes
        after = blocks.norms(rest)
        is_short = ~blocks.any((rest * step < 0) & (np.abs(rest) > BACK * after[blocks.labels]))
        return _Trial(point, lengths, np.where(undefined, np.inf, after / before), is_short)

    trial = tried(np.ones(blocks.count))
    longer = live & trial.is_short & (trial.contraction > SHORT[0]) & (trial.contraction < SHORT[1])
    # If no length passes, the shortest is taken all the same: it crosses a phase boundary, where
    # ever shorter steps would only creep up to it.
    for _ in range(halvings):
        if not (failed := live & ~(trial.contraction < 1)).any():
            break
        trial = tried(trial.lengths / (1 + failed))
    for _ in range(DOUBLINGS):
        if not longer.any():
            break
        further = tried(trial.lengths * np.where(longer, LONGER, 1.0))
        gains = further.is_short & (further.contraction < trial.contraction / 2)
        if not (longer & ~gains).any():
            trial = further
        elif (longer := longer & gains).any():
            trial = tried(np.where(longer, further.lengths, trial.lengths))
    return trial
