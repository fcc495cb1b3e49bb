"""An iterate in the user's units, for the log and the history."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..minimiser.linesearch import Step
from ..minimiser.minimiser import Minimiser
from ..minimiser.subproblem import Iterate, Subproblem
from ..problem import Multipliers, OuterStep
from ..vectors import largest
from ..verdict.feasibility import violations
from .monitor import Line, Monitor


def outer_step(
    monitor: Monitor,
    subproblem: Subproblem,
    it: Iterate,
    inner_tol: float,
    p: Multipliers | None,
    more: dict[str, Any],
) -> OuterStep:
    """`p` stands in for the subproblem's own multipliers, and `more` are further fields."""
    form, values = subproblem.form, it.point.evaluation.values
    if monitor.wants_iterates:
        rows = (p or form.to_user(it.point, subproblem.penalty.p, it.z)).rows
        rows = np.where(np.isposinf(form.problem.row_upper), -rows, rows)  # g = lower - body
        more = {**more, "x": it.point.user_x.copy(), "p": rows[1:]}
    violation, tau = largest(violations(form.problem, values)), largest(subproblem.penalty.tau)
    return OuterStep(
        len(monitor.history), monitor.steps, float(values[0]), violation, tau, inner_tol, **more
    )


def log_step(monitor: Monitor, minimiser: Minimiser, step: Step, note: str) -> None:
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
        step,
        bool(elasticity),
        note,
    )
    monitor.show(line)
