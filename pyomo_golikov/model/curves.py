"""The functions φ, ψ and γ that the options choose, including a user's own.

A user's function is written with Pyomo's intrinsic functions. It is differentiated like a model,
and refused unless it meets the paper's conditions on a grid of values.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.kernel.variable import variable

from pyomo_golikov.expressions.derivatives.functions import TapeFunctions
from pyomo_golikov.expressions.walk.walk import Walk
from pyomo_golikov.linalg.vectors import Vector
from pyomo_golikov.methods.paper.conditions import check_curve, check_equality, check_inequality
from pyomo_golikov.methods.paper.phi import (
    CURVES,
    EXP_LIMIT,
    Choice,
    Curve,
    Phi,
    Phi1,
    Phi2,
    Phi3,
    Phi4,
    Phi5,
    Triple,
)
from pyomo_golikov.nlp.errors import OptionError
from pyomo_golikov.nlp.options import Options

from .data import loaded_program

_EQUALITY: dict[str, Phi] = {"phi1": Phi1(), "phi2": Phi2(), "phi3": Phi3()}


def choose(options: Options) -> Choice:
    psi, gamma, phi, phi_eq = options.psi, options.gamma, options.phi, options.phi_eq
    psi = _own_curve("psi", psi) if callable(psi) else CURVES[psi]
    gamma = _own_curve("gamma", gamma) if callable(gamma) else CURVES[gamma]
    equality: Phi
    inequality: Phi
    if callable(phi_eq):
        equality = _OwnPhi("phi_eq", phi_eq)
        check_equality(equality)
    else:
        equality = _EQUALITY[phi_eq]
    if callable(phi):
        inequality = _OwnPhi("phi", phi)
        check_inequality(inequality)
    else:
        inequality = Phi5(psi, options.h) if phi == "phi5" else Phi4(psi)
    return Choice(equality, inequality, gamma)


class _Elementwise:
    """A function of a few scalars with its derivatives, applied to arrays of them."""

    def __init__(self, option: str, function: Callable[..., Any], arity: int) -> None:
        self._option, self._function, self._arity = option, function, arity
        self._by_length: dict[int, TapeFunctions] = {}

    def __call__(self, *args: Vector) -> tuple[Vector, Vector, Vector]:
        """The values, the derivatives in the first argument, and theirs in each argument."""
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


class _OwnPhi:
    def __init__(self, option: str, function: Callable[..., Any]) -> None:
        self._function = _Elementwise(option, function, 2)

    def __call__(self, g: Vector, p: Vector) -> Triple:
        """Where it overflows, it goes on as its Taylor parabola at g = ±EXP_LIMIT."""
        value, slope, (curvature, _) = self._function(g, p)
        overflowed = ~np.isfinite(value + slope + curvature) & (np.abs(g) > EXP_LIMIT)
        if overflowed.any():
            beyond = np.where(overflowed, g - np.copysign(EXP_LIMIT, g), 0.0)
            value, slope, (curvature, _) = self._function(g - beyond, p)
            value, slope = (
                value + beyond * (slope + beyond * curvature / 2),
                slope + beyond * curvature,
            )
        return value, slope, curvature

    def mixed(self, g: Vector, p: Vector) -> Vector:
        return self._function(g, p)[2][1]


def _own_curve(option: str, function: Callable[..., Any]) -> Curve:
    elementwise = _Elementwise(option, function, 1)

    def curve(z: Vector) -> Triple:
        value, slope, (curvature,) = elementwise(z)
        return value, slope, curvature

    check_curve(option, curve)
    return curve
