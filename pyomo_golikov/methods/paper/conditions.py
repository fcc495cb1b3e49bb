"""The conditions on φ, ψ and γ, checked on a grid of values. `theorem3.py` has A₄, on the problem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...linalg.vectors import Mask, Vector
from ...nlp.errors import OptionError
from .phi import Curve, Phi

SIZES = np.array([0.01, 0.1, 0.5, 1.0, 2.0, 3.0])  # the grid: 0 and these, with either sign
CLOSE = 1e-9  # two values count as equal within this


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


def check_equality(phi: Phi) -> None:
    """Check A₁, and A₃ as far as it concerns φ."""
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


def check_inequality(phi: Phi) -> None:
    """Check A₂, and A₃ as far as it concerns φ."""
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
    need = "on an inactive constraint φ_gg must be 0"
    _require("phi", "A₃", active | (np.abs(curvature) <= CLOSE), need, [*at, ("φ_gg", curvature)])
    need = "on an inactive constraint φ_gp must lie strictly between 0 and 1"
    _require("phi", "A₃", active | ((mixed > 0) & (mixed < 1)), need, [*at, ("φ_gp", mixed)])


def _check_at_zero(
    option: str, active: Mask, curvature: Vector, mixed: Vector, at: list[tuple[str, Vector]]
) -> None:
    need = "on an active constraint φ_gg must be positive"
    _require(option, "A₃", ~active | (curvature > 0), need, [*at, ("φ_gg", curvature)])
    need = "on an active constraint φ_gp must be 1"
    _require(option, "A₃", ~active | (np.abs(mixed - 1) <= CLOSE), need, [*at, ("φ_gp", mixed)])


def check_curve(option: str, curve: Curve) -> None:
    """Check A₅ for "gamma", and what section 2 asks of "psi"."""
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
