"""Section 4: for convex problems, minimise Γ = γ(f - μ) + Σ φ(g, p) as in (11), and raise μ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...linalg.vectors import Vector
from .phi import Curve, Triple


class Gamma:
    """γ(f - μ) has the form of one more term φ, in which f - μ stands for g."""

    def __init__(self, gamma: Curve) -> None:
        self.gamma = gamma

    def __call__(self, g: Vector, p: Vector) -> Triple:
        return self.gamma(g)

    def mixed(self, g: Vector, p: Vector) -> Any:
        return 0.0


@dataclass(frozen=True)
class LevelMinimum:
    """What x_s of (11) gives."""

    f: float
    level: float  # μ_s
    phi_g: Vector
    bound: float  # F_s
    morrison: float  # R_s


def update(rule: str, x: LevelMinimum, gamma: Curve) -> tuple[Vector, float]:
    """Return p_{s+1} and μ_{s+1}."""
    f, level, bound = x.f, x.level, x.bound
    without_p = {"razumikhin": f, "morrison": x.morrison, "bound": max(bound, level)}
    if rule in without_p:
        return np.zeros_like(x.phi_g), without_p[rule]
    f_bar, level_bar, next_level = {
        "first": (bound, level, level),
        "second": (bound, f, f),
        "third": (f, level, level),
    }[rule]
    if not level <= level_bar < f_bar:  # outside the interval that (12) allows
        return x.phi_g, level
    slope = gamma(np.array([f_bar - level_bar, f - level]))[1]
    return x.phi_g * slope[0] / slope[1], next_level  # (12)


def morrison(gamma: Curve, level: float, minimum: float) -> float:
    """Return R_s: μ_s plus the q >= 0 with γ(q) = min Γ, which is its square root for γ = q²."""

    def excess(q: float) -> float:
        return float(gamma(np.array([q]))[0][0]) - minimum

    high = 1.0
    while excess(high) < 0 and high < 1e150:
        high *= 16
    if not excess(high) >= 0 < minimum:
        return level
    from scipy.optimize import brentq

    return level + float(brentq(excess, 0.0, high, xtol=1e-300, rtol=1e-15, maxiter=2000))
