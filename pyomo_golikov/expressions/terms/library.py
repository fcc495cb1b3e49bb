"""Calls a function of a compiled AMPL library, and heeds the errors that it reports.

Pyomo's own `evaluate` ignores `Errmsg`, and so takes the 0 that comes with an error for a value. It also
leaves `funcinfo` and `AE` empty.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

from ...nlp.errors import ModelError
from .exports import Entry, lent, load

Derivatives = tuple[float, list[float], list[float]]
# By name, functions that serve where a model gives no library. They get the arguments and the order.
STAND_INS: dict[str, Callable[[list[Any], int], Derivatives]] = {}


class NoSecondDerivatives(ArithmeticError):
    """The function has a value and a gradient here, but reports that it has no Hessian."""


def has_stand_in(function: Any) -> bool:
    return function._library is None and function._function in STAND_INS


def entry_of(function: Any) -> Entry:
    """Return the library's entry, or raise `ModelError`. Pyomo has no public way to its names."""
    path, name = function._library, function._function
    needs = f"ExternalFunction '{function.name}' needs '{name}'"
    if path is None:
        raise ModelError(
            f"{needs} from a compiled library, but none was found for it (library=None). "
            "IDAES installs its libraries with `idaes get-extensions`."
        )
    try:
        entries = load(str(path))
    except (OSError, AttributeError) as error:
        raise ModelError(f"{needs} from '{path}', which cannot be loaded: {error}") from None
    if name not in entries:
        raise ModelError(f"{needs} from '{path}', which only has {', '.join(entries)}.")
    return entries[name]


def call_library(
    function: Any, args: list[Any], constant: Sequence[bool] | None, order: int
) -> Derivatives:
    """Return the value, and up to `order` the gradient and the packed Hessian."""
    if has_stand_in(function):
        return STAND_INS[function._function](args, order)
    from pyomo.core.base.external import _ARGLIST

    entry, call = entry_of(function), _ARGLIST(args, order, constant)
    with lent(entry, call):
        value, message = entry.function(ctypes.byref(call)), call.Errmsg
    if message is not None:
        # By funcadd.h, a leading ' blames the first derivatives and a leading " the second.
        text = message.decode(errors="replace")
        raise (NoSecondDerivatives if text.startswith('"') else ArithmeticError)(text.lstrip("'\""))
    count = call.nr
    gradient = call.derivs[:count] if order else []
    return value, gradient, call.hes[: count * (count + 1) // 2] if order > 1 else []
