"""Kernels for ExternalFunction: Python callbacks and compiled AMPL function libraries."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from pyomo.core.base.external import AMPLExternalFunction, PythonCallbackFunction
from pyomo.core.expr.numvalue import NonNumericValue, is_fixed, value

from ...graph.kinds import Operation
from ...linalg.vectors import EPS, Mask, Vector
from .kernel import Kernel
from .library import NoSecondDerivatives, call_library, entry_of, has_stand_in
from .tape import INPUT

# Relative steps that balance truncation against rounding in central differences.
FIRST_DIFFERENCE = EPS ** (1 / 3)
SECOND_DIFFERENCE = EPS ** (1 / 4)
# These say "undefined here" (math.log(-1), 1/0), so the step is shortened. Others are faults.
UNDEFINED = (ValueError, ArithmeticError)


class CallbackFailure(Exception):
    """An external function raised; the cause is chained. `row` is the slot that called it."""

    def __init__(self, function: Any, arguments: list[Any], instance: int) -> None:
        self.function, self.arguments, self.instance = function, arguments, instance
        self.row = -1


@dataclass(frozen=True, eq=False)
class Call(Operation):
    """An external function as an operation of a graph."""

    call: Any = None


@dataclass(frozen=True)
class ExternalCall:
    """A function together with its arguments that are not numbers: the head of a shape."""

    function: Any
    literals: tuple[tuple[int, Any], ...]  # (position, value)
    whole: tuple[int, ...] = ()  # positions of integers, which a callback may count or index with

    @classmethod
    def of(cls, node: Any) -> ExternalCall:
        function, args = node._fcn, node.args  # Pyomo has no public way to the function
        literals = [
            (k, arg.value if isinstance(arg, NonNumericValue) else arg)
            for k, arg in enumerate(args)
            if isinstance(arg, (str, bytes, NonNumericValue))
        ]
        if isinstance(function, PythonCallbackFunction):  # Pyomo appends the callback's number
            literals.append((len(args) - 1, args[-1].value))
            whole = [k for k, arg in enumerate(args) if k not in dict(literals) and _is_whole(arg)]
            return cls(function, tuple(literals), tuple(whole))
        if isinstance(function, AMPLExternalFunction) and not has_stand_in(function):
            entry_of(function)  # later, its error would pass for an undefined value
        return cls(function, tuple(literals))

    def numeric(self, args: Sequence[Any]) -> list[Any]:
        literal = dict(self.literals)
        return [arg for k, arg in enumerate(args) if k not in literal]

    def arguments(self, numbers: Sequence[float]) -> list[Any]:
        args: list[Any] = [float(number) for number in numbers]
        for position, literal in self.literals:
            args.insert(position, literal)
        for position in self.whole:
            if args[position].is_integer():  # a Param may have changed since
                args[position] = int(args[position])
        return args

    def value(self, numbers: Vector) -> float:
        args = self.arguments(numbers.tolist())
        if isinstance(self.function, AMPLExternalFunction):
            return call_library(self.function, args, None, 0)[0]
        result = self.function.evaluate(args)
        if isinstance(result, np.ndarray) and result.size == 1:  # as a regressor's `predict` gives
            result = result.item()
        return np.nan if isinstance(result, complex) else float(result)

    @functools.cached_property
    def operation(self) -> Call:
        return Call(self.function.name, self._values, 0, call=self)

    def _values(self, *leaves: Vector) -> Vector:
        """Return NaN if the function raises. The solve itself reports that, with the row."""
        with contextlib.suppress(CallbackFailure):
            return next(self._run([], [], np.zeros(0, bool), *leaves))
        return np.full(len(leaves[0]), np.nan)

    def kernel(self, kinds: Sequence[str]) -> Kernel:
        inputs = [k for k, kind in enumerate(kinds) if kind == INPUT]
        pairs = [(a, b) for b in inputs for a in inputs if a <= b]
        return Kernel(inputs, pairs, functools.partial(self._run, inputs, pairs), selective=True)

    def _run(
        self, inputs: list[int], pairs: list[tuple[int, int]], varying: Mask, *leaves: Vector
    ) -> Iterator[Any]:
        points = np.array(leaves).T
        values = np.full(len(points), np.nan)
        self._fill(values, points, np.isfinite(points).all(axis=1), lambda k: self.value(points[k]))
        yield values
        table = np.full((len(points), len(inputs) + len(pairs)), np.inf)

        def derivatives(k: int) -> list[float]:
            moving = [leaf for leaf in inputs if varying[leaf, k]]
            first, second = self._derivatives(moving, points[k]) if moving else ({}, {})
            return [first.get(a, 0.0) for a in inputs] + [second.get(ab, 0.0) for ab in pairs]

        self._fill(table, points, np.isfinite(values), derivatives)
        yield table.T

    def _fill(self, out: Vector, points: Vector, wanted: Any, call: Callable[..., Any]) -> None:
        for k in np.flatnonzero(wanted):
            try:
                out[k] = call(k)
            except UNDEFINED:
                continue
            except Exception as error:
                raise CallbackFailure(self.function, points[k].tolist(), int(k)) from error

    @functools.cached_property
    def _order(self) -> int:
        """How many derivatives the function supplies. A callback's own slots are all that tell."""
        function = self.function
        if not isinstance(function, PythonCallbackFunction) or function._fgh is not None:
            return 2
        return 0 if function._grad is None else 1 if function._hess is None else 2

    def _supplied(self, point: Vector, inputs: list[int], order: int) -> tuple[Any, Any]:
        """Return the function's own gradient and packed Hessian, in its numeric arguments."""
        args = self.arguments(point.tolist())
        place = self.numeric(range(len(args)))
        varying = {place[k] for k in inputs}
        constant = [k not in varying for k in range(len(args))]
        if isinstance(self.function, AMPLExternalFunction):
            return call_library(self.function, args, constant, order)[1:]
        _, first, second = self.function.evaluate_fgh(args, constant, order)
        packed = [a + b * (b + 1) // 2 for b in place for a in place if a <= b]
        return [first[k] for k in place], second and [second[k] for k in packed]

    def _derivatives(
        self, inputs: list[int], point: Vector
    ) -> tuple[dict[int, float], dict[tuple[int, int], float]]:
        """Return the derivatives with respect to the leaves `inputs`, and to pairs of them."""
        pairs = [(a, b) for b in inputs for a in inputs if a <= b]

        def gradient(at: Vector, step: float = FIRST_DIFFERENCE) -> Vector:
            if self._order:
                return np.array(self._supplied(at, inputs, 1)[0], float)[inputs]
            return np.array([difference(self.value, at, k, step) for k in inputs])

        if self._order == 2:
            with contextlib.suppress(NoSecondDerivatives):
                first, second = self._supplied(point, inputs, 2)
                return (
                    {k: first[k] for k in inputs},
                    {(a, b): second[a + b * (b + 1) // 2] for a, b in pairs},
                )
        step = FIRST_DIFFERENCE if self._order else SECOND_DIFFERENCE
        columns = {k: difference(lambda at: gradient(at, step), point, k, step) for k in inputs}
        return (
            dict(zip(inputs, gradient(point), strict=True)),
            {(a, b): columns[b][inputs.index(a)] for a, b in pairs},
        )


def _is_whole(arg: Any) -> bool:
    if getattr(arg, "is_variable_type", bool)() and arg.is_integer():
        return True
    return is_fixed(arg) and isinstance(value(arg, exception=False), Integral)


def difference(function: Callable[[Vector], Any], at: Vector, k: int, relative: float) -> Any:
    """Return a central difference in coordinate k, or a one-sided one at the edge of the domain."""
    # The floor of 0.01 keeps the step clear of rounding at 0, and small beside a small argument.
    step = relative * max(0.01, abs(at[k]))
    found = []
    for offset in (step, -step, 0.0):
        moved = at.copy()
        moved[k] += offset
        try:
            result = function(moved)
        except UNDEFINED:
            continue
        if np.all(np.isfinite(result)):
            found.append((moved[k], result))
        if len(found) == 2:
            return (found[0][1] - found[1][1]) / (found[0][0] - found[1][0])
    raise ArithmeticError("undefined on both sides")
