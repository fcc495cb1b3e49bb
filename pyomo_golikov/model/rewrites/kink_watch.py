"""Notices that a run is held up by a kink. Until then the model is solved as it is written."""

from __future__ import annotations

import functools

import numpy as np

from ...expressions.derivatives.program import Terms
from ...linalg.vectors import Vector
from ...nlp.problem import Problem
from ..compiled import CompiledModel
from ..lifting import Lifting
from .kinks import lift

# Steps that a kink may cut short. Complementarity is the costlier cure, so it waits longer.
PATIENCE, PATIENCE_WITH_PAIRS = 2, 12
MANY = 20  # kinks; a step across so many counts twice
NEARBY = 1e-3
LOOK_EVERY = 6  # short steps between looks at the norms
COLLAPSED = 1e-2  # share of its first value, at which a norm counts as heading for 0
AT_THE_EDGE = 1e-5  # share of its terms, at which a difference under a root has cancelled


def _gaps(terms: Terms, slots: Vector) -> Vector:
    """By argument and instance, the distance from the argument that decides, or from 0 for abs."""
    args, rule = slots[terms.leaves], terms.shape[0]
    return args - (
        0.0 if rule == "abs" else args.min(axis=0) if rule == "min" else args.max(axis=0)
    )


class KinkWatch:
    def __init__(self, compiled: CompiledModel, problem: Problem) -> None:
        self._compiled, self._problem, self._x = compiled, problem, problem.start
        rules = ("abs", "max", "min", "<", "<=")
        self._switches = [terms for terms in compiled.program.terms if terms.shape[0] in rules]
        self._has_root = any("sqrt" in shape or "**" in shape for shape in compiled.shapes)
        self._short = self._crossings = 0
        self.has_seen_enough = False

    def __bool__(self) -> bool:
        return bool(self._switches or self._has_root)

    @functools.cached_property
    def lifting(self) -> Lifting:
        return lift(self._compiled, self._x.tolist())

    def is_at_an_edge(self, x: Vector) -> bool:
        """Of the domain of a root. If so, `lifting` restates the roots from now on."""
        if not (self._has_root and (sums := self.lifting.differences)):
            return False
        terms = self._compiled.values_of([term for node in sums for term in node.args], x)
        firsts = np.cumsum([0, *(node.nargs() for node in sums[:-1])])
        left, sizes = (np.add.reduceat(parts, firsts) for parts in (terms, np.abs(terms)))
        if found := bool((np.abs(left) < AT_THE_EDGE * sizes).any()):
            self.lifting = lift(self._compiled, x.tolist(), roots=True)
        return found

    def is_foregone(self) -> bool:
        """Return whether more Vars lack bounds and curvature than the rows can hold. Then kinks must."""
        problem, functions = self._problem, self._compiled.functions
        flat, rows = np.isinf(problem.lower) & np.isinf(problem.upper), len(problem.row_lower) - 1
        if not self._switches or np.count_nonzero(flat) <= rows:
            return False
        x = problem.start + NEARBY * (1 + np.cos(np.arange(len(flat))) / 2)  # x⁴ is flat at 0
        x = np.clip(x, problem.lower, problem.upper)
        curved = functions.at(x).hessian(np.ones(rows + 1)) != 0
        flat[functions.hessian_rows[curved]] = flat[functions.hessian_columns[curved]] = False
        return bool(np.count_nonzero(flat) > rows and self.lifting.rows) and not self.lifting.pairs

    def is_on_a_ridge(self, x: Vector) -> bool:
        """Return whether x lies on a kink that may open downwards, where a slope of 0 proves nothing."""
        if not (self._switches and self._problem.sense):
            return False
        functions = self._compiled.functions
        slots = functions.at(x).slots
        for terms in self._switches:
            ties = np.count_nonzero(_gaps(terms, slots) == 0, axis=0) > (terms.shape[0] != "abs")
            if (ties & functions.varying[terms.leaves].any(axis=0)).any():
                return bool(self.lifting.pairs)
        return False

    def follow(self, before: Vector, after: Vector) -> None:
        """Take note of a step that the line search has cut short."""
        self._short, self._x = self._short + 1, after
        self.has_seen_enough |= self._is_crossing(before, after) or self._is_collapsing(after)

    def _is_crossing(self, before: Vector, after: Vector) -> bool:
        if not self._switches:
            return False
        refused = np.clip(2 * after - before, self._problem.lower, self._problem.upper)
        crossed = np.count_nonzero(self._sides(before) != self._sides(refused))
        self._crossings += int(crossed > 0) + int(crossed >= MANY)
        if self._crossings < PATIENCE or not self.lifting.rows:
            return False
        return self._crossings >= PATIENCE_WITH_PAIRS or not self.lifting.pairs

    def _is_collapsing(self, x: Vector) -> bool:
        if not self._has_root or self._short % LOOK_EVERY:
            return False
        return self.is_at_an_edge(x) or bool(
            (self._norms(x) <= COLLAPSED * self._first_norms).any()
        )

    def _sides(self, x: Vector) -> Vector:
        """On which side of each kink x lies."""
        slots = self._compiled.functions.at(x).slots
        return np.concatenate([np.sign(_gaps(terms, slots)).ravel() for terms in self._switches])

    @functools.cached_property
    def _first_norms(self) -> Vector:
        return self._norms(self._problem.start)

    def _norms(self, x: Vector) -> Vector:
        return self._compiled.values_of(self.lifting.norms, x)
