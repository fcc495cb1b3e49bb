"""The functions φ, ψ and γ that the options choose, including a user's own.

A user's function is written with Pyomo's intrinsic functions. It is differentiated like a model,
and refused unless it meets the paper's conditions on a grid of values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.kernel.variable import variable

from ..errors import OptionError
from ..method.phi import CURVES, EXP_LIMIT, Choice, Curve, Phi, Phi1, Phi2, Phi3, Phi4, Phi5, Triple
from ..options import Options
from ..problem import Mask, Vector
from .data import loaded_program
from .functions import TapeFunctions
from .walk import Walk

SIZES = np.array([0.01, 0.1, 0.5, 1.0, 2.0, 3.0])  # the grid: 0 and these, with either sign
_EQUALITY: dict[str, Phi] = {"phi1": Phi1(), "phi2": Phi2(), "phi3": Phi3()}
CLOSE = 1e-9  # two values of a user's function count as equal within this


def choose(options: Options) -> Choice:
    psi, gamma, phi, phi_eq = options.psi, options.gamma, options.phi, options.phi_eq
    psi = _own_curve("psi", psi) if callable(psi) else CURVES[psi]
    gamma = _own_curve("gamma", gamma) if callable(gamma) else CURVES[gamma]
    equality: Phi
    inequality: Phi
    if callable(phi_eq):
        equality = _OwnPhi("phi_eq", phi_eq)
        _check_equality(equality)
    else:
        equality = _EQUALITY[phi_eq]
    if callable(phi):
        inequality = _OwnPhi("phi", phi)
        _check_inequality(inequality)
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


def _require(
    option: str, condition: str, holds: Mask, need: str, at: Sequence[tuple[str, Vector]]
) -> None:
    for k in np.flatnonzero(~holds):
        point = ", ".join(f"{name} = {values[k]:.6g}" for name, values in at)
        raise OptionError(
            f"Option '{option}' breaks the condition {condition}: {need}, but {point}."
        )


def _on_grid(phi: Phi, multipliers: Vector) -> tuple[Vector, ...]:
    g, p = (grid.ravel() for grid in np.meshgrid([0.0, *SIZES, *-SIZES], multipliers))
    with np.errstate(all="ignore"):
        value, slope, curvature = phi(g, p)
        return g, p, np.where(np.isfinite(value), slope, np.nan), curvature, phi.mixed(g, p)


def _check_equality(phi: Phi) -> None:
    g, p, slope, curvature, mixed = _on_grid(phi, np.array([1.0, 0.0, *SIZES, *-SIZES]))
    at = [("at g", g), ("p", p)]
    fixed_point = np.abs(slope - p) <= CLOSE
    for holds, need in (
        (np.isfinite(slope), "φ and φ_g must be defined"),
        (fixed_point | (g != 0), "φ_g(0, p) must be p"),
        (~fixed_point | (g == 0), "φ_g must differ from p where g is not 0"),
    ):
        _require("phi_eq", "A₁", holds, need, [*at, ("φ_g", slope)])
    _check_at_zero("phi_eq", g == 0, curvature, mixed, at)


def _check_inequality(phi: Phi) -> None:
    g, p, slope, curvature, mixed = _on_grid(phi, np.array([1.0, 0.0, *SIZES]))
    at = [("at g", g), ("p", p)]
    for holds, need in (
        (slope >= 0, "φ_g must be defined and not negative"),
        ((g != 0) | (np.abs(slope - p) <= CLOSE), "φ_g(0, p) must be p"),
        ((g <= 0) | (slope > p), "φ_g must exceed p where g > 0"),
        ((g >= 0) | np.where(p > 0, slope < p, slope == 0), "only p = 0 may be fixed where g < 0"),
    ):
        _require("phi", "A₂", holds, need, [*at, ("φ_g", slope)])
    _check_at_zero("phi", (g == 0) & (p > 0), curvature, mixed, at)
    active = (g >= 0) | (p > 0)
    need = "on an inactive row φ_gg must be 0"
    _require("phi", "A₃", active | (np.abs(curvature) <= CLOSE), need, [*at, ("φ_gg", curvature)])
    need = "on an inactive row φ_gp must lie strictly between 0 and 1"
    _require("phi", "A₃", active | ((mixed > 0) & (mixed < 1)), need, [*at, ("φ_gp", mixed)])


def _check_at_zero(
    option: str, active: Mask, curvature: Vector, mixed: Vector, at: list[tuple[str, Vector]]
) -> None:
    need = "on an active row φ_gg must be positive"
    _require(option, "A₃", ~active | (curvature > 0), need, [*at, ("φ_gg", curvature)])
    need = "on an active row φ_gp must be 1"
    _require(option, "A₃", ~active | (np.abs(mixed - 1) <= CLOSE), need, [*at, ("φ_gp", mixed)])


def _own_curve(option: str, function: Callable[..., Any]) -> Curve:
    elementwise = _Elementwise(option, function, 1)

    def curve(z: Vector) -> Triple:
        value, slope, (curvature,) = elementwise(z)
        return value, slope, curvature

    z = np.array([0.0, *SIZES, *(-SIZES if option == "gamma" else [])])
    with np.errstate(all="ignore"):
        value, slope, curvature = curve(z)
    name, at = (
        "A₅" if option == "gamma" else "on ψ",
        [("at", z), ("value", value), ("slope", slope)],
    )
    flat = (np.abs(value) <= CLOSE) & (np.abs(slope) <= CLOSE)
    _require(option, name, flat | (z != 0), "value and slope must be 0 at 0", at)
    rising = (value > 0) & (slope * z > 0) & ((curvature > 0) | (option == "gamma"))
    _require(option, name, rising | (z == 0), "it must be positive and curve up away from 0", at)
    return curve
