"""Gives each shape its kernel. An operation that Pyomo cannot differentiate is a shape by itself."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from ...graph.kinds import Operation
from ...graph.operations import BRANCH, OPERATIONS
from ...linalg.vectors import Vector
from ...nlp.errors import ModelError
from .elementary import RULES
from .external import ExternalCall
from .kernel import Kernel
from .symbolic import symbolic_kernel
from .tape import Shape


def has_own_rule(shape: Shape) -> bool:
    return shape[0] not in RULES


def operation_of(token: str | ExternalCall) -> Operation:
    return token.operation if isinstance(token, ExternalCall) else OPERATIONS[token]


def kernel_for(shape: Shape) -> Kernel:
    if not has_own_rule(shape):
        return symbolic_kernel(shape)
    token, leaves = shape[0], range(len(shape) - 1)
    if isinstance(token, ExternalCall):
        return token.kernel(shape[1:])
    if token not in OPERATIONS:
        raise ModelError(f"The function '{token}' has no known derivative.")
    curved = leaves[:1] if token == BRANCH.name else leaves
    return Kernel(leaves, [(k, k) for k in curved], functools.partial(_from_the_table, token))


def _from_the_table(name: str, *args: Vector) -> Iterator[Any]:
    operation = OPERATIONS[name]
    assert operation.derivatives
    yield (value := operation.value(*args))
    yield operation.derivatives(value, *args)
