"""The best point of a run so far, which is what a failure returns."""

from __future__ import annotations

import math

from ..minimiser.minimiser import Minimiser
from ..options import Options
from ..verdict.feasibility import holds


class Incumbent:
    """Of the feasible iterates the lowest, or else the least violated."""

    def __init__(self, minimiser: Minimiser, options: Options) -> None:
        self._minimiser, self._tol = minimiser, options.acceptable_tol
        self.it, self._rank = minimiser.it, (math.inf, math.inf)
        self.consider()

    def consider(self) -> None:
        it, violation = self._minimiser.it, self._minimiser.residuals.violation
        rank = (violation, 0.0) if violation > self._tol else (0.0, it.point.f)
        if rank <= self._rank:
            self.it, self._rank = it, rank

    @property
    def is_feasible(self) -> bool:
        """To rounding, and in the sizes that the rows have there."""
        return bool(holds(self._minimiser.form.problem, self.it.point.evaluation, 0.0).all())
