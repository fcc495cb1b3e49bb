"""Notices that a run is held up by a kink. Until then the model is solved as it is written."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...graph.operations import OPERATIONS, POWER, ROOT
from ...linalg.vectors import Vector, accumulate
from ...nlp.options import Options
from ...nlp.problem import Problem, Tick
from ...nlp.statement import Statement
from ..collector import no_garbage_collection
from ..compiled import CompiledModel
from ..evaluation_errors import naming_failures

if TYPE_CHECKING:
    from .lifting import LiftedModel
    from .rounds import Rounds

# Steps that a kink may cut short. Complementarity is the costlier cure, so it waits longer.
PATIENCE, PATIENCE_WITH_PAIRS = 2, 12
MANY = 20  # A step across so many kinks counts twice.
NEARBY = 1e-3
LOOK_EVERY = 6  # So many short steps lie between two looks at the norms.
COLLAPSED = 1e-2  # A norm counts as heading for 0 at this share of its first value.
AT_THE_EDGE = 1e-5  # A difference under a root has cancelled at this share of its terms.

State = Callable[[CompiledModel, Options], Statement]


class KinkWatch:
    def __init__(
        self, compiled: CompiledModel, problem: Problem, options: Options, state: State
    ) -> None:
        """Watch a run on the problem. `state` makes the statement of a lifted form."""
        self._compiled, self._options, self._state = compiled, options, state
        self._problem, self._x = problem, problem.start
        self.conditions = len(compiled.components.complementarities)
        operations = compiled.operations if options.may_rewrite else set()
        kinked = {own.name for own in operations if own.gap and not own.jumps}
        self._switches = [terms for terms in compiled.program.terms if terms.shape[0] in kinked]
        self._has_root = ROOT in operations or POWER in operations
        self._short = self._crossings = 0
        self.has_seen_enough = False

    def __bool__(self) -> bool:
        return bool(self._switches or self._has_root)

    def _lifted(self, x: Vector, with_roots: bool) -> LiftedModel:
        from .lifting import LiftedModel  # A smooth model never pays for this import.

        return LiftedModel(self._compiled, x, with_roots)

    @functools.cached_property
    def lifted(self) -> LiftedModel:
        return self._lifted(self._x, with_roots=False)

    @property
    def has_kinks(self) -> bool:
        return bool(self.conditions or (self and self.lifted))

    def lift(self, tick: Tick) -> Rounds:
        from .rounds import Rounds

        with no_garbage_collection():
            compiled = self.lifted.compiled(tick)
        with naming_failures(compiled):
            return Rounds(
                self.lifted, self._state(compiled, self._options), self._problem, self._options
            )

    def is_at_an_edge(self, x: Vector) -> bool:
        """Return whether x is at the edge of a root's domain. If so, the roots are lifted from now on."""
        if not (self._has_root and len(sums := self.lifted.kinks.differences)):
            return False
        terms = self.lifted.kinks.their_terms.evaluated(self.lifted.point(x))
        left, sizes = (accumulate(sums, parts, 0) for parts in (terms, np.abs(terms)))
        if found := bool((np.abs(left) < AT_THE_EDGE * sizes).any()):
            self.lifted = self._lifted(x, with_roots=True)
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
        return (
            bool(np.count_nonzero(flat) > rows and self.lifted.lifting.rows)
            and not self.lifted.prices
        )

    def is_on_a_ridge(self, x: Vector) -> bool:
        """Return whether x lies on a kink that may open downwards, where a slope of 0 proves nothing."""
        if not (self._switches and self._problem.sense):
            return False
        functions = self._compiled.functions
        moves = np.concatenate(
            [functions.varying[terms.leaves].any(axis=0) for terms in self._switches]
        )
        return bool((moves & (self._by_kink("gap", x) == 0)).any() and self.lifted.prices)

    def _by_kink(self, field: str, x: Vector) -> Vector:
        """Return at x what this field of each kink's entry in the table gives."""
        slots = self._compiled.functions.at(x).slots
        return np.concatenate(
            [getattr(OPERATIONS[t.shape[0]], field)(*slots[t.leaves]) for t in self._switches]
        )

    def follow(self, before: Vector, after: Vector) -> None:
        """Take note of a step that the line search has cut short."""
        self._short, self._x = self._short + 1, after
        self.has_seen_enough |= self._is_crossing(before, after) or self._is_collapsing(after)

    def _is_crossing(self, before: Vector, after: Vector) -> bool:
        if not self._switches:
            return False
        refused = np.clip(2 * after - before, self._problem.lower, self._problem.upper)
        crossed = np.count_nonzero(
            self._by_kink("piece", before) != self._by_kink("piece", refused)
        )
        self._crossings += int(crossed > 0) + int(crossed >= MANY)
        if self._crossings < PATIENCE or not self.lifted.lifting.rows:
            return False
        return self._crossings >= PATIENCE_WITH_PAIRS or not self.lifted.prices

    def _is_collapsing(self, x: Vector) -> bool:
        if not self._has_root or self._short % LOOK_EVERY:
            return False
        norms = self.lifted.norms
        return self.is_at_an_edge(x) or bool(
            (norms(x) <= COLLAPSED * norms(self._problem.start)).any()
        )
