"""Watches a run: counts its steps, enforces the limits, and writes the log and the history."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from pyomo_golikov.linalg.vectors import Vector
from pyomo_golikov.methods.minimiser.linesearch import Step

from .options import Options
from .problem import OuterStep, Status, Stop

# The log's columns: heading, width, format.
COLUMNS = (
    ("outer", 5, "d"),
    ("step", 5, "d"),
    ("objective", 16, ".8e"),
    ("violation", 10, ".2e"),
    ("optimality", 11, ".2e"),
    ("tau", 8, ".1e"),
    ("rate", 8, "s"),
    ("barrier", 8, ".1e"),
    ("shift", 8, ".1e"),
    ("length", 8, ".1e"),
    ("", 0, "s"),
)
HEADING_EVERY = 30
SUMMARY, OUTER_STEPS, EVERY_STEP = 1, 3, 5  # values of print_level


class Line(NamedTuple):
    """One iterate, for the log."""

    outer: int
    step: int
    objective: float
    violation: float
    optimality: float
    tau: float
    barrier: float
    last: Step
    restoring: bool
    note: str
    rate: float | None = None


class Monitor:
    """One for each solve, so that the limits cover the walk and every attempt."""

    def __init__(self, options: Options, write: Callable[[str], object] | None = None) -> None:
        self.options = options
        self._write = write
        self._began, self._began_cpu = time.perf_counter(), time.thread_time()
        self.level = options.print_level if write else 0
        self.steps, self._parts = 0, 0.0
        self.last_step = options.max_iter  # or an earlier one, for attempts with little chance
        self.wants_iterates = options.keep_iterates or options.callback is not None
        self.history: list[OuterStep] = []
        self._lines = 0
        # Told of a step that the line search cut short, from x to x.
        self.watch: Callable[[Vector, Vector], None] | None = None
        self.restored: Callable[[OuterStep], OuterStep] | None = None  # undoes a substitution
        self.own_size: tuple[int, int] | None = None  # the columns and constraints that users know

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def check_time(self) -> None:
        if self.seconds >= self.options.time_limit:
            raise Stop(Status.TIME_LIMIT)
        limit = self.options.max_cpu_time  # that clock costs a system call
        if limit < math.inf and time.thread_time() - self._began_cpu >= limit:
            raise Stop(Status.CPU_LIMIT)

    def left(self, options: Options) -> Options | None:
        """These options with the time that is left, if there is any."""
        seconds = self.options.time_limit - self.seconds
        of_cpu = self.options.max_cpu_time - (time.thread_time() - self._began_cpu)
        return (
            replace(options, time_limit=seconds, max_cpu_time=of_cpu)
            if min(seconds, of_cpu) > 0
            else None
        )

    def begin_step(self) -> None:
        if self.steps >= self.last_step:
            raise Stop(Status.STEP_LIMIT)
        self.check_time()
        self.steps += 1

    def begin_part(self, share: float) -> None:
        """A step on a part of the problem counts as this share of one."""
        self._parts += share
        if self._parts >= 1:
            self._parts -= 1
            self.begin_step()

    def record(self, step: OuterStep) -> bool:
        """Keep the step. Returns whether the user's callback wants to stop."""
        options = self.options
        if self.restored:
            step = self.restored(step)
        if self.own_size and step.x is not None and step.p is not None:
            step = replace(step, x=step.x[: self.own_size[0]], p=step.p[: self.own_size[1]])
        is_kept = options.keep_iterates or step.x is None
        self.history.append(step if is_kept else replace(step, x=None, p=None))
        return options.callback is not None and bool(options.callback(step))

    def say(self, text: str, level: int = OUTER_STEPS) -> None:
        if self._write and self.level >= level:
            self._write(text + "\n")

    def show(self, line: Line) -> None:
        note = line.note or ("restoring" if line.restoring else "")
        rate = "" if line.rate is None else f"{line.rate:.1e}"
        cells = *line[:6], rate, line.barrier, line.last.shift, line.last.length, note
        if self._lines % HEADING_EVERY == 0:
            self.say(" ".join(f"{title:>{width}}" for title, width, _ in COLUMNS).rstrip())
        self._lines += 1
        pairs = zip(cells, COLUMNS, strict=True)
        self.say(
            " ".join(f"{cell:>{width or ''}{form}}" for cell, (_, width, form) in pairs).rstrip()
        )
