"""The paper's functions φ, and the sum of φ(τg, p)/τ over all rows that stands in H of (3)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...linalg.vectors import Indices, Vector

Triple = tuple[Any, Any, Any]  # a function's value, first and second derivative
Curve = Callable[[Vector], Triple]  # ψ and γ

EXP_LIMIT = 100.0  # beyond this exp goes on as its Taylor parabola, and so cannot overflow


class Phi(Protocol):
    """φ(g, p), up to a term in p alone, which changes neither the minimiser of H nor φ_g."""

    def __call__(self, g: Vector, p: Vector) -> Triple:
        """Return φ, φ_g and φ_gg."""

    def mixed(self, g: Vector, p: Vector) -> Any:
        """Return φ_gp."""


def power(exponent: int) -> Curve:
    def curve(z: Vector) -> Triple:
        low = z ** (exponent - 2)
        middle = low * z
        return middle * z, exponent * middle, exponent * (exponent - 1) * low

    return curve


CURVES = {"square": power(2), "cubic": power(3), "quartic": power(4)}


def _exp(g: Vector) -> Triple:
    """Return exp(g) - 1 and its derivatives."""
    capped = np.minimum(g, EXP_LIMIT)
    beyond, curvature = g - capped, np.exp(capped)
    value = np.expm1(capped) + curvature * beyond * (1 + beyond / 2)
    return value, curvature * (1 + beyond), curvature


class Phi1:
    """φ¹ = gp + g²/2."""

    def __call__(self, g: Vector, p: Vector) -> Triple:
        return g * (p + 0.5 * g), p + g, 1.0

    def mixed(self, g: Vector, p: Vector) -> Any:
        return 1.0


class Phi2(Phi1):
    """φ² = g(p - 1) + exp(g)."""

    def __call__(self, g: Vector, p: Vector) -> Triple:
        value, slope, curvature = _exp(g)
        return g * p + (value - g), p + np.where(g < 1, value, slope - 1), curvature


class Phi3:
    """φ³ = gp + [2g arctg g - ln(1 + g²)] exp(-p²)/2π."""

    def __call__(self, g: Vector, p: Vector) -> Triple:
        weight, angle = np.exp(-p * p) / math.pi, np.arctan(g)
        logarithm = np.where(np.abs(g) < 1, np.log1p(g * g) / 2, np.log(np.hypot(1, g)))
        return g * p + (g * angle - logarithm) * weight, p + angle * weight, weight / (1 + g * g)

    def mixed(self, g: Vector, p: Vector) -> Any:
        return 1 - 2 * p * np.arctan(g) * np.exp(-p * p) / math.pi


class _Inequality:
    """ψ(g₊) + p * bracket(g): the form that φ⁴ and φ⁵ share."""

    def __init__(self, psi: Curve) -> None:
        self.psi = psi

    def bracket(self, g: Vector, violated: Indices) -> Triple:
        """Return the bracket of φ with its derivatives. `violated` is where g > 0."""
        raise NotImplementedError

    def __call__(self, g: Vector, p: Vector) -> Triple:
        (violated,) = (g > 0.0).nonzero()
        value, slope, curvature = self.bracket(g, violated)
        value, slope, curvature = p * value, p * slope, p * curvature
        if len(violated):
            psi = self.psi(g[violated])
            value[violated] += psi[0]
            slope[violated] += psi[1]
            curvature[violated] += psi[2]
        return value, slope, curvature

    def mixed(self, g: Vector, p: Vector) -> Any:
        return self.bracket(g, (g > 0.0).nonzero()[0])[1]


class Phi4(_Inequality):
    """φ⁴ = ψ(g₊) + p exp(g)."""

    def bracket(self, g: Vector, violated: Indices) -> Triple:
        return _exp(g)


class Phi5(_Inequality):
    """φ⁵, with its bracket divided by h. As printed it has φ_g(0, p) = hp, against A₂."""

    def __init__(self, psi: Curve, h: float) -> None:
        super().__init__(psi)
        self.h = h

    def bracket(self, g: Vector, violated: Indices) -> Triple:
        h, below = self.h, -g
        below[violated] = 0.0
        logarithm = np.log1p(below)
        value, slope = np.expm1(-h * logarithm) / h, np.exp((-h - 1) * logarithm)
        curvature = (h + 1) * slope / (1.0 + below)
        if len(violated):  # there it is the cubic that continues the branch below
            above = g[violated]
            rise, bend = (h + 1) * above, (h + 2) * above
            value[violated] = above * (1.0 + rise * (0.5 + bend / 6.0))
            slope[violated] = 1.0 + rise * (1.0 + 0.5 * bend)
            curvature[violated] = (h + 1) * (1.0 + bend)
        return value, slope, curvature


@dataclass(frozen=True)
class Choice:
    """The choice of φ for equalities and inequalities, and of γ."""

    equality: Phi
    inequality: Phi
    gamma: Curve

    def parts(self, equalities: int, rows: int) -> list[tuple[slice, Phi]]:
        """Return each φ with its rows, if the equalities come first."""
        return [(slice(0, equalities), self.equality), (slice(equalities, rows), self.inequality)]


class Penalty:
    """H - f of (3): the sum over the rows of φ(τg, p)/τ, each part of the rows with its own φ."""

    def __init__(self, parts: Sequence[tuple[slice, Phi]], p: Vector, tau: Vector) -> None:
        self.parts = [(rows, phi) for rows, phi in parts if rows.stop > rows.start]
        self.p, self.tau, self.inverse_tau = p, tau, 1.0 / tau

    def __call__(self, g: Vector) -> tuple[float, Vector, Vector]:
        """Return the sum, and by row φ_g and φ_gg."""
        total, slope, curvature = 0.0, np.empty(len(g)), np.empty(len(g))
        if not self.parts:
            return total, slope, curvature
        scaled = self.tau * g
        for rows, phi in self.parts:
            value, slope[rows], curvature[rows] = phi(scaled[rows], self.p[rows])
            total += self.inverse_tau[rows].dot(value)
        return float(total), slope, curvature * self.tau

    def with_(self, p: Vector, tau: Vector) -> Penalty:
        return Penalty(self.parts, p, tau)

    def mixed(self, g: Vector) -> Vector:
        """Return φ_gp by row."""
        result = np.empty(len(g))
        for rows, phi in self.parts:
            result[rows] = phi.mixed(self.tau[rows] * g[rows], self.p[rows])
        return result
