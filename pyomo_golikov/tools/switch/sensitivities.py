"""`k_aug`, `dot_sens` and `ipopt_sens`, as far as Pyomo's sensitivity toolbox uses them.

The toolbox turns each parameter into a Var that a constraint `var - value == 0` holds, and numbers those
constraints in a suffix. So a derivative in a parameter is one in the right side of its constraint.
"""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Constraint
from pyomo.core.expr.visitor import identify_variables
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition, WriterFactory

from ...linalg.vectors import Vector, largest
from ...model.reading.components import find_components
from ...nlp.errors import ModelError, OptionError, SensitivityError
from ...nlp.options import Options
from ...plugin.core import Core
from ..solved import RIDGE, SolvedModel
from .solvers import Ipopt

SLOPES = Path("dsdp_in_.in")  # -dx/dp, parameter by parameter, in the NL file's order of the Vars
# Of a unit change, in any linearised row. Beyond it the active rows forbid the change.
MISSED = 1e-6
# Where the solution is not isolated, the real tools add to the Hessian until it is, and so take the
# least of the possible moves. These are shares of its largest entry.
SHIFTS = 0.0, 1e-12, 1e-9, 1e-6


class _Response(NamedTuple):
    """By row and column of the form."""

    x: Vector
    y: Vector


def _numbered(model: Any, suffix: str) -> list[Any]:
    pairs = [pair for pair in find_components(model).exported(suffix) if pair[1]]
    return [item for item, _ in sorted(pairs, key=lambda pair: pair[1])]


def _parameters(model: Any) -> list[Any]:
    """Return the parameters, with each Var that IDAES holds by equal bounds and sets equal to one."""
    found = _numbered(model, "sens_state_0")
    known = set(map(id, found))
    for row in model.component_data_objects(Constraint, active=True):
        if row.equality and len(pair := list(identify_variables(row.body, False))) == 2:
            for own, other in pair, pair[::-1]:
                if id(other) in known and own.lb is not None and own.lb == own.ub:
                    found.append(own)
    return found


@contextlib.contextmanager
def _free_to_change(parameters: list[Any]) -> Iterator[None]:
    """Drop for a while the two equal bounds that often hold a parameter, as the real tools do."""
    bounds = [(var.lower, var.upper) for var in parameters]
    try:
        for var in parameters:
            var.bounds = None, None
        yield
    finally:
        for var, pair in zip(parameters, bounds, strict=True):
            var.bounds = pair


def _solved(model: Any) -> SolvedModel:
    """Return the solution that the model's values lead to. The real tools take any point for one."""
    with _free_to_change(_parameters(model)):
        try:
            solved = SolvedModel(model)
        except ModelError:
            outcome = Core().solve(model, Options(reuse=False))
            if not outcome.status.solved:
                cause = f"Model '{model.name}' has no sensitivities. {outcome.message}"
                raise SensitivityError(cause) from None
            solved = SolvedModel(model, outcome.session)
    solved.release_the_weak()
    return solved


def _responses(solved: SolvedModel, constraints: list[Any]) -> Iterator[_Response]:
    form, place = solved.form, {id(row): k for k, row in enumerate(solved.compiled.rows)}
    size = largest(solved.hessian) or 1.0
    tries = ((size * shift, ridge) for shift in SHIFTS for ridge in (0.0, RIDGE))
    if not any(solved.factor(*pair) == form.n for pair in tries):
        raise SensitivityError("Sensitivities are not defined here: the point is not a minimum.")
    for constraint in constraints:
        unit = 1.0 * (form.layout.source == place.get(id(constraint), -1))
        dx, dy = solved.solve(np.zeros(form.n), unit)
        missed = (form.times(solved.point, dx) - unit) * solved.active
        if not (unit.any() and largest(missed / solved.steepest) <= MISSED * max(1, largest(dx))):
            raise SensitivityError(
                f"Sensitivities are not defined here: the active constraints leave '{constraint.name}' "
                "no way to change."
            )
        yield _Response(dx, dy)


def _columns(solved: SolvedModel) -> list[Any]:
    return [solved.compiled.variables[k] for k in solved.form.layout.columns]


def _in_nl_order(model: Any) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        symbols = WriterFactory("nl")(model, f"{folder}/order.nl", lambda _: True, {})[1].bySymbol
    return [symbols[f"v{k}"] for k in range(sum(name[0] == "v" for name in symbols))]


def _done(name: str) -> SolverResults:
    results = SolverResults()
    results.solver.name, results.solver.status = name, SolverStatus.ok
    results.solver.termination_condition = TerminationCondition.optimal
    return results


class KAug(Ipopt):
    """Writes its files into the working directory, as the executable does."""

    @np.errstate(all="ignore")
    def solve(self, model: Any, **_: Any) -> SolverResults:
        if "print_kkt" in self.options:
            self._write_derivatives(model)
        elif "dsdp_mode" in self.options:
            solved, variables = _solved(model), _in_nl_order(model)
            with SLOPES.open("w") as file:
                for response in _responses(solved, _numbered(model, "dcdp")):
                    slopes = dict(zip(map(id, _columns(solved)), response.x, strict=True))
                    np.savetxt(file, [-slopes.get(id(var), 0.0) for var in variables])
        else:
            raise OptionError("The stand-in for k_aug needs the option 'dsdp_mode' or 'print_kkt'.")
        return _done("k_aug")

    @staticmethod
    def _write_derivatives(model: Any) -> None:
        from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP

        nlp, folder = PyomoNLP(model), Path("GJH")
        folder.mkdir(exist_ok=True)
        gradient = int(nlp.get_pyomo_objective().sense) * nlp.evaluate_grad_objective()
        np.savetxt(folder / "gradient_f_print.txt", gradient)
        jacobian = nlp.evaluate_jacobian()
        table = np.column_stack([jacobian.col + 1, jacobian.row + 1, jacobian.data])
        np.savetxt(folder / "A_print.txt", table, ["%d", "%d", "%.18e"], "\t")


class DotSens(Ipopt):
    """Moves the Vars along `k_aug`'s slopes. `DeltaP` holds each old value less the new one."""

    def solve(self, model: Any, **_: Any) -> SolverResults:
        if not SLOPES.exists():
            raise SensitivityError(f"dot_sens needs the file {SLOPES}, which k_aug writes.")
        given = {id(row): change for row, change in find_components(model).exported("DeltaP")}
        changes = np.array([given.get(id(row), 0.0) for row in _numbered(model, "dcdp")])
        variables = _in_nl_order(model)
        moves = changes @ np.loadtxt(SLOPES).reshape(len(changes), len(variables))
        for var, move in zip(variables, moves.tolist(), strict=True):
            var.set_value((var.value or 0.0) + move, skip_validation=True)
        return _done("dot_sens")


class IpoptSens(Ipopt):
    """Solves, and puts the estimate for `sens_state_value_1` into the suffixes `sens_sol_state_1`."""

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        given, keywords["options"] = self.options, dict(keywords.get("options") or {})
        wanted = keywords["options"].pop("run_sens", given.get("run_sens")) in ("yes", True)
        self.options = {name: value for name, value in given.items() if name != "run_sens"}
        try:
            results = super().solve(model, **keywords)
        finally:
            self.options = given
        if wanted and results.solver.termination_condition == TerminationCondition.optimal:
            _estimate(model)
        return results


@np.errstate(all="ignore")
def _estimate(model: Any) -> None:
    solved, components = _solved(model), find_components(model)
    form, point, sense = solved.form, solved.point, solved.problem.sense or 1.0
    targets = {id(var): value for var, value in components.exported("sens_state_value_1")}
    changes = [targets[id(var)] - var.value for var in _numbered(model, "sens_state_1")]
    dx, dy = np.zeros(form.n), np.zeros(form.m)
    responses = _responses(solved, _numbered(model, "sens_init_constr"))
    for change, response in zip(changes, responses, strict=True):
        dx, dy = dx + change * response.x, dy + change * response.y
    forces = solved.bend(dx) + form.transposed_times(point, dy)
    z = solved.z + form.bounds.sign * forces[form.bounds.column] * solved.active_bounds
    duals = -sense * form.by_problem_row(solved.y + dy)
    variables, rows = _columns(solved), solved.compiled.rows
    found = {
        "sens_sol_state_1": [
            *zip(variables, point.x + dx, strict=True),
            *zip(rows[1:], duals[1:], strict=True),
        ]
    }
    for name, sign in ("sens_sol_state_1_z_L", 1), ("sens_sol_state_1_z_U", -1):
        (side,) = (form.bounds.sign == sign).nonzero()
        found[name] = [(variables[form.bounds.column[k]], sense * sign * z[k]) for k in side]
    for name, suffix in components.imported().items():
        for item, value in found.get(name, ()):
            if getattr(item, "parent_block", bool)():  # not a helper of a rewrite
                suffix[item] = float(value)
