"""A start for a square or nearly square model: its equalities, solved block by block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..form.form import Form
from ..form.layout import Layout
from ..form.scaling import by_gradients, inside_bounds
from ..options import Options
from ..paper.phi import Choice
from ..problem import Indices, Problem, Status, Stop, Vector, largest
from ..structure import torn
from . import start
from .monitor import Monitor
from .run import Plan, Run

# A stage only has to come near its solution.
STEPS, TOL, BARRIER = 50, 1e-6, 1e-4
TEARINGS, NUDGE = 8, 0.1  # starts for a hard block: its own values, then these nudged by this share
HALVINGS = 6
TO_BOUND = 0.9  # of the way that a variable may go in one step


def by_blocks(
    problem: Problem,
    x: Vector,
    order: list[tuple[Indices, Indices]],
    choice: Choice,
    monitor: Monitor,
) -> Vector:
    """Solve each stage of `order` for its own variables, with the earlier ones held."""
    for rows, columns in order:
        x = _solve_stage(problem, rows, columns, x, choice, monitor)
    return x


def _solve_stage(
    problem: Problem, rows: Indices, columns: Indices, x: Vector, choice: Choice, monitor: Monitor
) -> Vector:
    found = _damped_newton(problem, rows, columns, x, monitor)
    if found is not None:
        return found
    # Default values are often singular (equal liquid and vapour) and far from consistent.
    sequence, random, nudged = torn(problem, rows, columns), np.random.default_rng(0), x
    consistent = []
    for _ in range(TEARINGS):
        for stage in sequence:
            found = _damped_newton(problem, *stage, nudged, monitor)
            nudged = nudged if found is None else found
        consistent.append(nudged)
        found = _damped_newton(problem, rows, columns, nudged, monitor)
        if found is not None:
            return found
        nudged = x.copy()
        nudged[columns] *= 1 + NUDGE * random.uniform(-1, 1, len(columns))
        nudged[columns] = inside_bounds(problem, nudged, BARRIER)[columns]
    return _by_multipliers(problem.part(rows, columns, consistent[0]), choice, monitor)


def _damped_newton(
    problem: Problem, rows: Indices, columns: Indices, x: Vector, monitor: Monitor
) -> Vector | None:
    """Newton's method on g = 0, where progress is the shrinking of the Newton step itself.

    That test (Deuflhard's natural monotonicity) does not depend on the units of the rows, which in
    a flowsheet range from mole fractions to enthalpies.
    """
    functions, target = problem.functions, problem.row_lower[rows]
    pattern, shape = (
        (functions.jacobian_rows, functions.jacobian_columns),
        (len(problem.row_lower), len(x)),
    )
    at_x = functions.at(x)
    for _ in range(STEPS):
        monitor.check_time()  # these are no steps on H, so max_iter does not count them
        try:
            factors = splu(
                sp.csr_array((at_x.jacobian(), pattern), shape)[rows][:, columns].tocsc()
            )
        except RuntimeError:  # singular
            return None
        step = -factors.solve(at_x.values[rows] - target)
        size = np.maximum(problem.units, np.abs(x))[columns]
        if largest(step / size) <= TOL:
            return x
        size = np.maximum(size, np.abs(x[columns] + step))
        # If no length passes, the shortest is taken all the same: it crosses a phase boundary,
        # where ever shorter steps would only creep up to it.
        for trial in _trials(problem, columns, x, step):
            at_trial = functions.at(trial)
            rest = np.linalg.norm(factors.solve(at_trial.values[rows] - target) / size)
            if rest < np.linalg.norm(step / size):
                break
        if not np.isfinite(rest):
            return None
        x, at_x = trial, at_trial
    return None


def _trials(problem: Problem, columns: Indices, x: Vector, step: Vector) -> Iterator[Vector]:
    room = [TO_BOUND * (side - x)[columns] for side in (problem.lower, problem.upper)]
    for halvings in range(HALVINGS):
        trial = x.copy()
        trial[columns] += np.clip(step / 2**halvings, *room)
        yield trial


def _by_multipliers(part: Problem, choice: Choice, monitor: Monitor) -> Vector:
    """The paper's method, which a singular block does not stop."""
    at_x = part.functions.at(part.start)
    form = Form(part, Layout(part), by_gradients(part, part.start, at_x))
    point = form.from_user(part.start, at_x)
    if not point.defined:
        return part.start
    options = Options(tol=TOL, mu_init=BARRIER, acceptable_iter=1, acceptable_tol=100 * TOL)
    first = start.cold(form, choice, options, point, None)
    solution, _ = Run(first, monitor, Plan(steps=STEPS, recorded=False)).solve()
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if solution.status in (Status.STEP_LIMIT, Status.TIME_LIMIT, Status.CPU_LIMIT):
        raise Stop(solution.status)
    return solution.x
