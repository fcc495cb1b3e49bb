"""Splits a sum of expressions into its linear form and its nonlinear terms."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..expressions.terms.nodes import DIVISION, NAMED, NEGATION, PRODUCT, SUM, VARIABLE, kind_of
from ..expressions.walk.writer import Weighted
from .data import is_constant, number
from .trees import children

ONE = -1  # In a linear form, this key holds the constant.

Form = dict[int, float]  # It holds the weights by column.


def split(
    parts: Weighted, columns: Mapping[int, int], is_kept: Callable[[float, Any], Any] | None = None
) -> tuple[Form, Weighted]:
    """Split for the present Params and fixed Vars. The `columns` go by the ids of the free Vars.

    A sum that `is_kept` with its weight is not multiplied out, and is listed with the nonlinear terms.
    """
    form: Form = collections.defaultdict(float)
    nonlinear: Weighted = []
    stack, opened = list(parts), set()
    while stack:
        weight, node = stack.pop()
        kind = kind_of(node)
        if not weight:
            continue
        if kind is VARIABLE and id(node) in columns:
            form[columns[id(node)]] += weight
        elif kind is SUM and is_kept and is_kept(weight, node):
            nonlinear.append((weight, node))
        elif kind in (SUM, NAMED, NEGATION) and (kind is NEGATION or id(node) not in opened):
            opened.add(id(node))  # To open a shared part again and again could take for ever.
            stack += [(-weight if kind is NEGATION else weight, arg) for arg in children(node)]
        elif is_constant(node):
            form[ONE] += weight * number(node)
        elif kind is PRODUCT and is_constant(node.args[0]):
            stack.append((weight * number(node.args[0]), node.args[1]))
        elif kind in (PRODUCT, DIVISION) and is_constant(node.args[1]):
            factor = np.float64(number(node.args[1])) ** (1 if kind is PRODUCT else -1)
            stack.append((weight * float(factor), node.args[0]))
        else:
            nonlinear.append((weight, node))
    return form, nonlinear
