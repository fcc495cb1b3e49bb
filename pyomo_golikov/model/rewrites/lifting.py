"""Restates the kinks and the complementarity conditions of a compiled model."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.kernel.parameter import parameter

from ...expressions.derivatives.program import Program
from ...expressions.graphs.folding import tape_of
from ...expressions.graphs.unfolding import graph_of
from ...expressions.walk.walk import Walk
from ...graph.canonical import canonical
from ...graph.operations import BRANCH
from ...graph.passes.branches import with_joined_branches
from ...graph.passes.kinks import Kinks, Lifting
from ...linalg.vectors import Vector
from ...nlp.problem import Tick
from ..compiled import CompiledModel
from ..helpers import HelperRow, HelperVar
from ..reading.complementarity import Complement
from ..reading.data import number


class LiftedModel:
    """The lifting for the present Params and fixed Vars. The branches of an Expr_if must meet near x."""

    def __init__(self, written: CompiledModel, x: Vector, with_roots: bool = False) -> None:
        self._written, structure, program = written, written.structure, written.program
        self._conditions = conditions = list(
            Complement.all_of(written.components.complementarities)
        )
        self._data, point, data = (
            written.data,
            structure.point(x),
            structure.point(np.full(len(x), np.nan)),
        )
        # Their sides are no rows, so they are walked only now, with the Vars in order.
        if conditions:
            outputs = [body for _, body, _ in written.sides()]
            outputs[0] += [(0.0, var) for var in reversed(written.all_variables)]
            outputs += [
                [] if side is None else [(1.0, side)] for one in conditions for side in one.sides
            ]
            walk, count = (
                Walk(outputs, lambda row: f"'{self._owner(row).name}'"),
                len(written.all_variables),
            )
            program, self._data, values = Program(walk.tape), walk.data, [*map(number, walk.data)]
            point, data = (np.concatenate([by_leaf[:count], values]) for by_leaf in (point, data))
        graph = graph_of(program, np.arange(program.outputs))
        graph = (
            with_joined_branches(graph, data, point)
            if BRANCH in graph.operations
            else canonical(graph)
        )
        is_down, is_up = np.ones((2, program.outputs), bool)
        is_up[: written.own_rows], is_down[: written.own_rows] = written.has_limits
        is_down[0], is_up[0] = written.sense > 0, written.sense < 0
        self.kinks, self._point, self._places = (
            Kinks(graph, data, is_down, is_up),
            point,
            structure.places,
        )
        self.lifting = Lifting(self.kinks, with_roots)
        # By the id of a user's row, this helper row has its dual.
        self.speaks_for: dict[int, int] = {}
        self._lift_conditions()
        self.smoothing, self.prices = parameter(0.0), [parameter(0.0) for _ in self.lifting.pairs]

    def __bool__(self) -> bool:
        return bool(self.lifting.count or self._conditions)

    def point(self, x: Vector) -> Vector:
        """Return the values of the written model's leaves at x."""
        self._point[self._places] = x[: len(self._places)]
        return self._point

    def norms(self, x: Vector) -> Vector:
        return self.lifting.norms.evaluated(self.point(x))

    def radicands(self, x: Vector) -> Vector:
        """Return the values under the roots that are lifted."""
        graph, nodes = (
            self.kinks.graph,
            np.array([node for *_, node in self.lifting.roots], np.intp),
        )
        return graph.part(graph.operand(nodes, 0)).evaluated(self.point(x))

    def columns_below(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a place in `nodes` and a column of the written model below it."""
        column_of = np.full(self.kinks.graph.size, -1)
        column_of[1 + self._places] = np.arange(len(self._places))
        places, below = self.kinks.graph.below_each(nodes)
        return places[column_of[below] >= 0], column_of[below][column_of[below] >= 0]

    def _owner(self, output: int) -> Any:
        written = self._written
        place = (output - written.own_rows) // len(Complement.SIDES)
        return written.rows[output] if output < written.own_rows else self._conditions[place].owner

    def _lift_conditions(self) -> None:
        """Give each finite limit a gap to it and a pull away from it, of which one must be 0."""
        lifting, signs = self.lifting, [one.signs() for one in self._conditions]
        for kind in dict.fromkeys(signs):
            places = np.array([k for k, own in enumerate(signs) if own == kind])
            owners = self._written.own_rows + len(Complement.SIDES) * places
            lower, body, upper, other = (
                lifting.outputs.take(owners + k) for k in range(len(Complement.SIDES))
            )
            if kind is None:
                lifting.split(owners, [body, lower.times(-1.0)], ())
                continue
            self.speaks_for |= {
                id(self._owner(k)): row for row, k in enumerate(owners.tolist(), len(lifting.rows))
            }
            for sign, pull in zip(kind, lifting.split(owners, [other], kind), strict=True):
                limit = lower if sign > 0 else upper
                lifting.pair(lifting.split(owners, [body, limit.times(-1.0)], [sign])[0], pull)

    def compiled(self, tick: Tick) -> CompiledModel:
        """Return the lifted model. Its first rows and columns are those of the written one."""
        written, lifting = self._written, self.lifting
        sense = written.sense or float(bool(lifting.pairs))
        helpers = [HelperVar(self._owner(owner), lower) for owner, lower in lifting.helpers]
        rows = [HelperRow(self._owner(owner), lower) for owner, lower in lifting.rows]
        counts = len(written.all_variables), len(self._data) + 1, len(helpers), len(self.prices)
        tape = tape_of(
            lifting.graph(written.own_rows, sense), np.repeat([True, False, True, False], counts)
        )
        return written.with_helpers(
            tape, helpers, [*self._data, self.smoothing, *self.prices], rows, sense, tick
        )
