"""What all parts of a search share: the model's terms, the points, the nodes, and the work done."""

from __future__ import annotations

import math

import numpy as np

from ...graph.intervals import INF, between
from ...graph.propagation import ROUNDS, Box
from ...linalg.vectors import Mask, Vector, accumulate, largest_at
from ...nlp.context import Context, NodeLine
from ...nlp.problem import Problem
from ...nlp.scales.sizes import sizes_of
from ...nlp.search.terms import Terms
from ...nlp.status import Status, Stop
from .frontier import Frontier, Proved
from .rows.conditional import ConditionalRows
from .rows.cuts import named_terms
from .store import Points

BIG_M = 100.0  # An integer has leverage where its term can be so many times the rest of its row.
# Passing ranges through so many groups of nodes costs as much as a Newton step.
GROUPS_PER_STEP = 6
QUICK_ROUNDS = 5  # What only guides a heuristic gets so many rounds of propagation.
PIVOTS_PER_STEP = 12  # So many simplex iterations cost about as much as a small Newton step.
STEP_ENTRIES = 2000  # So many entries of the Jacobian double the cost of a Newton step.


class Ledger:
    """Objectives here are as minimised. `work` is counted in Newton steps, and never by the clock."""

    def __init__(self, problem: Problem, context: Context) -> None:
        assert problem.integers is not None
        self.problem, self.context, self.options = problem, context, context.options
        self.integers: Mask = problem.integers
        # The model only has a meaning if the binaries of its conditions are whole, and some others.
        columns = problem.conditions.off.columns if problem.conditions else np.zeros(0, np.intp)
        self.switches = np.isin(np.arange(len(self.integers)), columns)
        self.never_relaxed = self.switches | (
            False if problem.never_relaxed is None else problem.never_relaxed
        )
        self.terms, self.bends = named_terms(problem, factored=True)
        self.conditional = ConditionalRows(self.terms, problem)
        self.sizes = sizes_of(problem)
        self.box = Box(problem.lower, problem.upper)  # The local solves keep to this box.
        # This box has the names too. Every point that could beat the best lies in it.
        self.implied = self.box.padded(len(self.terms.columns))
        self.points = Points(problem, self.options, self.terms, self.sizes)
        self.frontier = Frontier()
        self.nodes, self.work = 0, 0.0
        # A Newton step on this model costs so many times as much as one on a small model.
        self.step_cost = 1 + len(problem.functions.jacobian_rows) / STEP_ENTRIES
        self.random = np.random.default_rng(self.options.seed)
        self.proposed: Vector | None = None  # This is the best point of the last master.
        self.far: Vector | None = None  # A relaxation has run away to here.
        self._leverage = _leverage(self.terms, self.integers, self.sizes)

    @property
    def bound(self) -> Proved:
        return min(self.frontier.bound, Proved(self.points.value))

    @property
    def gap(self) -> float:
        return self.points.value - self.bound if self.points.best else math.inf

    @property
    def is_closed(self) -> bool:
        """Whether it is proved that nothing is left to find."""
        return self.bound >= self.points.cutoff

    def propagated(self, box: Box, most: float = INF, rounds: int = ROUNDS) -> Box | None:
        """Return what the rows imply for all columns where the objective is at `most` this."""
        self.context.budget.check_time()
        sense, before = self.problem.sense, self.terms.propagator.groups_done
        objective = between(-sense * INF, sense * most) if sense else (-INF, INF)
        found = self.terms.narrowed(box, self.integers, objective, rounds)
        self.work += (self.terms.propagator.groups_done - before) / GROUPS_PER_STEP
        return found

    def narrowed(self, box: Box) -> Box | None:
        """Return the box with what the rows imply for its integers, or None if it is empty."""
        return (implied := self.propagated(box, rounds=QUICK_ROUNDS)) and self.with_integers_of(
            implied, box
        )

    def with_integers_of(self, other: Box, box: Box) -> Box:
        n = len(self.integers)
        return Box(*(np.where(self.integers, a[:n], b) for a, b in zip(other, box, strict=True)))

    def open_in(self, box: Box) -> Mask:
        """Return the integers that still have a choice in the box."""
        return self.integers & (box.lower < box.upper)[: len(self.integers)]

    def is_decided(self, box: Box) -> bool:
        return not self.open_in(box).any()

    def may_relax(self, box: Box) -> bool:
        """Return whether the model means anything with the open integers of this box fractional."""
        return not (self.open_in(box) & self.never_relaxed).any()

    def fractions(self, z: Vector) -> Vector:
        """Return how far each integer is from whole. Beside a big M, that counts for more."""
        x = z[: len(self.integers)]
        return np.abs(x - np.round(x)) * self._leverage

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.options.time_limit - self.context.budget.seconds)

    def tick(self, seconds: float) -> None:
        """Keep the log and the limits while HiGHS works."""
        self.show()
        self.context.budget.tick(seconds)

    def count_pivots(self, count: float) -> None:
        """Add iterations of the simplex method to the work. Beside a large model's steps they are cheap."""
        self.work += count / (PIVOTS_PER_STEP * self.step_cost)

    def count_node(self) -> None:
        self.context.budget.check_time()
        if self.nodes >= self.options.max_nodes:
            raise Stop(Status.NODE_LIMIT)
        self.nodes += 1
        self.show()

    def show(self, source: str = "") -> None:
        if self.context.observer.level:
            sense, best = self.problem.sense or 1.0, self.points.best
            bound = sense * self.bound if self.problem.sense else math.inf
            line = NodeLine(self.nodes, best.values[0] if best else None, bound, source)
            self.context.observer.show_node(line)


def _leverage(terms: Terms, integers: Mask, sizes: Vector) -> Vector:
    """Return by integer how much its fraction is magnified in the rows, and 0 for other variables."""
    entries = terms.matrix[1:, : len(integers)].tocoo()
    others = np.abs(entries.data) * (sizes * ~integers)[entries.col]
    others = accumulate(entries.row, others, entries.shape[0])[entries.row]
    ratios = largest_at(
        entries.col, np.where(others > 0, entries.data / others, 0.0), len(integers)
    )
    return np.where(integers, np.maximum(1.0, ratios / BIG_M), 0.0)
