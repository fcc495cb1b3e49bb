"""Puts the iterates of a run into the log and the history, in the user's units."""

from __future__ import annotations

from typing import Any

from ...linalg.vectors import largest
from ...nlp.context import EVERY_STEP, OUTER_STEPS, Context, Line
from ...nlp.problem import Multipliers
from ..minimiser.minimiser import Minimiser
from ..minimiser.subproblem import Iterate
from .parameters.schedule import Schedule


class Report:
    def __init__(self, context: Context, minimiser: Minimiser, schedule: Schedule) -> None:
        self._context, self._minimiser, self._schedule = context, minimiser, schedule
        self._inner_tol, self._note = schedule.inner_tol(0), ""
        self._last_move = 0.0  # This is how far the last outer step that moved x has moved p.

    def aim_at(self, inner_tol: float) -> None:
        self._inner_tol = inner_tol

    def remark(self, note: str) -> None:
        """Add a note to the next line of the log."""
        self._note = note

    def record(self, p: Multipliers | None = None, **more: Any) -> bool:
        """Put x_s into the history, and return whether the user's callback wants to stop."""
        is_stopped = self.keep(self._minimiser.it, p, rate=self._rate(), **more)
        self._last_move = self._move() or self._last_move
        return is_stopped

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
        """Record any iterate. `p` stands in for that of (4), and `more` are terms of section 4."""
        form, posed, point = self._minimiser.form, self._minimiser.subproblem.penalty.p, it.point
        if self._context.observer.level < EVERY_STEP:
            self.log(OUTER_STEPS)
        return self._context.record(
            form.problem,
            point.user_x,
            point.evaluation.values,
            lambda: (p or form.to_user(point, posed, it.z)).rows,
            tau=self._schedule.tau.tau,
            inner_tol=self._inner_tol,
            **more,
        )

    def log(self, level: int = EVERY_STEP) -> None:
        observer, minimiser = self._context.observer, self._minimiser
        if observer.level < level:
            return
        form, point, residuals = minimiser.form, minimiser.it.point, minimiser.residuals
        elasticity, step = minimiser.subproblem.elasticity, minimiser.last
        line = Line(
            point.evaluation.values[0],
            largest(form.excess(point.g) / form.row_factor),
            max(residuals.stationarity, residuals.complementarity / residuals.scale),
            1 / elasticity if elasticity else self._schedule.tau.tau,
            self._rate(),
            minimiser.subproblem.mu,
            *(step.shift, step.length, step.size, step.trials),
            bool(elasticity),
            self._note,
        )
        observer.show(line)
        self._note = ""
