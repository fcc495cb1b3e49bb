"""What the graph of a model's rows says about them, for the data that their functions hold."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...graph.canonical import Canonical, canonical
from ...graph.graph import Graph, Scaled, Sums
from ...graph.intervals import EVERYTHING, INF, Range, hull, where
from ...graph.operations import POWER, PRODUCT, SQUARE
from ...graph.passes.convexity import Convexity, Facts
from ...graph.passes.guards import Guards, guarded
from ...graph.passes.quadratics import Cones
from ...graph.passes.squares import squares_in
from ...graph.propagation import Box, Propagator, padded
from ...linalg.vectors import Indices, Mask, Vector
from ...nlp.problem import Problem, Squares, Tick
from ...nlp.search.conditions import ALWAYS
from ...nlp.search.terms import Terms
from ..derivatives.chain import TooDense
from ..derivatives.functions import TapeFunctions
from ..derivatives.program import Memo
from .folding import functions_of
from .unfolding import graph_of

PROOF_ROUNDS = 30  # A proof of a conflict takes so many rounds of propagation at most.
PROOF_GAIN = 1e-4  # It goes on while some range loses this share.


@dataclass
class _Signs:
    first: object  # It stands for the problem that asked first.
    box: Box
    moves: Mask
    facts: Facts | None = None


def _facts(graph: Graph, box: Box, moves: Mask | None = None) -> Facts:
    moves = box.lower < box.upper if moves is None else moves
    return Convexity.within(graph, graph.leaves, box, moves).of(graph.outputs)


class GraphStructure:
    """The rows that are `incomplete` have a further part, which a grey box adds."""

    def __init__(self, functions: TapeFunctions, incomplete: Mask, is_lifted: bool = False) -> None:
        self._functions, self._program, self._incomplete = functions, functions.program, incomplete
        self._memo, self._is_lifted = Memo(), is_lifted
        self.values = self._program.slots[self._program.leaf_slots]  # They go by leaf.

    @functools.cached_property
    def places(self) -> Indices:
        """By column, its place among the leaves."""
        place = np.zeros(len(self._program.slots), np.intp)
        place[self._program.leaf_slots] = np.arange(len(self.values))
        return place[self._functions.free_slots]

    @property
    def columns(self) -> Indices:
        """By column, its node in every graph."""
        return 1 + self.places

    def point(self, x: Vector) -> Vector:
        """Return the values of the leaves at x."""
        values = self.values.copy()
        values[self.places] = x[: len(self.places)]
        return values

    def written(self, rows: Indices) -> Graph:
        return self._program.memo.get_or(rows.tobytes(), lambda: graph_of(self._program, rows))

    def graph(self, rows: Indices) -> Graph:
        """Return the canonical graph of these rows, with the data and the Vars of equal bounds folded in."""
        data = self.point(self._functions.pinned + np.zeros(len(self.places)))
        return self._memo.get_or(rows.tobytes(), lambda: canonical(self.written(rows), data))

    def refutes(self, rows: Indices, limits: Range, lower: Vector, upper: Vector) -> bool:
        """Return whether the ranges prove that these rows cannot all meet their limits."""
        kept = np.flatnonzero(rows < len(self._incomplete))
        kept = kept[~self._incomplete[rows[kept]]]
        graph, limits = self.graph(rows[kept]), (limits[0][kept], limits[1][kept])
        propagator = Propagator(graph, graph.leaves)
        return not propagator.narrowed(
            self._box(lower, upper), limits, None, PROOF_ROUNDS, PROOF_GAIN
        )

    def _box(self, lower: Vector, upper: Vector) -> Box:
        """Return the ranges of all leaves."""
        return Box(np.fmax(self.point(lower), -INF), np.fmin(self.point(upper), INF))

    def convex_rows(self, sides: Vector, lower: Vector, upper: Vector) -> Mask:
        """Return by row whether it is known to be convex where `sides` is 1, and concave where it is -1."""
        is_curved = self._functions.nonlinear[: len(self._incomplete)]
        known, rows = np.ones(len(sides), bool), np.flatnonzero(is_curved)
        known[: len(is_curved)] = ~self._incomplete | (sides[: len(is_curved)] == 0)
        if not sides[rows].any():
            return known
        box = self._box(lower, upper)
        bends = (sides[rows] == 0) | self._by_signs(rows, box, sides[rows])
        if not bends.all():
            bends |= self._memo.get_or(
                np.array(box).tobytes(), lambda: _facts(self.graph(rows), box)
            ).bends(sides[rows])
        known[rows] &= bends
        return known

    def _by_signs(self, rows: Indices, box: Box, sides: Vector) -> Mask | bool:
        """Return what the signs that the leaves have had in all solves so far show to be convex.

        That stays true while no new sign turns up, so most re-solves need no analysis of their own.
        """
        signs, moves = (
            Box(np.where(box.lower >= 0, 0.0, -INF), np.where(box.upper <= 0, 0.0, INF)),
            box.lower < box.upper,
        )
        seen = self._program.memo.get_or(
            ("signs", rows.tobytes()), lambda: _Signs(self._memo.token, signs, moves)
        )
        if seen.first is self._memo.token:  # A single solve would gain nothing by it.
            return False
        signs, moves = Box(*hull(signs, seen.box)), moves | seen.moves
        if not (
            seen.facts and np.array_equal(signs, seen.box) and np.array_equal(moves, seen.moves)
        ):
            seen.box, seen.moves, seen.facts = (
                signs,
                moves,
                _facts(canonical(self.written(rows)), signs, moves),
            )
        return seen.facts.bends(sides)

    def _cones(self, problem: Problem, rows: Indices) -> tuple[Graph, Cones, Vector]:
        """Return the graph of all rows that have a limit, the cones among `rows`, and their limits."""
        limits, box = problem.limits, self._box(problem.lower, problem.upper)
        graph, sides = self.graph(np.arange(problem.own_rows)), problem.sides()[rows]
        is_limited = (limits[0] > -INF) | (limits[1] < INF) | (np.arange(problem.own_rows) == 0)
        graph, ends = (
            graph.part(graph.outputs.times(1.0 * is_limited)),
            np.where(sides > 0, limits[1][rows], limits[0][rows]),
        )
        owners, terms = graph.linear_forms(graph.outputs.take(rows).times(sides))
        bodies = Sums(
            np.r_[owners, : len(rows)], Scaled.joined([terms, Scaled.numbers(-sides * ends)])
        )
        cones = Cones(graph, bodies.merged(), len(rows))
        if cones.found.any():  # The signs of u and v may follow from other rows.
            certain, limits = _certain(graph, problem)
            propagator = Propagator(certain, np.arange(graph.size), doubt=0.0)
            ranges = Box(*Propagator(graph, graph.leaves, doubt=0.0).of_nodes(box))
            cones.confine(propagator.narrowed(ranges, limits) or ranges)
        return graph, cones, ends

    def cones(self, problem: Problem, rows: Indices) -> Mask:
        """Return which of these inequalities are second-order cones."""
        return self._cones(problem, rows)[1].found & ~self._incomplete[rows]

    def squares(self, row: int, fewest: int, tick: Tick) -> Squares | None:
        """Return a row as a sum of at least `fewest` squares."""
        if self._is_lifted or self._incomplete.any():
            return None
        graph, data = self.written(np.array([row])), self.point(np.full(len(self.places), np.nan))
        if np.count_nonzero(graph.is_a(np.arange(graph.size), SQUARE, POWER, PRODUCT)) < fewest:
            return None
        found = self._memo.get_or(("squares", row), lambda: squares_in(graph, data))
        if not found or len(found[1]) < fewest:
            return None
        tick()
        residuals, weights, linear = found
        columns = np.flatnonzero(graph.reached(residuals.nodes)[self.columns])
        try:
            functions = self._memo.get_or(
                ("residuals", row),
                lambda: functions_of(graph.part(residuals), self.values, self.places[columns]),
            )
        except TooDense:
            return None
        return Squares(functions, columns, weights, np.flatnonzero(np.isin(self.places, linear)))

    def terms(self, problem: Problem, kept_whole: Mask, factored: bool) -> Terms:
        """Name the nonlinear terms. Unless they are `factored`, each cone is written with its norm."""
        from .naming import Namer  # A continuous model never pays for this import.

        sides, is_curved = (
            problem.sides()[: problem.own_rows],
            self._functions.nonlinear[: problem.own_rows],
        )
        rows = np.flatnonzero(is_curved & (sides != 0) & ~self._incomplete & (not factored))
        graph, cones, ends = self._cones(problem, rows := rows[rows > 0])
        if cones.found.any():
            draft, own = Canonical(len(graph.leaves)), rows[cones.found]
            outputs = graph.outputs.within(images := draft.images(graph))
            norms = cones.as_norms(draft, images).times(sides[own])
            outputs.put(own, draft.plus(norms, Scaled.numbers(ends[cones.found])))
            graph = draft.part(outputs)
        assert problem.integers is not None
        box, facts = self._box(problem.lower, problem.upper), None
        if is_curved.any():  # The rows may imply a sign that the bounds do not.
            certain, limits = _certain(graph, problem)
            box = Propagator(certain, graph.leaves).narrowed(box, limits) or box
        guards = Guards(graph, (box.lower[:0], box.upper[:0]), rows[:0], rows[:0])
        if problem.conditions:
            ranges = Propagator(graph, graph.leaves).of_nodes(box)
            guards = guarded(graph, ranges, problem.conditions.by_row)
        graph, box = guards.graph, Box(*map(np.append, box, guards.ranges))
        kept_whole = padded(kept_whole, len(graph.outputs.nodes), False)
        namer, is_factored = Namer(graph, self.places), ~kept_whole & factored
        namer.name_terms(~is_factored, kept_whole, problem.integers)
        if factored and is_curved.any():
            facts = Convexity.within(graph, graph.leaves, box, np.ones(len(graph.leaves), bool))
        namer.name_factors(is_factored, problem.integers, facts)
        return namer.terms(problem, guards, self.values, self._incomplete)


def _certain(graph: Graph, problem: Problem) -> tuple[Graph, Range]:
    """Return the graph and the limits of a problem's rows, without those that have a condition."""
    if not problem.conditions:
        return graph, problem.limits
    is_certain = problem.conditions.by_row == ALWAYS
    return graph.part(graph.outputs.times(1.0 * is_certain)), where(
        is_certain, problem.limits, EVERYTHING
    )
