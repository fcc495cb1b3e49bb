"""From a `Problem` to a `Solution`: presolve, scale, and try one start after another."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..options import Options
from ..problem import Evaluation, Multipliers, Problem, Solution, Status, Stop, Vector, largest
from ..structure import stages
from . import start
from .blocks import by_blocks
from .form import Form, Point
from .layout import Layout
from .level import LevelMethod
from .monitor import Monitor
from .optimality import holds, violations
from .outer import Run
from .phi import Choice
from .presolve import Presolve, out_of_reach
from .rescaling import misfit, rescaled
from .scaling import by_gradients, inside_bounds, unscaled
from .sizes import with_sizes

WARM_PUSH = 1e-14
WARM_STEPS = 40  # a warm start that needs more has gone badly
NEWTON_STEPS, NEWTON_BARRIER, KEPT_BARRIER = 30, 1e-20, 1e-12
RESCALINGS, RESCALED_STEPS = 12, 100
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
        presolve = Presolve(problem, options, guards)
        attempts = Attempts(presolve.problem, request, monitor)
        if presolve.false_rows.size:
            solution = _at_start(problem, Status.INFEASIBLE)
            solution.multipliers.rows[presolve.false_rows] = 1.0
            solution.proved = True
        else:
            solution = attempts.best(request.warm and presolve.reduced(request.warm))
            if solution.status is Status.UNBOUNDED and attempts.layout.m:
                solution = _with_feasible_point(solution, presolve.problem, request, monitor)
            solution.multipliers = presolve.restored(solution.multipliers)
    solution.newton_steps, solution.history = monitor.steps, monitor.history
    return solution


def _with_feasible_point(
    runaway: Solution, problem: Problem, request: Request, monitor: Monitor
) -> Solution:
    """A ray proves nothing without a feasible point: so far out, rounding hides any violation."""
    monitor.say("The objective runs away. Looking for a feasible point of ordinary size.")
    aimless = dataclasses.replace(problem, sense=0.0)
    found = Attempts(aimless, dataclasses.replace(request, p0=None), monitor).best(None)
    return runaway if found.status.solved else found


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
        self.given = problem  # in the modeller's units
        self.sizing = self.options.scaling == "gradient" and not self.options.fixed_tau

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
        problem = self.problem
        excess = violations(problem, solution.values)
        violation = largest(excess)
        feasible = holds(
            problem, problem.functions.at(solution.x), self.options.acceptable_tol
        ).all()
        return not feasible, solution.status is not Status.INFEASIBLE, violation

    def _each(self, warm: Multipliers | None) -> Iterator[Solution]:
        options, say = self.options, self.monitor.say
        if not self.layout.n:
            yield self._without_variables()
            return
        if self.sizing:
            self.problem = with_sizes(self.given, options.bound_push)
        problem = self.problem
        if options.method == "level" and problem.sense:
            form, point = self._form(problem.start, options.bound_push)
            yield LevelMethod(form, self.request.choice, self.monitor).solve(point, self.request.p0)
            return
        if warm is not None:
            solution = self._warm(warm)
            if solution.status not in (*RETRIED, Status.UNBOUNDED):
                yield solution
            say("The warm start went badly. Starting cold.")
        if options.fixed_tau or not self.request.retry:
            yield self._cold(problem.start, options.bound_push)
            return
        kept = None
        if warm is None and self.request.p0 is None and options.inner_tol is None:
            kept, final = self._from_good_start()
            if kept and final:
                yield kept
        for solution in self._cold_attempts():
            if kept and not self._improves(solution, kept):
                solution = kept
            yield solution

    def _improves(self, solution: Solution, kept: Solution) -> bool:
        gain = self.problem.sense * (kept.values[0] - solution.values[0])
        if solution.status.solved:
            return bool(gain > self.options.acceptable_tol * abs(kept.values[0]))
        return solution.status not in RETRIED

    def _from_good_start(self) -> tuple[Solution | None, bool]:
        """The solution that the start is at or near, and whether no cold run could better it."""
        problem, layout = self.problem, self.layout
        aimless = not (problem.sense and len(layout.gradient_entries))
        unconfined = (
            layout.m == layout.equalities and not np.isfinite([problem.lower, problem.upper]).any()
        )
        square = aimless or layout.n <= layout.equalities
        if not problem.start.any() or (unconfined and not square):
            return None, False
        x = inside_bounds(problem, problem.start, WARM_PUSH)
        at_x = problem.functions.at(x)
        if not np.isfinite(at_x.values.sum() + at_x.strict_jacobian().sum()):
            return None, False
        if (
            not square
            and (violations(problem, at_x.values) > 1e-3 * np.maximum(1.0, at_x.terms())).any()
        ):
            return None, False
        form, point = self._form(x, 0.0, at_x)
        found: tuple[Multipliers, bool] | None
        if square:
            found = form.to_user(point, np.zeros(form.m), np.zeros(form.bounds.count)), True
        elif not (found := start.multipliers_at(form, point)):
            return None, False
        options = dataclasses.replace(
            self._run_options(), mu_init=NEWTON_BARRIER if square else KEPT_BARRIER
        )
        run = Run(start.warm(form, self.request.choice, options, point, found[0]), self.monitor)
        run.last_step = self.monitor.steps + NEWTON_STEPS
        run.inner.search.projections = WARM_PROJECTIONS
        run.judge.may_escape, run.only_full_steps = False, True
        solution = self._finished(run)
        if solution.status in (*RETRIED, Status.UNBOUNDED):
            self.monitor.say("The start is not near a solution. Starting cold.")
            return None, False
        determined = solution.accuracy is None or solution.accuracy.values < 1e-3
        return solution, square or not solution.status.solved or (found[1] and determined)

    def _cold_attempts(self) -> Iterator[Solution]:
        problem, options, say = self.problem, self.options, self.monitor.say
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
        if problem is not self.given:
            say("Starting again, in the model's own units.")
            self.problem = self.given
            yield self._cold(problem.start, options.bound_push, patience=patience)
            self.problem = problem
        if not self.layout.m:
            return
        if nearly_square:
            yield from self._from_blocks()
        say("Starting again, with a low tau.")
        yield self._cold(problem.start, options.bound_push, GENTLE)
        if self.layout.n + self.layout.m <= SMALL_PROBLEM:
            random = np.random.default_rng(0)
            for spread in 3.0 ** np.arange(SCATTERED_STARTS):
                say("Starting again, from a point nearby.")
                size = np.minimum(
                    problem.units + np.abs(problem.start) / 2, (problem.upper - problem.lower) / 4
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

    def _form(self, x: Vector, push: float, at_x: Evaluation | None = None) -> tuple[Form, Point]:
        problem = self.problem
        x = inside_bounds(problem, x, push)
        at_x = at_x or problem.functions.at(x)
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
        return self._finished(run)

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
        return self._finished(run, estimate=p0 is None and not gentle, gentle=gentle)

    def _finished(self, run: Run, estimate: bool = False, gentle: float = 0.0) -> Solution:
        """Where the sizes at the end are far from those used, go on warm in the new ones."""
        run.judge.may_rescale = self.sizing and not run.literal
        solution = run.solve(estimate, gentle)
        for remaining in range(RESCALINGS - 1, -1, -1):
            last = run.judge.last
            unsettled = solution.status in (Status.STALLED, Status.ACCEPTABLE)
            if not (unsettled and run.judge.may_rescale and last and misfit(last.errors)):
                break
            if run.judge._examined is not run.inner.it and not solution.status.solved:
                break
            if last.errors.violation > 1e-2 and run.inner.residuals.violation > 1e-4:
                break
            self.monitor.say("Going on in the sizes that the solution has.")
            form = Form(run.form.problem, self.layout, rescaled(run.form, last.errors.sizes))
            form.system.restart()
            it = run.judge._examined
            assert it is not None
            point = form.from_user(it.point.user_x, it.point.evaluation)
            given = run.form.to_user(it.point, it.y, it.z)
            options = dataclasses.replace(
                run.options,
                mu_init=min(
                    1e-2, run.inner.subproblem.mu * form.scales.rows[0] / run.form.scales.rows[0]
                ),
            )
            run = Run(start.warm(form, self.request.choice, options, point, given), self.monitor)
            run.judge.may_rescale = bool(remaining)
            run.last_step = self.monitor.steps + RESCALED_STEPS
            found = run.solve()
            if solution.status.solved and not found.status.solved and found.status in RETRIED:
                break
            solution = found
        return self._annotated(solution)

    def _annotated(self, solution: Solution) -> Solution:
        if solution.status is Status.INFEASIBLE:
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
