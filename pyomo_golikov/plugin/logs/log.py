"""Writes the log of a solve."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

from ..._version import __version__
from ...model.compiled import CompiledModel
from ...model.explain.diagnosis import sizes, structure_for_log
from ...nlp.context import OUTER_STEPS, SUMMARY, Budget, Line, NodeLine, Observer
from ...nlp.errors import OptionError
from ...nlp.options import Options
from ...nlp.problem import Problem
from ...nlp.words import count
from ..outcome import Outcome

LARGEST_LOGGED_STRUCTURE = 100_000  # With more entries in the Jacobian, its graphs cost seconds.
HEADING_EVERY = 30
NODE_SECONDS = 2.0
WIDEST_GAP = 1e3  # A wider one says nothing, and would not fit its column.


class Column(NamedTuple):
    heading: str
    width: int
    form: str
    meaning: str  # The reference manual prints this.


# fmt: off
COLUMNS = (
    Column("outer", 5, "d", "How often the multipliers have been updated."),
    Column("step", 5, "d", "The Newton steps so far."),
    Column("objective", 16, ".8e", "The objective, in your units."),
    Column("violation", 10, ".2e", "The largest violation of a constraint, in your units."),
    Column("optimality", 11, ".2e", "The largest scaled error in the other conditions of optimality."),
    Column("tau", 8, ".1e", "The penalty τ on violations."),
    Column("rate", 8, ".1e", "The present move of the multipliers, divided by their last move."),
    Column("barrier", 8, ".1e", "The weight of the barrier that keeps the Vars off their bounds."),
    Column("shift", 8, ".1e", "What was added to the Hessian to make the step lead downhill."),
    Column("length", 8, ".1e",
           'The share of the step that was taken. "restoring" follows if it only sought feasibility.'),
)
NODE_COLUMNS = (
    Column("nodes", 8, "d", "The relaxations and linear models solved, with the nodes of HiGHS."),
    Column("best", 16, ".8e", "The objective of the best point so far."),
    Column("bound", 16, ".8e", "A value that no point can beat. It is empty if none is proved."),
    Column("gap", 9, ".2%", "The distance between the two, as a share of the best."),
    Column("seconds", 8, ".1f", "The time so far."),
    Column("found by", 13, "s", 'The part of the search that has found the point, or "end".'),
)
# fmt: on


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
        note = line.note or "restoring" * line.is_restoring
        self._add_line(COLUMNS, (len(self.history), self._budget.steps, *line), note)

    def show_node(self, line: NodeLine) -> None:
        seconds, (nodes, best, bound, source) = self._budget.seconds, line
        if self.level >= OUTER_STEPS and (source or seconds >= self._due):
            self._due, known = seconds + NODE_SECONDS, bound if math.isfinite(bound) else None
            gap = abs(known / best - 1) if best and known is not None else None
            gap = gap if gap is not None and gap < WIDEST_GAP else None
            self._add_line(NODE_COLUMNS, (nodes, best, known, gap, seconds, source))

    def _add_line(self, columns: Sequence[Column], cells: Sequence[Any], note: str = "") -> None:
        if self._lines % HEADING_EVERY == 0:
            self.say(" ".join(column.heading.rjust(column.width) for column in columns))
        self._lines += 1
        texts = [
            ("" if cell is None else format(cell, column.form)).rjust(column.width)
            for cell, column in zip(cells, columns, strict=False)
        ]
        self.say(" ".join([*texts, note]).rstrip())

    def introduce(self, compiled: CompiledModel, problem: Problem, is_shown: bool) -> None:
        """Write the first lines. The structure is left out of a log that nobody is shown."""
        if self.level < OUTER_STEPS:
            return
        options, nouns = self._options, ("variable", "equality", "inequality")
        phi = [own if isinstance(own, str) else "own phi" for own in (options.phi_eq, options.phi)]
        self.say(f"golikov {__version__}: method {options.method}, with {phi[0]} and {phi[1]}.")
        self.say(", ".join(map(count, sizes(problem), nouns)) + ".")
        if (
            is_shown
            and not compiled.components.conditions
            and len(problem.functions.jacobian_rows) <= LARGEST_LOGGED_STRUCTURE
        ):
            self.say(structure_for_log(compiled, problem))
        self.say("")

    def summarise(self, outcome: Outcome) -> None:
        self.say(f"\n{outcome.message}", SUMMARY)
        value = outcome.objective_value
        objective = "" if value is None else f"Objective {value:.10g}. "
        steps = count(self._budget.steps, "Newton step"), count(len(self.history), "outer step")
        self.say(f"{objective}{steps[0]}, {steps[1]}, {outcome.seconds:.3f} s.", SUMMARY)
