"""A program with its chain rule: the `Functions` that a `Problem` is made of."""

from __future__ import annotations

import numpy as np

from ..problem import Indices, Vector
from .chain import Gradients, Hessian
from .program import Program


class TapeFunctions:
    """The outputs of `program` as functions of the slots `free_slots`.

    Every other leaf keeps the value that it has in `program.slots`. Undefined values come back as
    NaN or infinity, so callers run under `np.errstate(all="ignore")`.
    """

    def __init__(self, program: Program, free_slots: Indices) -> None:
        self.program, self.free_slots = program, free_slots
        self.gradients = Gradients(program, free_slots)
        self.varying = self.gradients.count > 0  # by slot
        self.hessian = Hessian(program, self.gradients)
        self.jacobian_rows = self.gradients.rows
        self.jacobian_columns = self.gradients.columns[self.gradients.last].copy()
        self.hessian_rows, self.hessian_columns = self.hessian.rows, self.hessian.columns
        self.nonlinear = self.gradients.reaching(self.hessian.curved_rows)[: program.outputs] > 0

    def at(self, x: Vector) -> TapeEvaluation:
        return TapeEvaluation(self, x)


class TapeEvaluation:
    def __init__(self, functions: TapeFunctions, x: Vector) -> None:
        self._functions, program = functions, functions.program
        self._slots = program.slots.copy()
        self._slots[functions.free_slots] = x
        self._running = program.run(self._slots, functions.varying)
        self.values = self._slots[: program.outputs].copy()
        self._derivatives: tuple[Vector, Vector] | None = None

    def _differentiate(self) -> tuple[Vector, Vector]:
        if self._derivatives is None:
            running, self._running = self._running, []
            program = self._functions.program
            # An interrupt may have cut the last attempt short; its kernels are spent.
            if not running and program.terms:
                return self._functions.at(self._slots[self._functions.free_slots])._differentiate()
            buffer = program.differentiate(running, self._slots)
            self._derivatives = buffer, self._functions.gradients.evaluate(buffer, strict=False)
        return self._derivatives

    def terms(self) -> Vector:
        return self._functions.program.terms_of(self._slots)

    def jacobian(self) -> Vector:
        return self._differentiate()[1][self._functions.gradients.last]

    def strict_jacobian(self) -> Vector:
        gradients = self._functions.gradients
        if np.isfinite(self._differentiate()[0].sum()):
            return self.jacobian()
        return gradients.evaluate(self._differentiate()[0], strict=True)[gradients.last]

    def hessian(self, weights: Vector) -> Vector:
        buffer, gradients = self._differentiate()
        adjoints = self._functions.gradients.adjoints(buffer, weights)
        return self._functions.hessian.evaluate(buffer, gradients, adjoints)
