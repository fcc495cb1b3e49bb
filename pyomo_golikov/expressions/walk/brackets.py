"""Recognises the sums that must not be multiplied out, such as the 1 - y of M*(1 - y).

Pyomo adds up the bracket first, and gets exactly 0 at y = 1. Multiplied out, M and -M y would each be
added to the rest of the row, and their rounding would wipe that rest out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core.base.set import Reals

from ..terms.nodes import KINDS, NEGATION, NUMBER, PRODUCT, SUM, VARIABLE, kind_of

# Continuous Vars only count from this factor on, since a bracket costs a row of its own.
LARGE = 1e3
MOST_SUMS = 100  # A bracket may hold so many further sums, which keeps the walk's cost linear.


def is_bracket(weight: float, args: Sequence[Any]) -> bool:
    """Return whether the sum of `args` is magnified, and can cancel at whole values of its Vars.

    Its Vars must share one coefficient, apart from the sign, and its constant must be a multiple of
    that. A sum without a constant only counts if its Vars are integers, as in M*(y1 - y2).
    """
    unit, constant, is_discrete = 0.0, 0.0, True
    sums = [(1.0, args)]
    for outer, nodes in sums:  # The list grows as it is read.
        for node in nodes:
            factor, kind = outer, KINDS.get(node.__class__) or kind_of(node)
            if kind is PRODUCT and kind_of(node.args[0]) is NUMBER:
                factor, node = factor * float(node.args[0]), node.args[1]
                kind = kind_of(node)
            if kind is NUMBER:
                constant += factor * float(node)
            elif kind is VARIABLE:
                size, is_continuous = abs(weight * factor), _is_continuous(node)
                if size == 1 or (is_continuous and size < LARGE) or unit not in (0, abs(factor)):
                    return False
                unit, is_discrete = abs(factor), is_discrete and not is_continuous
            elif (kind is SUM or kind is NEGATION) and len(sums) < MOST_SUMS:
                sums.append((factor if kind is SUM else -factor, node.args))
            else:
                return False
    return bool(unit) and ((constant / unit).is_integer() if constant else is_discrete)


def _is_continuous(var: Any) -> bool:
    return getattr(var, "_domain", None) is Reals or var.is_continuous()
