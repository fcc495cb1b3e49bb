"""IDAES's `cbrt`. Without its compiled extras, IDAES declares that function with `library=None`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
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
from .patch import replaced


def cube_root(args: list[Any], order: int) -> Derivatives:
    (x,) = args
    root = float(np.cbrt(x))
    if not order:
        return root, [], []
    slope = root / (3 * float(x))  # at 0 this raises, as it should
    return root, [slope], [-2 * slope / (3 * x)]


@contextlib.contextmanager
def with_cube_root() -> Iterator[None]:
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

    STAND_INS["cbrt"] = cube_root
    try:
        with (
            replaced(AMPLExternalFunction, "_evaluate", evaluate_ours),
            replaced(nl_writer, "set_pyomo_amplfunc_env", announce_those_found),
        ):
            yield
    finally:
        del STAND_INS["cbrt"]
