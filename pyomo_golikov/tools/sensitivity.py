"""How the solution moves with mutable Params and fixed Vars: the implicit function theorem on (2)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from ..linalg.vectors import Vector, accumulate
from ..model.explain.readable import Readable, under
from ..model.reading.data import number
from ..nlp.errors import ModelError, SensitivityError
from ..nlp.words import MOST_NAMED, count, listing
from .names import members, require_parameter
from .parametric import parametric
from .solved import SolvedModel


@dataclass
class _Response:
    """The derivatives with respect to one parameter, by row and column of the method's form."""

    x: Vector  # by variable of the problem
    y: Vector
    g: Vector
    z: Vector
    distance: Vector
    objective: float


@dataclass(repr=False)
class Estimate(Readable):
    """What `Sensitivity.estimate` returns. It prints as a table.

    Attributes
    ----------
    values, duals
        The estimates by Var and by constraint.
    objective
        The estimate of the objective.
    active_set_changes
        Pairs of a constraint or Var and "becomes active" or "becomes inactive". The estimate cannot be
        trusted unless this list is empty.
    """

    values: ComponentMap
    duals: ComponentMap
    objective: float
    active_set_changes: list[tuple[Any, str]]

    def title(self) -> str:
        return "First-order estimate"

    def rows(self) -> list[tuple[str, str]]:
        changes = [f"{item.name} {word}" for item, word in self.active_set_changes]
        return [
            ("Objective", f"{self.objective:.6g}"),
            ("Values", _numbers(list(self.values.items()))),
            ("Duals", _numbers(list(self.duals.items()))),
            (
                "Trust",
                f"none, since {listing(changes)}" if changes else "the same limits stay active",
            ),
        ]


def _numbers(pairs: list[tuple[Any, float]]) -> str:
    """Return the first few components by name, each with its number."""
    named = [f"{item.name} {value:.6g}" for item, value in pairs[:MOST_NAMED]]
    return listing(named + pairs[MOST_NAMED:]) or "none"


class Sensitivity(Readable):
    """What `sensitivity` returns. It prints the largest derivatives for each parameter.

    Later edits and solves of the model do not change it.

    Attributes
    ----------
    derivative
        `derivative(of, wrt)`, or `[of, wrt]`, gives the derivative of a Var, of the Objective or of a
        constraint's dual with respect to one parameter.
    estimate
        `estimate([(parameter, value), ...])` gives an `Estimate` of the solution for new values.
    inverse_reduced_hessian
        `inverse_reduced_hessian(variables)` gives that matrix for these Vars, in their order.
    """

    def __init__(self, solved: SolvedModel, parameters: list[Any]) -> None:
        self._solved, self._sense = solved, solved.problem.sense or 1.0
        compiled = solved.compiled
        self._variables = compiled.variables[: compiled.own_columns]
        self._constraints = compiled.rows[1 : compiled.own_rows]
        self._column = {id(var): k for k, var in enumerate(self._variables)}
        self._row = {id(row): k for k, row in enumerate(self._constraints)}
        self._values = ComponentMap((item, number(item)) for item in parameters)
        self._responses = ComponentMap(zip(parameters, _responses(solved, parameters), strict=True))

    def title(self) -> str:
        return "Derivatives of the solution"

    def rows(self) -> list[tuple[str, str]]:
        rows = []
        for parameter, response in itertools.islice(self._responses.items(), MOST_NAMED):
            pairs = zip(self._variables, response.x.tolist(), strict=False)
            largest_first = sorted(pairs, key=lambda pair: -abs(pair[1]))
            texts = [f"objective {response.objective:.6g}", _numbers(largest_first)]
            rows += under(f"by {parameter.name}", texts)
        more = len(self._responses) - MOST_NAMED
        return rows + [("and", count(more, "more parameter"))] * (more > 0)

    def derivative(self, of: Any, wrt: Any) -> float:
        """Return d(of)/d(wrt), where `of` is a Var, the Objective, or a Constraint for its dual."""
        response = self._response(wrt)
        if id(of) in self._column:
            return float(response.x[self._column[id(of)]])
        if id(of) in self._row:
            return float(self._duals(response.y)[self._row[id(of)]])
        if of is self._solved.compiled.rows[0]:
            return response.objective
        if getattr(of, "is_variable_type", bool)() and not of.is_indexed():
            return float(of is wrt)  # it is fixed, or nothing uses it
        raise ModelError(
            f"'{getattr(of, 'name', of)}' is no single Var, active Constraint or Objective."
        )

    def __getitem__(self, pair: tuple[Any, Any]) -> float:
        return self.derivative(*pair)

    def estimate(self, new_values: Any) -> Estimate:
        """Estimate the solution for a ComponentMap or pairs (parameter, value). The model stays as it is."""
        solved, form = self._solved, self._solved.form
        x, y, z, g = (
            solved.result.x.copy(),
            solved.y.copy(),
            solved.z.copy(),
            solved.point.g.copy(),
        )
        distance, objective = form.bounds.distance(solved.point.x), float(solved.result.values[0])
        for parameter, value in new_values.items() if hasattr(new_values, "items") else new_values:
            response, change = self._response(parameter), value - self._values[parameter]
            if not np.isfinite(change):
                raise ModelError(f"The new value of '{parameter.name}' is {value}.")
            for total, name in ((x, "x"), (y, "y"), (z, "z"), (g, "g"), (distance, "distance")):
                total += change * getattr(response, name)
            objective += change * response.objective
        inequality = np.arange(form.m) >= form.equalities
        changes = []
        for word, rows, bounds in (
            ("becomes active", ~solved.active & (g > 0), ~solved.active_bounds & (distance < 0)),
            (
                "becomes inactive",
                solved.active & inequality & (y < 0),
                solved.active_bounds & (z < 0),
            ),
        ):
            changes += [(row, word) for row in solved.constraints(np.flatnonzero(rows))]
            changes += [(var, word) for var in solved.variables(form.bounds.column[bounds])]
        values = ComponentMap(zip(self._variables, x.tolist(), strict=False))
        duals = ComponentMap(zip(self._constraints, self._duals(y).tolist(), strict=False))
        return Estimate(values, duals, objective, changes)

    def inverse_reduced_hessian(self, variables: Any) -> Vector:
        """Return the matrix for these Vars, in their order, with the others following the active rows.

        For a sum of squared residuals of variance s², the covariance of the fit is 2 s² times it.
        """
        solved, chosen = self._solved, members(variables)
        columns = solved.form.layout.columns
        for var in chosen:
            k = self._column.get(id(var), -1)
            if k not in columns[solved.movable]:
                raise SensitivityError(
                    f"Var '{var.name}' is fixed, unused or at a bound, so it cannot vary."
                )
        places = columns.searchsorted([self._column[id(var)] for var in chosen])
        with np.errstate(all="ignore"):
            solved.factor()
            units = (1.0 * (np.arange(len(columns)) == place) for place in places)
            table = np.array(
                [solved.solve(unit, np.zeros(solved.form.m))[0][places] for unit in units]
            )
        return self._sense * (table + table.T) / 2

    def _response(self, parameter: Any) -> _Response:
        if not hasattr(parameter, "is_indexed") or parameter not in self._responses:
            raise ModelError(
                f"'{getattr(parameter, 'name', parameter)}' is not among the parameters in `wrt`."
            )
        return self._responses[parameter]

    def _duals(self, y: Vector) -> Vector:
        return -self._sense * self._solved.form.by_problem_row(y)[1:]


def sensitivity(model: Any, wrt: Any = ()) -> Sensitivity:
    """Compute how a solved model's values, duals and objective move with its data.

    Parameters
    ----------
    model
        A model that holds a solution. Any integers stay as they are.
    wrt
        A mutable Param or a fixed Var, which may be indexed, or a list of them.

    Returns
    -------
    A `Sensitivity`.

    Raises
    ------
    SensitivityError
        The derivatives do not exist, because a constraint is active with a dual of 0, the active
        constraints depend on each other, or the solution is not isolated.
    ModelError
        The model holds no solution, or `wrt` names something else.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.price = pyo.Var(), pyo.Param(initialize=3, mutable=True)
    >>> m.cost = pyo.Objective(expr=m.x**2 - m.price * m.x)
    >>> results = pyo.SolverFactory("golikov").solve(m)
    >>> round(pyomo_golikov.sensitivity(m, m.price)[m.x, m.price], 6)
    0.5
    """
    parameters = list({id(item): item for item in members(wrt)}.values())
    for item in parameters:
        require_parameter(item)
    with np.errstate(all="ignore"):
        solved = SolvedModel(model)
        if weak := solved.weakly_active():
            cause = f"{listing(weak)} is active with a multiplier of 0, so the solution has a kink"
        elif dependent := solved.dependent():
            cause = f"the active constraints {listing(dependent)} are dependent"
        elif not solved.is_strict_minimum():
            cause = "the solution is not isolated, since the reduced Hessian is singular"
        else:
            return Sensitivity(solved, parameters)
    raise SensitivityError(f"Sensitivities are not defined here: {cause}.")


def _responses(solved: SolvedModel, parameters: list[Any]) -> list[_Response]:
    if not parameters:
        return []
    form, problem, point = solved.form, solved.problem, solved.point
    layout, bounds, functions = form.layout, form.bounds, problem.functions
    weights = form.by_problem_row(solved.y * solved.active)
    weights[0] = problem.sense
    data = parametric(solved.compiled, parameters, point.user_x, weights)
    jacobian, hessian = point.evaluation.jacobian(), point.evaluation.hessian(weights)
    rows, columns, n = functions.hessian_rows, functions.hessian_columns, len(point.user_x)
    halved = np.where(rows == columns, 0.5, 1.0) * hessian
    limited = layout.columns[bounds.column]
    solved.factor()
    responses = []
    for k, parameter in enumerate(parameters):
        column = {name: matrix[:, [k]].toarray().ravel() for name, matrix in vars(data).items()}
        sides = np.where(
            layout.sign > 0, column["row_upper"][layout.source], column["row_lower"][layout.source]
        )
        limits = np.where(bounds.sign > 0, column["lower"][limited], column["upper"][limited])

        def moved(
            dx: Vector, column: Any = column, sides: Vector = sides
        ) -> tuple[Vector, Vector, float]:
            """Return the changes in the Lagrangian's gradient, in g and in f, for this dx and the same y."""
            gradient = accumulate(rows, halved * dx[columns], n) + accumulate(
                columns, halved * dx[rows], n
            )
            products = np.where(
                dx[functions.jacobian_columns], jacobian * dx[functions.jacobian_columns], 0
            )
            values = column["rows"] + accumulate(functions.jacobian_rows, products, len(weights))
            g = layout.sign * (values[layout.source] - sides)
            return (gradient + column["gradient"])[layout.columns], g, float(values[0])

        dx = np.where(problem.lower == problem.upper, column["lower"], 0.0)
        dx[limited[solved.active_bounds]] = limits[solved.active_bounds]
        gradient, g, _ = moved(dx)
        free, dy = solved.solve(-gradient, -g)
        dx[layout.columns] += free
        gradient, g, objective = moved(dx)
        if not np.isfinite(dx.sum() + dy.sum()):
            raise SensitivityError(
                f"The model has no derivative with respect to '{parameter.name}' here."
            )
        dz = (
            bounds.sign
            * (gradient + form.transposed_times(point, dy))[bounds.column]
            * solved.active_bounds
        )
        responses.append(_Response(dx, dy, g, dz, bounds.sign * (dx[limited] - limits), objective))
    return responses
