"""The method: minimise H for the multipliers p_s, update them, and repeat."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

from pyomo_golikov.linalg.vectors import Vector

from .updates import Minimum, Update


def iterates(
    minimise: Callable[[Vector, int], Minimum], update: Update, p: Vector
) -> Iterator[Minimum]:
    """x_0, x_1, ... from p_0. Their limit points are Kuhn-Tucker points (2).

    `minimise(p, s)` solves (4) until |H_x| <= e_s, which is all that section 5 asks for.
    """
    for s in itertools.count():
        x_s = minimise(p, s)  # (4)
        yield x_s
        p = update(x_s)  # (6), (7), (8), or the Seidel process
