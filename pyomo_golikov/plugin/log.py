"""Where the log goes, and its first and last lines."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from pyomo_golikov._version import __version__
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.explain.diagnosis import sizes, structure_for_log
from pyomo_golikov.nlp.context import OUTER_STEPS, SUMMARY, Monitor
from pyomo_golikov.nlp.errors import OptionError
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Problem
from pyomo_golikov.nlp.words import count

from .ipopt_log import IpoptMonitor
from .outcome import Outcome

LARGEST_LOGGED_STRUCTURE = 100_000  # entries of the Jacobian; beyond, the graphs cost seconds


@contextlib.contextmanager
def with_output_file(options: Options, streams: Sequence[IO[str]]) -> Iterator[list[IO[str]]]:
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


def writer(streams: Sequence[IO[str]]) -> Callable[[str], None] | None:
    def write(text: str) -> None:
        for stream in streams:
            try:
                stream.write(text)
            except UnicodeEncodeError:  # a Greek name on a Western console
                encoding = getattr(stream, "encoding", None) or "ascii"
                stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            stream.flush()

    return write if streams else None


def introduce(compiled: CompiledModel, problem: Problem, monitor: Monitor, shown: bool) -> None:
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


def summarise(outcome: Outcome, monitor: Monitor) -> None:
    if isinstance(monitor, IpoptMonitor):
        monitor.summarise(
            outcome, outcome.session.compiled.program.seconds if outcome.session else 0.0
        )
        return
    monitor.say(f"\n{outcome.message}", SUMMARY)
    value = outcome.objective_value
    objective = "" if value is None else f"Objective {value:.10g}. "
    steps = count(monitor.steps, "Newton step"), count(len(monitor.history), "outer step")
    monitor.say(f"{objective}{steps[0]}, {steps[1]}, {outcome.seconds:.3f} s.", SUMMARY)
