"""The Kuhn-Tucker point that a solved model holds, and the linear system of its active set."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..graph.propagation import Box
from ..linalg.factorisations import SINGULAR
from ..linalg.vectors import Indices, Vector, accumulate, largest, largest_at
from ..methods.minimiser.form import Form
from ..methods.minimiser.layout import Layout
from ..methods.multipliers.judging.dependence import null_combination
from ..model.choices.restate import restated_components
from ..model.helpers import owners
from ..nlp.errors import ModelError
from ..nlp.options import Options
from ..nlp.problem import Problem
from ..nlp.scales.scaling import by_gradients, unscaled
from ..nlp.verdict.check import check
from ..plugin.core import Core
from ..plugin.session.memory import Session

# A model solved elsewhere is solved again from its values, to find the multipliers. It counts as
# solved if that moves no value by more than this share.
POLISH = Options(mu_init=1e-7, bound_push=1e-8, max_iter=200, reuse=False)
SAME_POINT = 1e-3
# The barrier leaves slack * multiplier at about 1e-9. If neither is the small one, both are 0.
WEAK, WEAK_RATIO = 1e-3, 1e3
RIDGE = 1e-13
FLAT = 1e-9  # curvature below this share of the Hessian's largest entry counts as none


class SolvedModel:
    """Works in the user's units. Variables at active bounds are held, and inactive rows left out."""

    def __init__(self, model: Any, session: Session | None = None) -> None:
        """Find the active set. A `session` has a solution that the model need not hold."""
        session, problem = (session, session.problem) if session else current_session(model)
        for box in session.compiled.components.grey_boxes:
            raise ModelError(f"Sensitivities do not reach into the grey box '{box.block.name}'.")
        self.compiled, self.problem, self.result = session.compiled, problem, session.result
        layout = _layout(session, problem)
        self.form = form = Form(problem, layout, unscaled(problem))
        self.point = point = form.from_user(self.result.x)
        self.y, self.z = form.from_multipliers(self.result.multipliers)
        self.steepest = largest_at(layout.jacobian[0], point.jacobian, form.m)
        self.steepest[self.steepest == 0] = 1.0

        unit = max(
            largest(point.gradient),
            1 / by_gradients(problem, point.user_x, point.evaluation).rows[0],
        )
        self.active, self._weak_rows = _classify(
            self.y * self.steepest / unit, -point.g / self.steepest
        )
        self.active[: form.equalities], self._weak_rows[: form.equalities] = True, False
        # A row of held integers alone has no multiplier that could follow a change.
        has_columns = np.bincount(layout.jacobian[0], minlength=form.m) > 0
        self.active &= has_columns
        self._weak_rows &= has_columns
        width = np.minimum(1.0, (form.bounds.upper - form.bounds.lower)[form.bounds.column])
        self.active_bounds, self._weak_bounds = _classify(
            self.z / unit, form.bounds.distance(point.x) / width
        )
        self._keep_the_active()

    def release_the_weak(self) -> None:
        """Count as inactive what has a multiplier of 0, such as a bound that an equality touches."""
        self.active &= ~self._weak_rows
        self.active_bounds &= ~self._weak_bounds
        self._keep_the_active()

    def _keep_the_active(self) -> None:
        form, (rows, columns), (left, right) = (
            self.form,
            self.form.layout.jacobian,
            self.form.layout.hessian,
        )
        self.movable = np.ones(form.n, bool)
        self.movable[form.bounds.column[self.active_bounds]] = False
        self.hessian = form.hessian(self.point, self.y * self.active)  # the paper's L
        self._kept_hessian = self.hessian * self.movable[left] * self.movable[right]
        self._kept_jacobian = self.point.jacobian * self.active[rows] * self.movable[columns]

    def constraints(self, rows: Indices) -> list[Any]:
        return owners(self.compiled.rows[row] for row in np.unique(self.form.layout.source[rows]))

    def variables(self, columns: Indices) -> list[Any]:
        return owners(self.compiled.variables[k] for k in self.form.layout.columns[columns])

    def weakly_active(self) -> list[Any]:
        """Return Constraints, and Vars at a bound, that are active with a multiplier of 0."""
        return self.constraints(np.flatnonzero(self._weak_rows)) + self.variables(
            self.form.bounds.column[self._weak_bounds]
        )

    def dependent(self) -> list[Any]:
        form = self.form
        jacobian = self._kept_jacobian / self.steepest[form.layout.jacobian[0]]
        form.system.assemble(np.zeros(len(self.hessian)), jacobian)
        form.system.factor(np.ones(form.n), np.where(self.active, RIDGE, 1.0), any_inertia=True)
        normalised = self.point.jacobian / self.steepest[form.layout.jacobian[0]]
        return self.constraints(
            null_combination(form, normalised, RIDGE * self.active, self.movable)
        )

    def is_strict_minimum(self) -> bool:
        """Return whether L is positive definite on the directions that keep the active rows at 0."""
        margin = -FLAT * min(1.0, largest(self._kept_hessian))
        return self.factor(margin, RIDGE) == self.form.n

    def has_regular_hessian(self) -> bool:
        form = self.form
        form.system.assemble(self._kept_hessian, np.zeros(len(self._kept_jacobian)))
        return (
            form.system.factor(1.0 * ~self.movable, np.ones(form.m), any_inertia=True) != SINGULAR
        )

    def factor(self, shift: float = 0.0, ridge: float = 0.0) -> int:
        """Factor [L, g_x; g_x', 0] of the active set, on the solver's own symbolic analysis."""
        self.form.system.assemble(self._kept_hessian, self._kept_jacobian)
        upper = np.where(self.movable, shift, 1.0)
        lower = np.where(self.active, ridge * self.steepest**2, 1.0)
        return self.form.system.factor(upper, lower, any_inertia=True)

    def bend(self, dx: Vector) -> Vector:
        """Return L dx."""
        (left, right), n = self.form.layout.hessian, self.form.n
        below = self.hessian * (left != right)
        return accumulate(left, self.hessian * dx[right], n) + accumulate(
            right, below * dx[left], n
        )

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        step = self.form.system.solve(np.concatenate([top * self.movable, bottom * self.active]))
        return step[: self.form.n], step[self.form.n :]


def _classify(multiplier: Vector, slack: Vector) -> tuple[Any, Any]:
    """Return which are active, and which of those only weakly."""
    larger, smaller = np.maximum(multiplier, slack), np.minimum(multiplier, slack)
    weak = (larger < WEAK) & ((larger < WEAK_RATIO * smaller) | (larger < WEAK**2))
    return (multiplier > slack) | weak, weak


def current_session(model: Any) -> tuple[Session, Problem]:
    session = Session.of(model)
    conditions = list(map(id, session.compiled.components.complementarities)) if session else []
    if session and session.written.adopt(components := restated_components(model)):
        problem, solution = session.compiled.problem(), session.result
        if (integers := session.problem.integers) is not None and len(integers) == len(
            problem.start
        ):
            problem = problem.with_bounds(
                *Box(problem.lower, problem.upper).fixing(integers, problem.start)
            )
        patterns = problem.functions.jacobian_rows, session.problem.functions.jacobian_rows
        same = patterns[0] is patterns[1] and solution.status.solved  # The same Vars are free.
        same &= list(map(id, components.complementarities)) == conditions
        if same and np.array_equal(problem.start, solution.x) and _still_holds(problem, session):
            return session, problem
    session = Core().solve(model, POLISH).session
    assert session is not None
    own = session.variables[: session.compiled.own_columns]
    x, start = (
        session.result.x[: len(own)],
        np.nan_to_num(np.array([v.value for v in own], float)),
    )
    if (
        not session.result.status.solved
        or largest((x - start) / np.maximum(1, np.abs(x))) > SAME_POINT
    ):
        raise ModelError(f"The values in model '{model.name}' are not a solution. Solve it first.")
    return session, session.problem


def _still_holds(problem: Problem, session: Session) -> bool:
    solution = session.result
    with np.errstate(all="ignore"):
        return check(problem, solution.x, solution.multipliers, POLISH).status.solved


def _layout(session: Session, problem: Problem) -> Layout:
    layout = session.compiled.workspace.layout
    return layout if layout and layout.fits(problem) else Layout(problem)
