"""One solve from end to end. Both solver interfaces and the command line run through here."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import IO, Any, ClassVar

import numpy as np

from pyomo_golikov.model.collector import no_garbage_collection
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.components import Components, find_components
from pyomo_golikov.model.curves import choose
from pyomo_golikov.model.explain.conflict import part_solver
from pyomo_golikov.model.explain.explanation import Explanation, explain
from pyomo_golikov.nlp.context import Monitor
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Stop
from pyomo_golikov.nlp.words import listing
from pyomo_golikov.solver.reduction import rewrites

from . import log
from .found import Found
from .ipopt_log import IpoptMonitor
from .ipopt_options import read_options
from .outcome import Details, Outcome
from .session.cache import Cache
from .session.evaluation_errors import naming_failures
from .session.memory import Session
from .session.search import Search
from .session.stages import Stages, is_convex_model

logger = logging.getLogger("pyomo_golikov")


class Core:
    """The state behind one solver object."""

    _noticed: ClassVar[set[str]] = set()  # for the process, since frameworks make many solvers

    def __init__(self, ipopt_log: bool = False) -> None:
        self._token, self._monitor = object(), IpoptMonitor if ipopt_log else Monitor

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
    ) -> Outcome:
        """The model's values are not touched. `quiet_log` gets the log, but nothing costly."""
        with log.with_output_file(options, streams) as shown:
            monitor = self._monitor(
                options, log.writer([*shown, quiet_log] if quiet_log else shown)
            )
            try:
                with np.errstate(all="ignore"):
                    outcome = self._solve(model, monitor, bool(shown))
            except Stop as stop:
                message = f"{stop.status.value}, while reading the model. No values were loaded."
                details = Details(Explanation("unknown", [message]))
                outcome = Outcome(stop.status, details, monitor.seconds)
            log.summarise(outcome, monitor)
        return outcome

    def _solve(self, model: Any, monitor: Monitor, shown: bool) -> Outcome:
        options = monitor.options
        choice = choose(options)
        last = Session.of(model) if options.reuse else None
        if last and last.owner is not self._token:
            last = last.handed_over()
        with no_garbage_collection():
            compiled, reused = _compiled(find_components(model), last, monitor)
            compiled.relax_integers = options.relax_integers
            problem = compiled.problem()
        log.introduce(compiled, problem, monitor, shown)
        result = Stages(compiled, problem, choice, last, monitor).solve()
        is_convex, search = is_convex_model(compiled, problem), None
        if options.starts > 1:
            result = (search := Search(model, compiled, problem, monitor)).after(result, is_convex)
        result.solution.is_global = is_convex
        solved = result.compiled
        session = Session(
            self._token,
            compiled,
            solved,
            solved.rows,
            solved.variables,
            result.problem,
            result.solution,
        )
        solution, request = result.solution, result.request
        with naming_failures(solved):
            parts = part_solver(solution, request, monitor)
            explanation = explain(solved, result.problem, solution, parts)
        if options.reuse:
            session.keep(model)
        details = Details.of(session, explanation, reused, warm=request.warm is not None)
        outcome = Outcome(solution.status, details, monitor.seconds, session)
        for reached in search.distinct if search else ():
            other, load = reached.solution, outcome.with_solution(reached.solution).load
            details.solutions.append(Found(float(other.values[0]), reached.count, other.x, load))
        return outcome


def _compiled(
    components: Components, last: Session | None, monitor: Monitor
) -> tuple[CompiledModel, bool]:
    """Also whether it is from an earlier solve."""
    rewrite = rewrites(monitor.options)

    def fits(compiled: CompiledModel) -> bool:
        return compiled.split_sums == rewrite and compiled.adopt(components)

    if last and fits(last.written):
        return last.written, True
    cache = Cache.of(components) if monitor.options.reuse else Cache()
    kept = cache.take(components)
    compiled = (
        kept if kept and fits(kept) else CompiledModel(components, monitor.check_time, rewrite)
    )
    cache.put(compiled)
    return compiled, compiled is kept
