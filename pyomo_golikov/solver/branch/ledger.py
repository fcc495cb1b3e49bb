"""Keeps the accounts of a search: its subproblems, the points found, the bound and the limits."""

from __future__ import annotations

import collections
import math
from dataclasses import replace

import numpy as np

from ...linalg.vectors import Mask, Vector, accumulate, clipped, largest, largest_at
from ...nlp.context import Context, Effort, NodeLine, Solve
from ...nlp.errors import EvaluationError
from ...nlp.options import Options
from ...nlp.problem import Problem
from ...nlp.propagation import Box, Propagator
from ...nlp.result import OuterStep, Result, WarmStart
from ...nlp.sizes import sizes_of
from ...nlp.status import Status, Stop
from ...nlp.terms import Terms
from ...nlp.verdict.check import is_feasible, limits_of

RELAXED_TOL = 1e-6  # A node's relaxation only guides the search, so it needs fewer digits.
NODE_STEPS = 150  # A subproblem gets so many Newton steps, once the root has been solved.
SOLVE_WORK = 10  # Setting up a subproblem costs about as much as this many Newton steps.
REMEMBERED = 10_000  # So many choices of the integers are remembered, and not solved twice.
MOST_KEPT = 20  # So many of the best points are kept for the user.
RESOLUTION = 10.0  # A solution gives the objective to so many times `tol` of its terms.
RUN_AWAY = 2.0**53  # Beyond this, every float is whole.
BIG_M = 100.0  # An integer has leverage where its term can be so many times the rest of its row.
ENDING = Status.TIME_LIMIT, Status.CPU_LIMIT, Status.CALLBACK, Status.INTERRUPTED


class Ledger:
    """Objectives here are as minimised. `work` is counted in Newton steps."""

    def __init__(self, problem: Problem, context: Context, solve: Solve, terms: Terms) -> None:
        assert problem.integers is not None
        self.problem, self.context, self.options = problem, context, context.options
        self.integers: Mask = problem.integers
        self.box = Box(problem.lower, problem.upper)
        self.found: list[Result] = []  # These have whole integers and hold. The best comes first.
        self.history: list[OuterStep] = []  # It belongs to the best.
        self.bound, self.nodes, self.work = -math.inf, 0, 0.0
        self.error: EvaluationError | None = None
        self.has_values = False  # It is true once any subproblem has been defined.
        self.propagator = Propagator(terms, self.integers)
        self.random = np.random.default_rng(self.options.seed)
        self.sizes = sizes_of(problem)
        self._leverage = _leverage(terms, self.integers, self.sizes)
        self._solve = solve
        self._ray: Result | None = None  # It is a far point whose integers have run away.
        self._root_terms = self._best_terms = 0.0  # These are the objective's terms at two points.
        self._tried: collections.OrderedDict[int, bool] = collections.OrderedDict()
        self._last_history: list[OuterStep] = []
        self._steps = self.options.max_iter

    @property
    def best(self) -> Result | None:
        return self.found[0] if self.found else None

    def objective(self, result: Result) -> float:
        return float(self.problem.sense and self.problem.sense * result.values[0])

    @property
    def cutoff(self) -> float:
        """A node whose objective is at least this holds nothing worth finding."""
        if not (best := self.best):
            return math.inf
        if not self.problem.sense or best.status is Status.UNBOUNDED:
            return -math.inf
        options, value = self.options, self.objective(best)
        # No gap can be closed further than the objective is known.
        rounding = RESOLUTION * options.tol * max(self._root_terms, self._best_terms)
        return value - max(options.abs_gap, options.rel_gap * abs(value), rounding)

    @property
    def is_closed(self) -> bool:
        """Whether it is proved that nothing is left to find."""
        return self.bound >= self.cutoff

    def narrowed(self, box: Box) -> Box | None:
        """Return the box with what the rows imply for its integers, or None if it is empty."""
        self.work += 1
        if not (implied := self.propagator.narrowed(box)):
            return None
        n = len(self.integers)
        return Box(*(np.where(self.integers, a[:n], b) for a, b in zip(implied, box, strict=True)))

    def open_in(self, box: Box) -> Mask:
        """Return the integers that still have a choice in the box."""
        return self.integers & (box.lower < box.upper)

    def fractions(self, x: Vector) -> Vector:
        """Return how far each integer is from whole. Beside a big M, that counts for more."""
        return np.abs(x - np.round(x)) * self._leverage

    def is_decided(self, box: Box) -> bool:
        return not self.open_in(box).any()

    def count_node(self) -> None:
        self.context.budget.check_time()
        if self.nodes >= self.options.max_nodes:
            raise Stop(Status.NODE_LIMIT)
        self.nodes += 1
        self.show()

    def show(self, source: str = "") -> None:
        sense, best = self.problem.sense or 1.0, self.best
        line = NodeLine(self.nodes, best.values[0] if best else None, sense * self.bound, source)
        self.context.observer.show_node(line)

    def root(self, problem: Problem) -> Result:
        """Solve the relaxation with every attempt, from the problem's own start."""
        found = self._solved(problem, None, Effort.ALL, self.options)
        self._steps = min(self._steps, max(NODE_STEPS, 2 * self.context.budget.steps))
        if found.status.solved:
            self._root_terms = float(problem.functions.at(found.x).terms()[0])
        return found

    def relaxation(
        self, box: Box, near: Result | Vector, problem: Problem | None = None, exact: bool = False
    ) -> Result:
        """Solve the relaxation within a box, from a point or warm from an earlier result."""
        tol, options = max(self.options.tol, RELAXED_TOL), self.options
        if not exact:
            options = replace(options, tol=tol, acceptable_tol=100 * tol, max_iter=self._steps)
        return self._within(problem or self.problem, box, near, Effort.ONE_RUN, options)

    def is_new(self, x: Vector) -> bool:
        return self._key(x) not in self._tried

    def is_settled(self, x: Vector) -> bool:
        """Return whether these integers have given a solution, or a proof that there is none."""
        return self._tried.get(self._key(x), False)

    def try_choice(
        self, x: Vector, source: str, near: Result | None = None, effort: Effort = Effort.ONE_RUN
    ) -> Result | None:
        """Fix the integers nearest to x and solve for the rest, unless the rows rule that out."""
        x = clipped(np.where(self.integers, np.round(x) + 0.0, x), *self.box)
        if len(self._tried) > REMEMBERED:
            self._tried.popitem(last=False)
        was_settled, self._tried[key] = self._tried.get(key := self._key(x), False), True
        self.work += 1
        if not self.propagator.narrowed(box := self.box.fixing(self.integers, x)):
            return None
        options = replace(self.options, max_iter=self._steps)
        found = self._within(self.problem, box, near or x, effort, options)
        self._tried[key] = was_settled or found.status.solved or bool(found.conflict.proof)
        self._keep(found, box, source)
        self._accept_the_ray()
        return found

    def follow_ray(self, far: Result, x: Vector) -> None:
        """Find out whether an unbounded relaxation, solved from x, is also unbounded with whole integers."""
        whole = np.where(self.integers, np.round(far.x), far.x)
        if largest(whole[self.integers]) < RUN_AWAY:
            self.try_choice(np.where(self.integers, whole, x), "tree")
        elif is_feasible(self.problem, whole, limits_of(self.options)[0]):
            self._ray = replace(far, x=whole)
            self._accept_the_ray()

    def _accept_the_ray(self) -> None:
        """So far out every number is whole, so a ray only counts beside a point of ordinary size."""
        if self._ray and self.found:
            self.found = [self._ray]

    def finish_the_best(self) -> None:
        """Give every attempt and all steps to a best point that is feasible but not yet optimal."""
        if (best := self.best) and best.status.is_failure:
            self._steps = self.options.max_iter
            self.try_choice(best.x, "last solve", effort=Effort.ALL)

    def _key(self, x: Vector) -> int:
        return hash((np.round(x[self.integers]) + 0.0).tobytes())

    def _keep(self, found: Result, box: Box, source: str) -> None:
        problem = self.problem.with_bounds(*box)
        if not (found.status.solved or found.status is Status.UNBOUNDED):
            if not is_feasible(problem, found.x, limits_of(self.options)[0]):
                return
            found = found.with_status(Status.STALLED)
        key, before, cutoff = self._key(found.x), self.best, self.cutoff
        ranked = sorted([*self.found, found], key=self._rank)
        same = [other for other in ranked if self._key(other.x) == key][1:]
        self.found = [other for other in ranked if other not in same][:MOST_KEPT]
        if self.best is not before:
            self.history = self._last_history
            self._best_terms = float(problem.functions.at(found.x).terms()[0])
            if not before or self.objective(found) < cutoff:
                self.show(source)

    def _rank(self, found: Result) -> float:
        """A point that is only feasible must be clearly better than a solution to come before it."""
        value = -math.inf if found.status is Status.UNBOUNDED else self.objective(found)
        return value + (self.options.rel_gap * abs(value) if found.status.is_failure else 0.0)

    def _within(
        self, problem: Problem, box: Box, near: Result | Vector, effort: Effort, options: Options
    ) -> Result:
        x, warm = near.x if isinstance(near, Result) else near, None
        if isinstance(near, Result) and near.status.solved:
            warm = WarmStart(near.multipliers, near.optimum.tau)
        within = replace(problem.with_bounds(*box), start=clipped(x, *box))
        return self._solved(within, warm, effort, options)

    def _solved(
        self, problem: Problem, warm: WarmStart | None, effort: Effort, options: Options
    ) -> Result:
        budget = self.context.budget
        budget.check_time()
        context = Context.silent(budget.left(options) or options, self.context.hooks)
        try:
            found = self._solve(problem, context, warm, effort)
            self.has_values = True
        except EvaluationError as error:  # The model may only be undefined for this choice.
            if options.halt_on_ampl_error:
                raise
            self.error = self.error or error
            found = Result.of(
                Status.STALLED, problem.start, np.full(len(problem.row_lower), np.nan)
            )
        budget.spend(context.budget.steps)
        self.work += SOLVE_WORK + context.budget.steps
        self._last_history = context.observer.history
        if found.status in ENDING:
            raise Stop(found.status)
        # The derivatives at x would take far more memory than an open node needs.
        return found.with_evidence(at_x=None) if found.status.solved else found


def _leverage(terms: Terms, integers: Mask, sizes: Vector) -> Vector:
    """Return by integer how much its fraction is magnified in the rows, and 0 for other variables."""
    entries = terms.matrix[1:, : len(integers)].tocoo()
    others = np.abs(entries.data) * (sizes * ~integers)[entries.col]
    others = accumulate(entries.row, others, entries.shape[0])[entries.row]
    ratios = largest_at(
        entries.col, np.where(others > 0, entries.data / others, 0.0), len(integers)
    )
    return np.where(integers, np.maximum(1.0, ratios / BIG_M), 0.0)
