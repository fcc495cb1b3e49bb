"""One solve from end to end. Both solver interfaces and the command line run through here."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, ClassVar

import numpy as np

from ..linalg.threads import blas_threads
from ..model.choices.restate import restated_components
from ..model.collector import no_garbage_collection
from ..model.compiled import CompiledModel
from ..model.curves import own_curves
from ..model.evaluation_errors import naming_failures
from ..model.explain.explanation import Explanation, explain
from ..model.helpers import owners
from ..model.reading.components import Components, find_components
from ..model.statement import ModelStatement
from ..nlp.context import Budget, Context, Effort, Hooks
from ..nlp.errors import ModelError
from ..nlp.options import Options
from ..nlp.problem import Problem
from ..nlp.result import Result
from ..nlp.status import Status, Stop
from ..nlp.verdict.convex import bound_of, is_convex
from ..nlp.words import listing
from ..solver import door
from ..solver.door import Prepared, Solved
from .details import Details
from .ipopt_options import read_options
from .logs.ipopt_log import IpoptLog
from .logs.log import Log, with_output_file
from .outcome import Outcome
from .session.cache import Cache
from .session.memory import Session, warm_start
from .session.search import Multistart

logger = logging.getLogger("pyomo_golikov")

PART_STEPS = 200  # Each solve of a part of a conflict gets so many steps.
# On a model with fewer values in its expressions, looking for BLAS's threads costs more than they do.
THREADED_SIZE = 5000

# It explains a result, and is told whether the model is convex.
Explain = Callable[[Solved, bool], tuple[Result, Explanation]]


class Core:
    """The state behind one solver object."""

    _noticed: ClassVar[set[str]] = set()  # for the process, since frameworks make many solvers

    def __init__(self, as_ipopt: bool = False) -> None:
        """Set up a solver. One that answers to the name of Ipopt writes its log, and refuses integers."""
        self._token, self._log = object(), IpoptLog if as_ipopt else Log
        self._takes_choices = not as_ipopt

    def options(self, *layers: Mapping[str, Any]) -> Options:
        options, ignored = read_options(*layers)
        if ignored := [name for name in ignored if name not in self._noticed]:
            self._noticed.update(ignored)
            logger.warning("Ignoring options that only concern Ipopt: %s.", listing(ignored, 20))
        return options

    def solve(
        self,
        model: Any,
        options: Options,
        streams: Sequence[IO[str]] = (),
        quiet_log: IO[str] | None = None,
        wants_duals: bool = False,
    ) -> Outcome:
        """Solve without touching the model's values. `quiet_log` gets the log, but nothing costly.

        The message only speaks of the duals if the caller `wants_duals`, or the model imports them.
        """
        with with_output_file(options, streams) as shown, np.errstate(all="ignore"):
            budget = Budget(options)
            log = self._log(options, budget, [*shown, quiet_log] if quiet_log else shown)
            context = Context(options, budget, log, Hooks(curves=own_curves(options)))
            last = Session.of(model) if options.reuse else None
            if last and last.owner is not self._token:
                last = last.handed_over()
            try:
                with no_garbage_collection():
                    compiled, reused = _compiled(
                        self._components(model, last, context), last, context
                    )
                    problem = compiled.problem()
                log.introduce(compiled, problem, bool(shown))
                wants_duals = wants_duals or "dual" in compiled.components.imported()
                explained = functools.partial(_explained, budget, wants_duals)
                is_large = len(compiled.program.slots) >= THREADED_SIZE
                # Only the factorisation gains by the option `threads`, and it asks for them itself.
                with blas_threads(1) if is_large else contextlib.nullcontext():
                    if compiled.discrete and not options.relax_integers:
                        outcome = self._with_choices(model, compiled, problem, context, explained)
                    else:
                        was_lifted = bool(last and last.compiled.is_lifted)
                        solver = Prepared(ModelStatement(compiled, options), was_lifted)
                        warm = warm_start(compiled, problem, last, options)
                        found = solver.solve(problem, context, warm)
                        outcome = self._continuous(
                            model, compiled, problem, found, context, explained
                        )
                outcome.details.reused = reused
            except Stop as stop:
                message = f"{stop.status.value}, while reading the model. No values were loaded."
                details = Details(Explanation("unknown", [message]))
                outcome = Outcome(stop.status, details, budget.seconds)
            log.summarise(outcome)
        return outcome

    def _components(self, model: Any, last: Session | None, context: Context) -> Components:
        if not self._takes_choices:
            return find_components(model)
        earlier, is_relaxed = (
            last.written.components if last else None,
            context.options.relax_integers,
        )
        return restated_components(model, is_relaxed, earlier, context.budget.check_time)

    def _continuous(
        self,
        model: Any,
        written: CompiledModel,
        problem: Problem,
        solved: Solved,
        context: Context,
        explained: Explain,
    ) -> Outcome:
        """Search on from other starts if that is asked for, and explain the best result."""
        # Whether the model is convex can take long to find out, so the time limit rules that out.
        has_run_out = solved.result.status in (Status.TIME_LIMIT, Status.CPU_LIMIT)
        convex = not (has_run_out or written.components.complementarities) and is_convex(problem)
        search = Multistart(model, written, problem, context)
        status, result = solved.result.status, solved.result
        is_final = result.conflict.proof or status is Status.UNBOUNDED or status.is_requested
        is_global = status.solved and (convex or not problem.sense)
        if context.options.prove and not (has_run_out or is_final or is_global):
            return self._searched(model, written, problem, context, explained, solved)
        if context.options.starts > 1:
            solved = search.after(solved, convex)
        bound = solved.result.bound
        if convex and solved.result.status.solved and problem.sense and bound is None:
            bound = problem.sense * bound_of(solved.problem, solved.result, context.options)
            convex, bound = (True, bound) if np.isfinite(bound) else (False, None)
        result, explanation = explained(solved, convex)
        if written.discrete:
            named = listing(owners(written.discrete))
            explanation.lines.append(
                f"Note: this is the relaxation, in which {named} may be fractional."
            )
        details = Details(explanation, bound=bound, convex=convex)
        outcome = self._outcome(model, written, solved._replace(result=result), details, context)
        outcome.list_solutions((reached.result, reached.count) for reached in search.distinct)
        return outcome

    def _with_choices(
        self,
        model: Any,
        compiled: CompiledModel,
        problem: Problem,
        context: Context,
        explained: Explain,
    ) -> Outcome:
        if not self._takes_choices:
            var = compiled.discrete[0]
            kind = "binary" if var.is_binary() else "integer" if var.is_integer() else "discrete"
            raise ModelError(
                f"Var '{var.name}' is {kind} and not fixed, and Ipopt is for continuous models. Fix "
                "it, use the solver 'golikov', or solve the relaxation with relax_integers=True."
            )
        return self._searched(model, compiled, problem, context, explained, None)

    def _searched(
        self,
        model: Any,
        compiled: CompiledModel,
        problem: Problem,
        context: Context,
        explained: Explain,
        first: Solved | None,
    ) -> Outcome:
        from .session.choices import Choices  # A local solve never pays for this import.

        choices = Choices(compiled, problem, context, first)
        status, explanation = choices.explained(lambda one: explained(one, False))
        searched, solved = choices.searched, choices.solved
        details = Details(explanation, context.budget.steps, bound=choices.bound)
        details.convex, details.nodes = searched.is_convex, searched.nodes
        context.observer.history = searched.history if searched.found else context.observer.history
        if not solved:
            details.variables = compiled.variables[: compiled.own_columns]
            details.constraints = compiled.components.constraints
            return Outcome(status, details, context.budget.seconds, components=compiled.components)
        outcome = self._outcome(model, compiled, solved, details, context)
        outcome.status, part = status, choices.part_of(solved)
        if compiled.components.conditions:  # The tools only know the rows that hold.
            outcome.session = _session(self._token, model, compiled, part, context)
        outcome.list_solutions((found, 1) for found in searched.found)
        return outcome

    def _outcome(
        self, model: Any, written: CompiledModel, solved: Solved, details: Details, context: Context
    ) -> Outcome:
        """Complete the details, and keep what the next solve of this model can use."""
        compiled, result = solved.compiled, solved.result
        session = _session(self._token, model, written, solved, context)
        details.newton_steps, details.warm = context.budget.steps, solved.was_warm
        details.history = solved.context.observer.history
        details.variables = compiled.variables[: compiled.own_columns]
        details.constraints = compiled.components.constraints
        if accuracy := result.optimum.accuracy:
            details.value_error, details.objective_error = accuracy.values, accuracy.objective
        return Outcome(result.status, details, context.budget.seconds, session)


def _session(
    owner: object, model: Any, written: CompiledModel, solved: Solved, context: Context
) -> Session:
    compiled, problem, result = solved[:3]
    session = Session(owner, written, compiled, compiled.rows, compiled.variables, problem, result)
    if context.options.reuse:
        session.keep(model)
    return session


def _explained(
    budget: Budget, wants_duals: bool, solved: Solved, convex: bool
) -> tuple[Result, Explanation]:
    """Explain a result. If the user interrupts that, the result becomes an interrupted one."""
    compiled, problem, result, context, _ = solved

    def solve(part: Problem) -> Result:
        left = max(0.0, context.options.time_limit - budget.seconds)
        options = Options(tol=context.options.tol, time_limit=left, max_iter=PART_STEPS)
        hooks = Hooks(context.hooks.into_domain)
        found = door.solve(part, Context.silent(options, hooks), effort=Effort.ONE_RUN)
        if found.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return found

    with naming_failures(compiled):
        try:
            return result, explain(compiled, problem, result, solve, convex, wants_duals)
        except KeyboardInterrupt:
            result = result.with_status(Status.INTERRUPTED)
            return result, explain(compiled, problem, result, solve, convex, wants_duals)


def _compiled(
    components: Components, last: Session | None, context: Context
) -> tuple[CompiledModel, bool]:
    """Return the compiled model, and whether it is that of an earlier solve."""
    rewrite, tick = context.options.may_rewrite, context.budget.check_time

    def fits(compiled: CompiledModel) -> bool:
        return compiled.split_sums == rewrite and compiled.adopt(components)

    if last and fits(last.written):
        return last.written, True
    cache = Cache.of(components) if context.options.reuse else Cache()
    kept = cache.take(components)
    if not (kept and fits(kept)):
        is_alike = last and last.written.split_sums == rewrite
        kept = last.written.part(components, tick) if last and is_alike else None
    cache.put(compiled := kept or CompiledModel(components, tick, rewrite))
    return compiled, compiled is kept
