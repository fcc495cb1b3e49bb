"""Differentiates a user's own φ, ψ or γ, which is written with Pyomo's functions, like a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.kernel.variable import variable

from ..expressions.derivatives.functions import TapeFunctions
from ..expressions.walk.walk import Walk
from ..linalg.vectors import Vector
from ..nlp.context import Differentiated
from ..nlp.errors import OptionError
from ..nlp.options import Options
from .reading.data import loaded_program

_ARITIES = {"psi": 1, "gamma": 1, "phi_eq": 2, "phi": 2}


def own_curves(options: Options) -> dict[str, Differentiated]:
    """Return the functions that the user has given as options, with their derivatives."""
    given = ((name, getattr(options, name)) for name in _ARITIES)
    return {name: _Elementwise(name, own, _ARITIES[name]) for name, own in given if callable(own)}


class _Elementwise:
    """A function of a few scalars with its derivatives, applied to arrays of them."""

    def __init__(self, option: str, function: Callable[..., Any], arity: int) -> None:
        self._option, self._function, self._arity = option, function, arity
        self._by_length: dict[int, TapeFunctions] = {}

    def __call__(self, *args: Vector) -> tuple[Vector, Vector, Vector]:
        """Return the values, the derivatives in the first argument, and theirs in each argument."""
        length = len(args[0])
        count = 1 << (length - 1).bit_length()  # padded, so that few lengths are ever compiled
        if count not in self._by_length:
            self._by_length[count] = self._compile(count)
        functions = self._by_length[count]
        at = functions.at(np.concatenate([np.resize(arg, count) for arg in args]))
        slopes, seconds = np.zeros((2, self._arity * count))
        slopes[functions.jacobian_columns] = at.jacobian()
        wanted = functions.hessian_columns < count
        seconds[functions.hessian_rows[wanted]] = at.hessian(np.ones(count + 1))[wanted]
        return at.values[1:][:length], slopes[:length], seconds.reshape(self._arity, -1)[:, :length]

    def _compile(self, count: int) -> TapeFunctions:
        args = [[variable() for _ in range(count)] for _ in range(self._arity)]
        listed = [(0.0, var) for column in reversed(args) for var in reversed(column)]
        try:
            outputs = [[(1.0, self._function(*point))] for point in zip(*args, strict=True)]
            walk = Walk([listed, *outputs], lambda _: "the function")
        except Exception as error:
            raise OptionError(
                f"Option '{self._option}' must be a function of {self._arity} argument(s), written "
                "with Pyomo's functions (pyomo.environ.exp, and Expr_if in place of `if`). "
                f"It raised {type(error).__name__}: {error}"
            ) from error
        if len(walk.variables) > count * self._arity:
            raise OptionError(f"Option '{self._option}' holds a Var that is not its argument.")
        program = loaded_program(walk)
        return TapeFunctions(program, program.variable_slots)
