"""What the evaluator needs to know about a shape."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from .code import Code

Evaluator = Callable[..., Iterator[Any]]


@dataclass(frozen=True)
class Kernel:
    """A generator over a shape's leaves: it yields the value, and then the derivatives.

    Being a generator, it keeps the value's subexpressions for the derivatives, and does not
    compute those at a trial point that is rejected.
    """

    gradient: Sequence[int]  # the leaves of the first derivatives, in the order yielded
    hessian: Sequence[tuple[int, int]]  # then the pairs of leaves of the second derivatives
    on_arrays: Evaluator
    code: Code | None = None  # behind `on_arrays`; few instances run it on floats
    selective: bool = False  # `on_arrays` is first told, by leaf and instance, which leaves vary
