"""Picks the φ, ψ and γ that the options name, and tests a user's own against the paper's conditions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...linalg.vectors import Vector
from ...nlp.context import Differentiated
from ...nlp.options import Options
from .conditions import check_curve, check_equality, check_inequality
from .phi import CURVES, EXP_LIMIT, Choice, Curve, Phi, Phi1, Phi2, Phi3, Phi4, Phi5, Triple

_EQUALITY: dict[str, Phi] = {"phi1": Phi1(), "phi2": Phi2(), "phi3": Phi3()}


def choose(options: Options, own: Mapping[str, Differentiated]) -> Choice:
    """Return the functions to use. `own` holds those that the user has written, by their option."""
    psi, gamma = (
        _own_curve(name, own[name]) if name in own else CURVES[getattr(options, name)]
        for name in ("psi", "gamma")
    )
    equality: Phi
    inequality: Phi
    if "phi_eq" in own:
        check_equality(equality := _OwnPhi(own["phi_eq"]))
    else:
        equality = _EQUALITY[options.phi_eq]
    if "phi" in own:
        check_inequality(inequality := _OwnPhi(own["phi"]))
    else:
        inequality = Phi5(psi, options.h) if options.phi == "phi5" else Phi4(psi)
    return Choice(equality, inequality, gamma)


class _OwnPhi:
    def __init__(self, function: Differentiated) -> None:
        self._function = function

    def __call__(self, g: Vector, p: Vector) -> Triple:
        """Return the curve. Where it overflows, it goes on as its Taylor parabola at g = ±EXP_LIMIT."""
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


def _own_curve(option: str, function: Differentiated) -> Curve:
    def curve(z: Vector) -> Triple:
        value, slope, (curvature,) = function(z)
        return value, slope, curvature

    check_curve(option, curve)
    return curve
