"""Puts the iterates of a run into the log and the history, in the user's units."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..minimiser.minimiser import Minimiser
from ..minimiser.subproblem import Iterate
from ..problem import Multipliers, OuterStep, Status, Stop
from ..vectors import largest
from ..verdict.feasibility import violations
from .monitor import EVERY_STEP, OUTER_STEPS, Line, Monitor


class Report:
    def __init__(self, monitor: Monitor, minimiser: Minimiser, inner_tol: float) -> None:
        self._monitor, self._minimiser = monitor, minimiser
        self.inner_tol = inner_tol
        self.note = ""  # for the next line of the log

    def record(self, p: Multipliers | None = None, **more: Any) -> None:
        """Put x_s into the history. `more` are the terms of section 4."""
        if self.keep(self._minimiser.it, p, **more):
            raise Stop(Status.CALLBACK)

    def keep(self, it: Iterate, p: Multipliers | None = None, **more: Any) -> bool:
        """Returns whether the user's callback wants to stop. `p` stands in for the subproblem's own."""
        monitor, form, penalty = (
            self._monitor,
            self._minimiser.form,
            self._minimiser.subproblem.penalty,
        )
        values = it.point.evaluation.values
        if monitor.wants_iterates:
            rows = (p or form.to_user(it.point, penalty.p, it.z)).rows
            rows = np.where(np.isposinf(form.problem.row_upper), -rows, rows)  # g = lower - body
            more.update(x=it.point.user_x.copy(), p=rows[1:])
        if monitor.level < EVERY_STEP:
            self.log(OUTER_STEPS)
        counts = len(monitor.history), monitor.steps, float(values[0])
        violation, tau = largest(violations(form.problem, values)), largest(penalty.tau)
        return monitor.record(OuterStep(*counts, violation, tau, self.inner_tol, **more))

    def log(self, level: int = EVERY_STEP) -> None:
        monitor, minimiser = self._monitor, self._minimiser
        if monitor.level < level:
            return
        form, point, residuals = minimiser.form, minimiser.it.point, minimiser.residuals
        elasticity = minimiser.subproblem.elasticity
        line = Line(
            len(monitor.history),
            monitor.steps,
            point.evaluation.values[0],
            largest(form.excess(point.g) / form.row_factor),
            max(residuals.stationarity, residuals.complementarity / residuals.scale),
            1 / elasticity if elasticity else largest(minimiser.subproblem.penalty.tau),
            minimiser.subproblem.mu,
            minimiser.last,
            bool(elasticity),
            self.note,
        )
        monitor.show(line)
        self.note = ""
