"""Keeps the accounts of a search: its subproblems, the points found, the bound and the limits."""

from __future__ import annotations

import collections
import contextlib
import math
from dataclasses import replace

import numpy as np

from ...graph.propagation import Box
from ...linalg.vectors import LAST_DIGITS, NOISE, Mask, Vector, accumulate, clipped, largest_at
from ...nlp.context import Budget, Confirm, Context, Effort, NodeLine
from ...nlp.errors import EvaluationError
from ...nlp.options import Options
from ...nlp.problem import Problem
from ...nlp.result import OuterStep, Proof, Result, WarmStart
from ...nlp.scales.sizes import sizes_of
from ...nlp.status import Status, Stop
from ...nlp.terms import Terms
from ...nlp.verdict.check import is_feasible, limits_of
from ..prepared import Prepared

RELAXED_TOL = 1e-6  # A node's relaxation only guides the search, so it needs fewer digits.
NODE_STEPS = 150  # A subproblem gets so many Newton steps, once the root has been solved.
SOLVE_WORK = 10  # Setting up a subproblem costs about as much as this many Newton steps.
REMEMBERED = 10_000  # So many choices of the integers are remembered, and not solved twice.
MOST_KEPT = 20  # So many of the best points are kept for the user.
# At a limit, the last point of HiGHS is still solved for, within this share of the time so far.
GRACE = 0.1
GRACE_SECONDS = 0.1, 1.0  # That time is kept within this range.
BIG_M = 100.0  # An integer has leverage where its term can be so many times the rest of its row.
ENDING = Status.TIME_LIMIT, Status.CPU_LIMIT, Status.CALLBACK, Status.INTERRUPTED


class Ledger:
    """Objectives here are as minimised. `work` is counted in Newton steps."""

    def __init__(
        self, problem: Problem, context: Context, solver: Prepared, confirm: Confirm, terms: Terms
    ) -> None:
        assert problem.integers is not None
        self.problem, self.context, self.options = problem, context, context.options
        self.integers: Mask = problem.integers
        self.box = Box(problem.lower, problem.upper)
        self.found: list[Result] = []  # These have whole integers and hold. The best comes first.
        self.history: list[OuterStep] = []  # It belongs to the best.
        self.bound, self.nodes, self.work = -math.inf, 0, 0.0
        self.error: EvaluationError | None = None
        self.has_values = False  # It is true once any subproblem has been defined.
        self.random = np.random.default_rng(self.options.seed)
        self.sizes = sizes_of(problem)
        self._leverage = _leverage(terms, self.integers, self.sizes)
        self._solver, self._confirm = solver, confirm
        self.proposed: Vector | None = None  # This is the best point of the last master.
        self.far: Vector | None = None  # A relaxation has run away to here.
        # These are the objective's terms at the best point, and the least step of any of them there.
        self._terms, self._best_terms, self.least_step = terms, 0.0, 0.0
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
        # An optimum of 0 may have no terms, and is then known to the last digits of the least step.
        rounding = max(NOISE * self._best_terms, LAST_DIGITS * self.least_step)
        return value - max(options.abs_gap, options.rel_gap * abs(value), rounding)

    @property
    def is_closed(self) -> bool:
        """Whether it is proved that nothing is left to find."""
        return self.bound >= self.cutoff

    def narrowed(self, box: Box) -> Box | None:
        """Return the box with what the rows imply for its integers, or None if it is empty."""
        self.work += 1
        if not (implied := self._terms.narrowed(box, self.integers)):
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
        return found

    def relaxation(
        self, box: Box, near: Result | Vector, problem: Problem | None = None, exact: bool = False
    ) -> Result:
        """Solve the relaxation within a box, from a point or warm from an earlier result."""
        tol, options = max(self.options.tol, RELAXED_TOL), self.options
        if not exact:
            options = replace(options, tol=tol, acceptable_tol=100 * tol, max_iter=self._steps)
        return self._within(
            problem or self.problem, box, near, Effort.ONE_RUN if exact else Effort.GUIDE, options
        )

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
        if not self._terms.narrowed(box := self.box.fixing(self.integers, x), self.integers):
            return None
        found, kept = self._leaf(box, near or x, effort)
        self._tried[key] = was_settled or found.status.solved or bool(found.conflict.proof)
        if kept:
            self._keep(kept, source)
        return found

    def confirmed_choice(self, x: Vector) -> Result | None:
        """Return a feasible point with the integers of x, if one is found. It is not kept."""
        return self._leaf(
            self.box.fixing(self.integers, clipped(x, *self.box)), x, Effort.ONE_START
        )[1]

    def _leaf(
        self, box: Box, near: Result | Vector, effort: Effort
    ) -> tuple[Result, Result | None]:
        """Return the result of a solve with fixed integers, and its point if the model confirms that."""
        options = replace(self.options, max_iter=self._steps)
        found = self._within(self.problem, box, near, effort, options)
        kept = self._confirmed(found, box)
        if not kept and (box.lower == box.upper)[: self.problem.own_columns].all():
            # It is the only point.
            found = found.with_status(Status.INFEASIBLE, proof=Proof.INTERVALS)
        elif not kept and found.status.solved:
            found = found.with_status(Status.STALLED)
        return found, kept

    def _confirmed(self, found: Result, box: Box) -> Result | None:
        if found.status is Status.UNBOUNDED:
            return found
        if not found.status.solved:
            problem = self.problem.with_bounds(*box)
            if not is_feasible(problem, found.x, limits_of(self.options)[0]):
                return None
            found = replace(found, values=problem.functions.at(found.x).values)
            found = found.with_status(Status.STALLED)
        return self._confirm(found)

    def keep_the_last_proposal(self) -> None:
        """Try the best point of HiGHS, in case a limit has ended the search before its turn."""
        if self.proposed is None or self.is_settled(self.proposed):
            return
        x = clipped(
            np.where(self.integers, np.round(self.proposed) + 0.0, self.proposed), *self.box
        )
        as_it_is = Result.of(Status.STALLED, x, np.zeros(len(self.problem.row_lower)))
        if kept := self._confirmed(as_it_is, self.box.fixing(self.integers, x)):
            self._keep(kept, "master")
        context = self.context
        seconds = float(np.clip(GRACE * context.budget.seconds, *GRACE_SECONDS))
        grace = replace(self.options, time_limit=seconds, max_cpu_time=math.inf)
        self.context = replace(context, budget=Budget(grace))
        with contextlib.suppress(Stop):
            self.try_choice(x, "master")
        self.context = context

    def finish_the_best(self) -> None:
        """Give every attempt and all steps to a best point that is feasible but not yet optimal."""
        if (best := self.best) and best.status.is_failure:
            self._steps = self.options.max_iter
            self.try_choice(best.x, "last solve", effort=Effort.ALL)

    def _key(self, x: Vector) -> int:
        return hash((np.round(x[self.integers]) + 0.0).tobytes())

    def _keep(self, found: Result, source: str) -> None:
        key, before, cutoff = self._key(found.x), self.best, self.cutoff
        ranked = sorted([*self.found, found], key=self._rank)
        same = [other for other in ranked if self._key(other.x) == key][1:]
        self.found = [other for other in ranked if other not in same][:MOST_KEPT]
        if self.best is not before:
            self.history = self._last_history
            self._best_terms = float(self.problem.functions.at(found.x).terms()[0])
            steps = np.where(self.integers, 1.0, np.minimum(self.sizes, 1.0))
            self.least_step = _least_step(self._terms, found.x, steps)
            if not before or self.objective(found) < cutoff:
                self.show(source)

    def _rank(self, found: Result) -> float:
        """Return the rank. A point that is only feasible must be clearly better than a solution to lead."""
        value = -math.inf if found.status is Status.UNBOUNDED else self.objective(found)
        margin = max(self.options.rel_gap * abs(value), self.options.tol * self.least_step)
        return value + margin if found.status.is_failure else value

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
            found = self._solver.solve(problem, context, warm, effort).of(problem)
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


def _least_step(terms: Terms, x: Vector, steps: Vector) -> float:
    """Return the least by which any term of the objective changes if all variables take these steps."""
    z = terms.extended(x)
    moves = np.fmax(*(np.abs(terms.extended(x + side * steps) - z) for side in (1, -1)))
    changes = np.abs(terms.matrix[[0]].toarray()[0]) * moves
    changes = changes[(changes > 0) & (changes < np.inf)]
    return float(changes.min()) if len(changes) else 0.0


def _leverage(terms: Terms, integers: Mask, sizes: Vector) -> Vector:
    """Return by integer how much its fraction is magnified in the rows, and 0 for other variables."""
    entries = terms.matrix[1:, : len(integers)].tocoo()
    others = np.abs(entries.data) * (sizes * ~integers)[entries.col]
    others = accumulate(entries.row, others, entries.shape[0])[entries.row]
    ratios = largest_at(
        entries.col, np.where(others > 0, entries.data / others, 0.0), len(integers)
    )
    return np.where(integers, np.maximum(1.0, ratios / BIG_M), 0.0)
