"""Stand-ins for IDAES's `cbrt`, and for the roots of its cubic equations of state.

Without its compiled extras, IDAES declares these functions with `library=None`.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.repn.plugins import nl_writer

from ...expressions.terms.library import (
    STAND_INS,
    Derivatives,
    call_library,
    entry_of,
    has_stand_in,
)
from .patch import once_imported, replaced

SLOPE_AT_ZERO = 1e5  # IDAES's library gives this for the cube root's infinite slope.
CUBIC_MODULE = "idaes.models.properties.modular_properties.eos.ceos_common"
POLISHINGS = 3  # Newton's steps give a small root the digits that the closed form has lost.


def cube_root(args: list[Any], order: int) -> Derivatives:
    (x,) = args
    root = float(np.cbrt(x))
    if not order:
        return root, [], []
    if not x:
        return root, [SLOPE_AT_ZERO], [0.0]
    slope = root / (3 * float(x))
    return root, [slope], [-2 * slope / (3 * x)]


def cubic_root(side: float, args: list[Any], order: int) -> Derivatives:
    """Return the highest real root of F = z³ + bz² + cz + d if `side` is 1, and the lowest if -1.

    The derivatives in b, c and d follow from differentiating F(z(b, c, d), b, c, d) = 0.
    """
    b, c, d = map(float, args)
    z = side * _highest_root(side * b, c, side * d)
    if not order:
        return z, [], []
    slope, bend = (3 * z + 2 * b) * z + c, 6 * z + 2 * b  # These are F_z and F_zz.
    first, mixed = [-z * z / slope, -z / slope, -1 / slope], (2 * z, 1.0, 0.0)
    second = [
        -(mixed[i] * first[j] + mixed[j] * first[i] + bend * first[i] * first[j]) / slope
        for j in range(3)
        for i in range(j + 1)
    ]
    return z, first, second


def _highest_root(b: float, c: float, d: float) -> float:
    """Solve t³ + 3pt + 2q = 0 for t = z + b/3, by Cardano's formula or by Viète's."""
    p, q = (c - b * b / 3) / 3, (b * (2 * b * b / 9 - c) / 3 + d) / 2
    if (discriminant := q * q + p**3) > 0:
        u = -math.copysign((abs(q) + math.sqrt(discriminant)) ** (1 / 3), q)
        t = u - p / u
    else:
        radius = math.sqrt(-p)
        t = radius and 2 * radius * math.cos(math.acos(max(-1.0, min(1.0, -q / radius**3))) / 3)
    z = t - b / 3
    for _ in range(POLISHINGS):
        value, slope = ((z + b) * z + c) * z + d, (3 * z + 2 * b) * z + c
        nearer = z - value / slope if slope else z
        if not abs(((nearer + b) * nearer + c) * nearer + d) < abs(value):
            break
        z = nearer
    return z


_FUNCTIONS: dict[str, Callable[[list[Any], int], Derivatives]] = {
    "cbrt": cube_root,
    "cubic_root_l": functools.partial(cubic_root, -1.0),
    "cubic_root_h": functools.partial(cubic_root, 1.0),
}


def _with_cubic_roots_available(module: Any) -> contextlib.AbstractContextManager[None]:
    """Make IDAES find its cubic roots. It only asks whether this path is None."""
    return replaced(module, "cubic_so_path", getattr(module, "cubic_so_path", None) or "stand-in")


@contextlib.contextmanager
def with_our_roots() -> Iterator[None]:
    evaluate, announce = AMPLExternalFunction._evaluate, nl_writer.set_pyomo_amplfunc_env

    def evaluate_ours(function: Any, args: list[Any], fixed: Any, order: int) -> Any:
        if function._library is not None:
            return evaluate(function, args, fixed, order)
        if not has_stand_in(function):
            entry_of(function)  # raises, and says what is missing
        value, gradient, hessian = call_library(function, args, fixed, order)
        return value, gradient if order else None, hessian if order > 1 else None

    def announce_those_found(libraries: list[str | None]) -> None:
        announce([library for library in libraries if library is not None])

    STAND_INS.update(_FUNCTIONS)
    try:
        with (
            replaced(AMPLExternalFunction, "_evaluate", evaluate_ours),
            replaced(nl_writer, "set_pyomo_amplfunc_env", announce_those_found),
            once_imported(CUBIC_MODULE, _with_cubic_roots_available),
        ):
            yield
    finally:
        STAND_INS.clear()
