"""Puts the iterates of a run into the log and the history, in the user's units."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_golikov.linalg.vectors import largest
from pyomo_golikov.nlp.context import EVERY_STEP, OUTER_STEPS, Line, Monitor
from pyomo_golikov.nlp.problem import Multipliers, OuterStep, Status, Stop
from pyomo_golikov.nlp.verdict.feasibility import violations

from ..minimiser.minimiser import Minimiser
from ..minimiser.subproblem import Iterate
from .schedule import Schedule


class Report:
    def __init__(self, monitor: Monitor, minimiser: Minimiser, schedule: Schedule) -> None:
        self._monitor, self._minimiser, self._schedule = monitor, minimiser, schedule
        self.inner_tol = schedule.inner_tol(0)
        self._last_move = 0.0  # This is how far the last outer step that moved x has moved p.
        self.note = ""  # for the next line of the log

    def record(self, p: Multipliers | None = None, **more: Any) -> None:
        """Put x_s into the history. `more` are the terms of section 4."""
        move, rate = self._move(), self._rate()
        is_stopped = self.keep(self._minimiser.it, p, rate=rate, **more)
        self._last_move = move or self._last_move
        if is_stopped:
            raise Stop(Status.CALLBACK)

    def _move(self) -> float:
        """Return how far (6) would now move p on the equalities and the active inequalities."""
        minimiser = self._minimiser
        if not minimiser.steps or minimiser.subproblem.elasticity:
            return 0.0
        it = minimiser.it
        moves, is_active = it.slope - minimiser.subproblem.penalty.p, it.slope > -it.s
        is_active[: minimiser.form.equalities] = True
        return largest(moves * is_active)

    def _rate(self) -> float | None:
        """Return the observed rate of (6), which is the ratio of its last two moves."""
        move = self._move()
        return move / self._last_move if move and self._last_move else None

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
        violation, tau = largest(violations(form.problem, values)), self._schedule.tau.tau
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
            1 / elasticity if elasticity else self._schedule.tau.tau,
            minimiser.subproblem.mu,
            minimiser.last,
            bool(elasticity),
            self.note,
            self._rate(),
        )
        monitor.show(line)
        self.note = ""
