"""The traits of a problem that decide which attempts are worth making."""

from __future__ import annotations

from pyomo_golikov.methods.minimiser.layout import Layout

SMALL_PROBLEM = 1000  # rows and columns, up to which a further run costs under a second
# Nearly square: this many degrees of freedom (at most a tenth of the variables), or this share.
FEW_FREEDOMS, NEARLY_SQUARE = 20, 0.02


def is_small(layout: Layout) -> bool:
    return layout.n + layout.m <= SMALL_PROBLEM


def is_nearly_square(layout: Layout) -> bool:
    n = layout.n
    return abs(n - layout.equalities) <= max(min(FEW_FREEDOMS, n / 10), NEARLY_SQUARE * n)
