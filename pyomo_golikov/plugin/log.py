"""Writes the log of a solve."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import IO, Any

from .._version import __version__
from ..model.compiled import CompiledModel
from ..model.explain.diagnosis import sizes, structure_for_log
from ..nlp.context import OUTER_STEPS, SUMMARY, Budget, Line, NodeLine, Observer
from ..nlp.errors import OptionError
from ..nlp.options import Options
from ..nlp.problem import Problem
from ..nlp.words import count
from .outcome import Outcome

LARGEST_LOGGED_STRUCTURE = 100_000  # With more entries in the Jacobian, its graphs cost seconds.
HEADING_EVERY = 30
NODE_SECONDS = 2.0
# Each column of the log has a heading, a width and a format.
COLUMNS = (
    ("outer", 5, "d"),
    ("step", 5, "d"),
    ("objective", 16, ".8e"),
    ("violation", 10, ".2e"),
    ("optimality", 11, ".2e"),
    ("tau", 8, ".1e"),
    ("rate", 8, ".1e"),
    ("barrier", 8, ".1e"),
    ("shift", 8, ".1e"),
    ("length", 8, ".1e"),
)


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


class Log(Observer):
    """The observer that writes our own table to some streams."""

    def __init__(self, options: Options, budget: Budget, streams: Sequence[IO[str]]) -> None:
        super().__init__(options)
        self._budget, self._streams, self._lines = budget, streams, 0
        self._due = 0.0  # From this second on, a search shows its state even without news.
        self.level = options.print_level if streams else 0

    def say(self, text: str, level: int = OUTER_STEPS) -> None:
        for stream in self._streams if self.level >= level else ():
            try:
                stream.write(text + "\n")
            except UnicodeEncodeError:  # A Western console cannot show a Greek name.
                encoding = getattr(stream, "encoding", None) or "ascii"
                stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
            stream.flush()

    def show(self, line: Line) -> None:
        if self._lines % HEADING_EVERY == 0:
            self.say(" ".join(title.rjust(width) for title, width, _ in COLUMNS))
        self._lines += 1
        numbers = len(self.history), self._budget.steps, *line
        cells = [
            ("" if number is None else format(number, form)).rjust(width)
            for number, (_, width, form) in zip(numbers, COLUMNS, strict=False)
        ]
        self.say(" ".join([*cells, line.note or "restoring" * line.is_restoring]).rstrip())

    def show_node(self, line: NodeLine) -> None:
        seconds = self._budget.seconds
        if self.level < OUTER_STEPS or not (line.source or seconds >= self._due):
            return
        if self._lines % HEADING_EVERY == 0:
            self.say(f"{'nodes':>8} {'best':>16} {'bound':>16} {'gap':>9} {'seconds':>8}  found by")
        self._lines, self._due = self._lines + 1, seconds + NODE_SECONDS
        best = "" if line.best is None else f"{line.best:.8e}"
        bound = f"{line.bound:.8e}" if math.isfinite(line.bound) else ""
        gap = f"{abs(line.bound / line.best - 1):.2%}" if bound and line.best else ""
        self.say(
            f"{line.nodes:8} {best:>16} {bound:>16} {gap:>9} {seconds:8.1f}  {line.source}".rstrip()
        )

    def introduce(self, compiled: CompiledModel, problem: Problem, is_shown: bool) -> None:
        """Write the first lines. The structure is left out of a log that nobody is shown."""
        if self.level < OUTER_STEPS:
            return
        options, nouns = self._options, ("variable", "equality", "inequality")
        phi = [own if isinstance(own, str) else "own phi" for own in (options.phi_eq, options.phi)]
        self.say(f"golikov {__version__}: method {options.method}, with {phi[0]} and {phi[1]}.")
        size = ", ".join(map(count, sizes(problem), nouns))
        self.say(f"{size}, {count(len(compiled.shapes), 'shape')} of terms.")
        if is_shown and len(problem.functions.jacobian_rows) <= LARGEST_LOGGED_STRUCTURE:
            self.say(structure_for_log(compiled, problem))
        self.say("")

    def summarise(self, outcome: Outcome) -> None:
        self.say(f"\n{outcome.message}", SUMMARY)
        value = outcome.objective_value
        objective = "" if value is None else f"Objective {value:.10g}. "
        steps = count(self._budget.steps, "Newton step"), count(len(self.history), "outer step")
        self.say(f"{objective}{steps[0]}, {steps[1]}, {outcome.seconds:.3f} s.", SUMMARY)
