"""Calls a function of a compiled AMPL library, and heeds the errors that it reports.

Pyomo's own `evaluate` ignores `Errmsg`, and so takes the 0 that comes with an error for a value.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any

from pyomo.core.base.external import _ARGLIST


class NoSecondDerivatives(ArithmeticError):
    """The function has a value and a gradient here, but reports that it has no Hessian."""


def call_library(
    function: Any, args: list[Any], constant: Sequence[bool] | None, order: int
) -> tuple[float, list[float], list[float]]:
    """The value, and up to `order` the gradient and the packed Hessian in the numeric arguments."""
    if function._so is None:
        function.load_library()
    if function._function not in function._known_functions:
        function.evaluate(args)  # raises, and lists the functions that there are
    call = _ARGLIST(args, order, constant)
    value = function._known_functions[function._function][0](ctypes.byref(call))
    if call.Errmsg is not None:
        # By funcadd.h, a leading ' blames the first derivatives and a leading " the second.
        text = call.Errmsg.decode(errors="replace")
        raise (NoSecondDerivatives if text.startswith('"') else ArithmeticError)(text.lstrip("'\""))
    count = call.nr
    gradient = call.derivs[:count] if order else []
    return value, gradient, call.hes[: count * (count + 1) // 2] if order > 1 else []
