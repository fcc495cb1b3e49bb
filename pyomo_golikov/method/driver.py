"""From a `Problem` to a `Solution`: presolve, scale, and try one start after another."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..options import Options
from ..problem import Multipliers, Problem, Solution, Status, Stop, Vector, largest
from ..structure import stages
from . import start
from .blocks import by_blocks
from .dependence import dependent_rows
from .form import Form, Point
from .layout import Layout
from .level import LevelMethod
from .monitor import Monitor
from .optimality import violations
from .outer import Run
from .phi import Choice
from .presolve import Presolve, out_of_reach
from .scaling import by_gradients, inside_bounds, unscaled

WARM_PUSH = 1e-14
WARM_STEPS = 40  # a warm start that needs more has gone badly
WARM_PROJECTIONS = 6  # of its steps may be projected onto the bounds
GENTLE = 1e-3  # a later attempt descends on H with a low τ until this share of the violation
SMALL_PROBLEM, SCATTERED_STARTS = 1000, 3  # in rows and columns; such a one gets further starts
# Nearly square: this many degrees of freedom (at most a tenth of the variables), or this share.
FEW_FREEDOMS, NEARLY_SQUARE = 20, 0.02
PATIENCE = 100  # steps that such a model gets to become feasible before its blocks are tried
BLOCK_PASSES, BLOCKS_BARRIER, BLOCKS_PUSH = 2, 1e-4, 1e-6
STRAY = 0.01  # a row has strayed if it holds this share of the largest violation
RETRIED = (Status.INFEASIBLE, Status.STALLED)
LIMITS = (Status.STEP_LIMIT, Status.OUTER_LIMIT, Status.TIME_LIMIT, Status.CPU_LIMIT)


@dataclass
class Request:
    """What a solve needs besides the problem."""

    choice: Choice
    # Moves an x at which something is undefined, or raises. It keeps x inside the bounds.
    mend: Callable[[Problem, Vector], Vector]
    warm: Multipliers | None = None
    p0: Vector | None = None
    retry: bool = True  # whether to try other starts after a failure
    layout: Layout | None = None  # of an earlier solve; the driver leaves its own here


def solve(problem: Problem, request: Request, monitor: Monitor) -> Solution:
    options = monitor.options
    guards = problem.limited_domain and not options.fixed_tau
    with np.errstate(all="ignore"):
        presolve = Presolve(problem, options.tol, guards)
        attempts = Attempts(presolve.problem, request, monitor)
        if presolve.false_rows.size:
            solution = _at_start(problem, Status.INFEASIBLE)
            solution.multipliers.rows[presolve.false_rows] = 1.0
            solution.proved = True
        else:
            solution = attempts.best(request.warm and presolve.reduced(request.warm))
            solution.multipliers = presolve.restored(solution.multipliers)
    solution.newton_steps, solution.history = monitor.steps, monitor.history
    return solution


def _at_start(problem: Problem, status: Status) -> Solution:
    x = inside_bounds(problem, problem.start, 0.0)
    zeros = Multipliers(np.zeros(len(problem.row_lower)), np.zeros(len(x)), np.zeros(len(x)))
    return Solution(status, x, problem.functions.at(x).values, zeros)


class Attempts:
    def __init__(self, problem: Problem, request: Request, monitor: Monitor) -> None:
        self.problem, self.request, self.monitor = problem, request, monitor
        self.options = monitor.options
        if request.layout is None or not request.layout.fits(problem):
            request.layout = Layout(problem)
        self.layout = request.layout

    def best(self, warm: Multipliers | None) -> Solution:
        """The first attempt that settles the matter, or else the failure nearest to feasible."""
        best: Solution | None = None
        try:
            for solution in self._each(warm):
                if solution.status not in RETRIED or solution.proved:
                    break
                if best is None or self._rank(solution) < self._rank(best):
                    best = solution
            else:
                assert best is not None
                return best
        except (Stop, KeyboardInterrupt) as stop:  # between two attempts
            status = stop.status if isinstance(stop, Stop) else Status.INTERRUPTED
            solution = dataclasses.replace(best or _at_start(self.problem, status), status=status)
        # A limit that cuts a further attempt short does not undo an earlier verdict.
        if best and best.status is Status.INFEASIBLE and solution.status in LIMITS:
            return min(best, solution, key=self._rank)
        return solution

    def _rank(self, solution: Solution) -> tuple[bool, bool, float]:
        """A feasible point refutes "infeasible"; otherwise that verdict says more than "stalled"."""
        violation = largest(violations(self.problem, solution.values))
        feasible = violation <= self.options.acceptable_tol
        return not feasible, solution.status is not Status.INFEASIBLE, violation

    def _each(self, warm: Multipliers | None) -> Iterator[Solution]:
        problem, options, say = self.problem, self.options, self.monitor.say
        if not self.layout.n:
            yield self._without_variables()
            return
        if options.method == "level" and problem.sense:
            form, point = self._form(problem.start, options.bound_push)
            yield LevelMethod(form, self.request.choice, self.monitor).solve(point, self.request.p0)
            return
        if warm is not None:
            solution = self._warm(warm)
            if solution.status not in (*RETRIED, Status.UNBOUNDED):
                yield solution
            say("The warm start went badly. Starting cold.")
        if options.fixed_tau or not self.layout.m or not self.request.retry:
            yield self._cold(problem.start, options.bound_push)
            return
        n, equalities = self.layout.n, self.layout.equalities
        nearly_square = abs(n - equalities) <= max(min(FEW_FREEDOMS, n / 10), NEARLY_SQUARE * n)
        patience = PATIENCE if nearly_square else math.inf
        first = self._cold(problem.start, options.bound_push, patience=patience)
        if n <= equalities and first.status is Status.ACCEPTABLE:
            # Equations that can only nearly be met may be on a branch that has no solution.
            final = (Status.OPTIMAL, Status.INTERRUPTED)
            with contextlib.suppress(Stop):
                yield from (found for found in self._from_blocks() if found.status in final)
        yield first
        if nearly_square:
            yield from self._from_blocks()
        say("Starting again, with a low tau.")
        yield self._cold(problem.start, options.bound_push, GENTLE)
        if self.layout.n + self.layout.m <= SMALL_PROBLEM:
            random = np.random.default_rng(0)
            for spread in 3.0 ** np.arange(SCATTERED_STARTS):
                say("Starting again, from a point nearby.")
                size = np.minimum(
                    1 + np.abs(problem.start) / 2, (problem.upper - problem.lower) / 4
                )
                x = problem.start + spread * size * random.standard_normal(len(size))
                if self._is_defined(x := inside_bounds(problem, x, options.bound_push)):
                    yield self._cold(x, options.bound_push)

    def _with_strays_reset(self, failed: Solution) -> Vector:
        """A few variables can be carried onto a plateau while the rest are still far off.

        Once the rest have settled, the same variables often converge from their first values.
        """
        problem, functions = self.problem, self.problem.functions
        excess = violations(problem, failed.values)
        strays = functions.jacobian_columns[
            (excess > STRAY * largest(excess))[functions.jacobian_rows]
        ]
        x = failed.x.copy()
        x[strays] = inside_bounds(problem, problem.start, self.options.bound_push)[strays]
        return x

    def _is_defined(self, x: Vector) -> bool:
        at_x = self.problem.functions.at(x)
        return bool(np.isfinite(at_x.values).all() and np.isfinite(at_x.jacobian()).all())

    def _without_variables(self) -> Solution:
        """Every row is constant, and the presolve has found them all true."""
        form, point = self._form(self.problem.start, 0.0)
        multipliers = form.to_user(point, np.zeros(form.m), np.zeros(0))
        return Solution(Status.OPTIMAL, point.user_x, point.evaluation.values, multipliers)

    def _form(self, x: Vector, push: float) -> tuple[Form, Point]:
        problem = self.problem
        x = inside_bounds(problem, x, push)
        at_x = problem.functions.at(x)
        if not np.isfinite(at_x.values.sum() + at_x.strict_jacobian().sum()):
            x = self.request.mend(problem, x)
            at_x = problem.functions.at(x)
        scaled = self.options.scaling == "gradient"
        form = Form(
            problem, self.layout, by_gradients(problem, x, at_x) if scaled else unscaled(problem)
        )
        form.system.restart()
        return form, form.from_user(x, at_x)

    def _run_options(self) -> Options:
        """Without an objective there is no level, and the simple iteration stands in."""
        options = self.options
        return (
            dataclasses.replace(options, method="simple") if options.method == "level" else options
        )

    def _warm(self, given: Multipliers) -> Solution:
        form, point = self._form(self.problem.start, WARM_PUSH)
        run = Run(
            start.warm(form, self.request.choice, self._run_options(), point, given), self.monitor
        )
        if not run.literal:
            run.last_step = self.monitor.steps + WARM_STEPS
            run.inner.search.projections = WARM_PROJECTIONS
        return self._annotated(run, run.solve())

    def _cold(
        self,
        x: Vector,
        push: float,
        gentle: float = 0.0,
        barrier: float | None = None,
        patience: float = math.inf,
    ) -> Solution:
        form, point = self._form(x, push)
        options, p0 = self._run_options(), self.request.p0
        if barrier:
            options = dataclasses.replace(options, mu_init=barrier)
        run = Run(start.cold(form, self.request.choice, options, point, p0), self.monitor)
        run.last_infeasible_step = self.monitor.steps + patience
        return self._annotated(run, run.solve(estimate=p0 is None and not gentle, gentle=gentle))

    def _annotated(self, run: Run, solution: Solution) -> Solution:
        if solution.status.solved:
            solution.dependent_rows = dependent_rows(run.inner)
        elif solution.status is Status.INFEASIBLE:
            # A least violation of linear rows is global.
            pressed = np.abs(solution.multipliers.rows) > 1e-9 * largest(solution.multipliers.rows)
            solution.proved = not self.problem.functions.nonlinear[pressed].any()
        if solution.status in RETRIED and (proof := out_of_reach(self.problem, solution.x)):
            solution.status, solution.multipliers, solution.proved = Status.INFEASIBLE, proof, True
        return solution

    def _from_blocks(self) -> Iterator[Solution]:
        """From the blocks' solutions; and if that fails, again with the strays put back."""
        problem, say, order = self.problem, self.monitor.say, stages(self.problem)
        x = self._form(problem.start, self.options.bound_push)[1].user_x
        for _ in range(BLOCK_PASSES):
            say(f"Solving the equalities block by block, in {len(order)} stages.")
            x = by_blocks(problem, x, order, self.request.choice, self.monitor)
            if not self._is_defined(x):
                return
            say("Starting again, from the blocks' solutions.")
            yield (last := self._cold(x, BLOCKS_PUSH, barrier=BLOCKS_BARRIER, patience=PATIENCE))
            x = self._with_strays_reset(last)
