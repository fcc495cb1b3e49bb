"""One solve from end to end. Both solver interfaces and the command line run through here."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np

from .._version import __version__
from ..errors import EvaluationError, OptionError
from ..explain.diagnosis import sizes, structure_for_log
from ..explain.outcome import Explanation, explain
from ..explain.words import count, listing
from ..method import driver
from ..method.monitor import OUTCOME, OUTER_STEPS, Monitor
from ..model.compiled import CompiledModel, no_garbage_collection
from ..model.components import find_components
from ..model.curves import choose
from ..model.domain import errors_at, into_domain
from ..model.external import CallbackFailure
from ..options import Options
from ..problem import Evaluation, Functions, Multipliers, Problem, Solution, Status, Stop, Vector
from .ipopt_options import read_options
from .outcome import Details, Outcome
from .session import Session

logger = logging.getLogger("pyomo_golikov")

PART_STEPS = 200  # for each test of a part of a conflict
LARGEST_LOGGED_STRUCTURE = 100_000  # entries of the Jacobian; beyond, the graphs cost seconds


class Core:
    """The state behind one solver object."""

    def __init__(self) -> None:
        self._token = object()
        self._noticed: set[str] = set()

    def options(self, *layers: Mapping[str, Any]) -> Options:
        options, ignored = read_options(*layers)
        if not self._noticed.issuperset(ignored):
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
        with _log(options, streams) as shown:
            writers = [*shown, quiet_log] if quiet_log else shown
            monitor = Monitor(options, _writer(writers))
            try:
                with np.errstate(all="ignore"):
                    outcome = self._solve(model, monitor, bool(shown))
            except Stop as stop:
                message = f"{stop.status.value}, while reading the model. No values were loaded."
                outcome = Outcome(stop.status, Details(Explanation("unknown", [message])))
            outcome.seconds = monitor.seconds
            monitor.say(f"\n{outcome.message}", OUTCOME)
            value = outcome.objective_value
            objective = "" if value is None else f"Objective {value:.10g}. "
            steps = count(monitor.steps, "Newton step"), count(len(monitor.history), "outer step")
            monitor.say(f"{objective}{steps[0]}, {steps[1]}, {outcome.seconds:.3f} s.", OUTCOME)
        return outcome

    def _solve(self, model: Any, monitor: Monitor, shown: bool) -> Outcome:
        options = monitor.options
        choice = choose(options)
        last = Session.of(model)
        if last and not (options.reuse and last.owner is self._token):
            last = None
        with no_garbage_collection():
            components = find_components(model)
            reused = last is not None and last.compiled.adopt(components)
            compiled = (
                last.compiled if last and reused else CompiledModel(components, monitor.check_time)
            )
            problem = compiled.problem()
            if options.scaling != "none":
                problem = compiled.with_factors(problem)
        _introduce(compiled, problem, monitor, shown)

        request = driver.Request(choice, _mender(compiled, monitor), p0=_p0(compiled, options))
        request.layout = last.layout if last else None
        if options.warm_start_init_point:
            request.warm = _from_suffixes(compiled, problem)
        if last and request.warm is None and _may_start_warm(options):
            request.warm = last.multipliers_for(compiled, problem)
        if options.halt_on_ampl_error:
            problem = dataclasses.replace(problem, functions=_Halting(compiled, problem))
        with _naming_failures(compiled):
            solution = driver.solve(problem, request, monitor)
            explanation = _explanation(compiled, problem, solution, request, monitor)
        session = Session(
            self._token, compiled, compiled.variables, problem, solution, request.layout
        )
        if options.reuse:
            session.keep(model)

        details = Details(explanation, solution.newton_steps, solution.history)
        details.variables, details.constraints = compiled.variables, components.constraints
        details.bound, details.reused, details.warm = (
            solution.bound,
            reused,
            request.warm is not None,
        )
        if solution.accuracy:
            details.value_error = solution.accuracy.values
            details.objective_error = solution.accuracy.objective
        return Outcome(solution.status, details, session)


@contextlib.contextmanager
def _log(options: Options, streams: Sequence[IO[str]]) -> Iterator[list[IO[str]]]:
    if not options.output_file:
        yield list(streams)
        return
    with open_log(options.output_file) as file:
        yield [*streams, file]


def open_log(path: Any) -> IO[str]:
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise OptionError(f"Cannot write the log to '{path}': {error.strerror}.") from None


def _writer(streams: Sequence[IO[str]]) -> Callable[[str], None] | None:
    def write(text: str) -> None:
        for stream in streams:
            stream.write(text)
            stream.flush()

    return write if streams else None


def _introduce(compiled: CompiledModel, problem: Problem, monitor: Monitor, shown: bool) -> None:
    if monitor.level < OUTER_STEPS:
        return
    options, nouns = monitor.options, ("variable", "equality", "inequality")
    phi = [
        choice if isinstance(choice, str) else "own phi" for choice in (options.phi_eq, options.phi)
    ]
    monitor.say(f"golikov {__version__}: method {options.method}, with {phi[0]} and {phi[1]}.")
    size = ", ".join(map(count, sizes(problem), nouns))
    monitor.say(f"{size}, {count(len(compiled.shapes), 'shape')} of terms.")
    if shown and len(problem.functions.jacobian_rows) <= LARGEST_LOGGED_STRUCTURE:
        monitor.say(structure_for_log(compiled, problem))
    monitor.say("")


def _may_start_warm(options: Options) -> bool:
    """A run to the letter starts from p0, whatever came before."""
    return options.p0 is None and not options.fixed_tau and options.inner_tol is None


def _from_suffixes(compiled: CompiledModel, problem: Problem) -> Multipliers | None:
    given = [
        compiled.suffix("dual", compiled.rows),
        compiled.suffix("ipopt_zL_in", compiled.variables),
        compiled.suffix("ipopt_zU_in", compiled.variables),
    ]
    if all(values is None for values in given):
        return None
    lengths = len(compiled.rows), len(compiled.variables), len(compiled.variables)
    duals, lower, upper = (
        np.zeros(length) if values is None else np.nan_to_num(values, posinf=0.0, neginf=0.0)
        for values, length in zip(given, lengths, strict=True)
    )
    return Multipliers(-(problem.sense or 1.0) * duals, np.abs(lower), np.abs(upper))


def _p0(compiled: CompiledModel, options: Options) -> Vector | None:
    given: Any = options.p0
    if given is None:
        return None
    p0 = np.full(len(compiled.rows), given if isinstance(given, float) else np.nan)
    place = {id(row): k for k, row in enumerate(compiled.rows) if k}
    for key, value in () if isinstance(given, float) else given:
        indexed = hasattr(key, "is_indexed") and key.is_indexed()
        for constraint in key.values() if indexed else [key]:
            if id(constraint) not in place:
                raise OptionError(
                    f"Option 'p0' names '{constraint}', which is no active constraint."
                )
            p0[place[id(constraint)]] = value
    for row in np.flatnonzero(p0[1:] < 0) + 1:
        if not compiled.rows[row].equality:
            raise OptionError(
                f"Option 'p0' is negative on the inequality '{compiled.rows[row].name}'."
            )
    return p0


def _mender(compiled: CompiledModel, monitor: Monitor) -> Callable[[Problem, Vector], Vector]:
    def mend(problem: Problem, x: Vector) -> Vector:
        moved = into_domain(compiled, problem, x, monitor.check_time)
        names = [compiled.variables[k] for k in np.flatnonzero(moved != x)]
        if names and monitor.level >= OUTER_STEPS:
            monitor.say(
                f"The model is undefined at the start, so these were moved: {listing(names)}."
            )
        return moved

    return mend


def _explanation(
    compiled: CompiledModel,
    problem: Problem,
    solution: Solution,
    request: driver.Request,
    monitor: Monitor,
) -> Explanation:
    options = monitor.options

    def solve_part(part: Problem) -> Solution:
        left = max(0.0, options.time_limit - monitor.seconds)
        own = Monitor(Options(tol=options.tol, time_limit=left, max_iter=PART_STEPS))
        found = driver.solve(
            part, driver.Request(choose(own.options), request.mend, retry=False), own
        )
        if found.status is Status.INTERRUPTED:
            solution.status = found.status
        return found

    hurried = solution.status in (Status.TIME_LIMIT, Status.CPU_LIMIT)
    return explain(compiled, problem, solution, solve_part, hurried)


@contextlib.contextmanager
def _naming_failures(compiled: CompiledModel) -> Iterator[None]:
    try:
        yield
    except CallbackFailure as failure:
        row, cause = compiled.row_of_slot(failure.row), failure.__cause__
        call = f"{failure.function.name}({', '.join(f'{a:g}' for a in failure.arguments)})"
        message = (
            f"Cannot evaluate {compiled.label(row)}: {call} raised {type(cause).__name__}: {cause}"
        )
        raise EvaluationError(message, compiled.rows[row], call) from cause


class _Halting:
    """Functions that raise at the first undefined value: `halt_on_ampl_error`."""

    def __init__(self, compiled: CompiledModel, problem: Problem) -> None:
        self._compiled, self._problem = compiled, problem

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem.functions, name)

    def at(self, x: Vector) -> Evaluation:
        functions: Functions = self._problem.functions
        at_x = functions.at(x)
        if not np.isfinite(at_x.values).all():
            raise errors_at(self._compiled, self._problem, x)[0]
        return at_x
