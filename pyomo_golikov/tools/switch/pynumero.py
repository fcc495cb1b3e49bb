"""PyNumero's `AmplInterface`, on our NL reader and our derivatives. `PyomoNLP` rests on it alone."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...expressions.terms.exports import load
from ...linalg.vectors import Indices, Vector
from ...model.collector import no_garbage_collection
from ...model.compiled import CompiledModel
from ...model.reading.components import find_components
from ...nlp.functions import Evaluation
from ...plugin.nl.reader import read_nl
from ...plugin.nl.sol import answer, write_lines
from .patch import replaced


class Interface:
    """Results go into the caller's arrays. Patterns count from 1, and a maximum is negated."""

    interface_version = 3

    def __init__(self, filename: str) -> None:
        self._path = Path(filename if filename.endswith(".nl") else f"{filename}.nl")
        with no_garbage_collection():
            self._nl = nl = read_nl(self._path)
            self._x_bounds, self._g_bounds = (
                _take_bounds(nl.variables),
                _take_bounds(nl.constraints),
            )
            compiled = CompiledModel(find_components(nl.model), split_sums=False)
            problem = compiled.problem()
        self._functions, self._sense = functions, _ = problem.functions, problem.sense
        number = {id(var): k for k, var in enumerate(nl.variables)}
        self._used = used = np.array([number[id(var)] for var in compiled.variables], np.intp)
        rows, columns = functions.jacobian_rows, used[functions.jacobian_columns]
        self._gradient = np.flatnonzero(rows == 0), columns[rows == 0]
        by_column = np.lexsort((rows, columns))
        self._jacobian_order = order = by_column[rows[by_column] > 0]
        self._jacobian = rows[order], columns[order] + 1
        left, right = np.sort([used[functions.hessian_rows], used[functions.hessian_columns]], 0)
        self._hessian_order = order = np.lexsort((left, right))
        self._hessian = right[order] + 1, left[order] + 1
        self._last: tuple[Vector, Evaluation] | None = None

    def get_n_vars(self) -> int:
        return len(self._nl.variables)

    def get_n_constraints(self) -> int:
        return len(self._nl.constraints)

    def get_nnz_jac_g(self) -> int:
        return len(self._jacobian_order)

    def get_nnz_hessian_lag(self) -> int:
        return len(self._hessian_order)

    def get_bounds_info(self, xl: Vector, xu: Vector, gl: Vector, gu: Vector) -> None:
        xl[:], xu[:], gl[:], gu[:] = *self._x_bounds, *self._g_bounds

    def get_x_lower_bounds(self, out: Vector) -> None:
        out[:] = self._x_bounds[0]

    def get_x_upper_bounds(self, out: Vector) -> None:
        out[:] = self._x_bounds[1]

    def get_g_lower_bounds(self, out: Vector) -> None:
        out[:] = self._g_bounds[0]

    def get_g_upper_bounds(self, out: Vector) -> None:
        out[:] = self._g_bounds[1]

    def get_init_x(self, out: Vector) -> None:
        out[:] = [var.value or 0.0 for var in self._nl.variables]

    def get_init_multipliers(self, out: Vector) -> None:
        duals = getattr(self._nl.model, "dual", None) or {}
        out[:] = [duals.get(row, 0.0) for row in self._nl.constraints]

    def struct_jac_g(self, irow: Indices, jcol: Indices) -> None:
        irow[:], jcol[:] = self._jacobian

    def struct_hes_lag(self, irow: Indices, jcol: Indices) -> None:
        irow[:], jcol[:] = self._hessian

    @np.errstate(all="ignore")
    def eval_f(self, x: Vector) -> float:
        return float(self._sense * _defined(self._at(x).values[:1])[0])

    @np.errstate(all="ignore")
    def eval_deriv_f(self, x: Vector, df: Vector) -> None:
        self.eval_f(x)
        entries, columns = self._gradient
        df[:] = 0.0
        df[columns] = self._sense * _defined(self._at(x).strict_jacobian()[entries])

    @np.errstate(all="ignore")
    def eval_g(self, x: Vector, g: Vector) -> None:
        g[:] = _defined(self._at(x).values[1:])

    @np.errstate(all="ignore")
    def eval_jac_g(self, x: Vector, jac_g_values: Vector) -> None:
        _defined(self._at(x).values[1:])
        jac_g_values[:] = _defined(self._at(x).strict_jacobian()[self._jacobian_order])

    @np.errstate(all="ignore")
    def eval_hes_lag(self, x: Vector, lam: Vector, out: Vector, obj_factor: float = 1.0) -> None:
        weights = np.append(self._sense * obj_factor, lam)
        out[:] = _defined(self._at(x).hessian(weights)[self._hessian_order])

    def finalize_solution(self, code: int, message: str, x: Vector, lam: Vector) -> None:
        lines = answer(self._nl, message, lam.tolist(), x.tolist(), code)
        write_lines(self._path.with_suffix(".sol"), lines)

    def _at(self, x: Vector) -> Evaluation:
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self._functions.at(x[self._used])
        return self._last[1]


def _take_bounds(items: list[Any]) -> Vector:
    """Take the bounds off the functions. They are the caller's to judge, crossed ones included."""
    bounds = np.array([(item.lb, item.ub) for item in items], float).reshape(-1, 2).T
    for item in items:
        if getattr(item, "equality", False):
            item.equality = False
        item.lb = item.ub = None
    return np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)


def _defined(values: Vector) -> Vector:
    from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

    if not np.isfinite(values).all():
        raise PyNumeroEvaluationError("Error in AMPL evaluation")
    return values


def _lacks_a_function(filename: Any) -> bool:
    """Return whether an NL file calls a function that no library has, at which the real one exits."""
    # Our own reader says what is wrong, and leaves Python running.
    try:
        text = Path(f"{str(filename).removesuffix('.nl')}.nl").read_bytes()
        names = {name.decode() for name in re.findall(rb"\nF\d+ \d+ -?\d+ (\w+)", text)}
        for path in filter(None, os.environ.get("AMPLFUNC", "").split("\n") if names else ()):
            names -= load(path).keys()
    except (
        OSError,
        AttributeError,
    ):
        return True
    return bool(names)


@contextlib.contextmanager
def with_our_asl() -> Iterator[None]:
    """Change PyNumero's class in place for a while, since many modules have imported it by name."""
    from pyomo.contrib.pynumero.asl import AmplInterface

    is_real, initialise = AmplInterface.available, AmplInterface.__init__

    def initialise_either(own: Any, filename: Any = None, nl_buffer: Any = None) -> None:
        if nl_buffer is not None or (is_real() and not _lacks_a_function(filename)):
            initialise(own, filename, nl_buffer)
        else:
            own.__class__ = Interface
            Interface.__init__(own, filename)

    with (
        replaced(AmplInterface, "available", classmethod(lambda _: True)),
        replaced(AmplInterface, "__init__", initialise_either),
    ):
        yield
