"""What a solve is given besides its problem: the options, a budget, an observer and the hooks."""

from __future__ import annotations

import enum
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..linalg.vectors import Vector, largest
from .feasibility import violations
from .options import Options
from .problem import Problem
from .result import OuterStep, Result
from .scales.sizes import KeptSizes
from .status import Status, Stop

# These are values of the option `print_level`.
SUMMARY = 1
OUTER_STEPS = 3
EVERY_STEP = 5
NO_BARRIER = 1e-20  # This stands for a barrier of 0 where its logarithm is needed.

# A user's φ, ψ or γ maps arrays to its values, its slopes in the first argument, and their slopes.
Differentiated = Callable[..., tuple[Vector, Vector, Vector]]


class Effort(enum.IntEnum):
    """How many attempts a solve may make."""

    GUIDE = 0  # Its one run only guides a search, so the result is neither probed nor checked.
    ONE_RUN = 1  # It makes a warm run if it can, and else a cold one.
    ONE_START = 2  # It uses every engine, but other starts are left to the caller.
    ALL = 3


class Budget:
    """Counts the steps and the time of one solve, over the walk and every attempt."""

    def __init__(self, options: Options) -> None:
        self._options, self._steps, self._parts = options, 0, 0.0
        self._began, self._began_cpu = time.perf_counter(), time.thread_time()

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def spend(self, steps: int) -> None:
        self._steps += steps

    def completes_a_step(self, share: float) -> bool:
        """Add a share of a step, and return whether the shares now make a whole one."""
        whole, self._parts = divmod(self._parts + share, 1)
        return bool(whole)

    def tick(self, seconds: float) -> None:
        """Count processor time that another thread has spent on this solve, and check the limits."""
        self._began_cpu -= seconds
        self.check_time()

    def check_time(self) -> None:
        if self.seconds >= self._options.time_limit:
            raise Stop(Status.TIME_LIMIT)
        limit = self._options.max_cpu_time  # That clock costs a system call.
        if limit < math.inf and time.thread_time() - self._began_cpu >= limit:
            raise Stop(Status.CPU_LIMIT)

    def left(self, options: Options) -> Options | None:
        """Return these options with the time that is left, if there is any."""
        seconds = self._options.time_limit - self.seconds
        of_cpu = self._options.max_cpu_time - (time.thread_time() - self._began_cpu)
        if min(seconds, of_cpu) <= 0:
            return None
        return replace(options, time_limit=seconds, max_cpu_time=of_cpu)


class Line(NamedTuple):
    """One iterate for the log, with the step that led to it. An engine gives what it has."""

    objective: float
    violation: float
    optimality: float = 0.0
    tau: float = 0.0
    rate: float | None = None
    barrier: float = NO_BARRIER
    shift: float = 0.0
    length: float = 0.0
    size: float = 0.0
    trials: int = 0
    is_restoring: bool = False
    note: str = ""


class NodeLine(NamedTuple):
    """The state of a search over integers, for the log. The values are in the model's own sense."""

    nodes: int
    best: float | None
    bound: float
    source: str  # It names what has just found a better point, if anything has.


class Observer:
    """Is told of every engine's progress. This one keeps the history, and its subclasses a log."""

    level = 0  # It is shown only what belongs to this `print_level` or a lower one.

    def __init__(self, options: Options) -> None:
        self._options = options
        self.wants_iterates = options.keep_iterates or options.callback is not None
        self.history: list[OuterStep] = []

    def say(self, text: str, level: int = OUTER_STEPS) -> None:
        """Add a remark to the log."""

    def show(self, line: Line) -> None:
        """Add an iterate to the log."""

    def show_node(self, line: NodeLine) -> None:
        """Add the state of a search over integers to the log, if that is due."""

    def record(self, step: OuterStep) -> bool:
        """Keep the step, and return whether the user's callback wants to stop."""
        is_kept, callback = self._options.keep_iterates or step.x is None, self._options.callback
        self.history.append(step if is_kept else replace(step, x=None, p=None))
        return callback is not None and bool(callback(step))


class Watch(Protocol):
    """Follows the steps that the line search cuts short, and may find that going on is of no use."""

    has_seen_enough: bool

    def follow(self, before: Vector, after: Vector) -> None: ...


@dataclass
class Workspace:
    """Holds what one solve of a model has prepared, for the next ones."""

    layout: Any = None  # It has the symbolic factorisation.
    sizes: KeptSizes | None = None


@dataclass(frozen=True)
class Hooks:
    """What only the model's expressions can do for the numerical wing."""

    # It moves an x at which something is undefined, within the bounds, or raises an error.
    into_domain: Callable[[Problem, Vector], Vector] = lambda problem, x: x
    curves: Mapping[str, Differentiated] = field(default_factory=dict)  # They go by option.
    workspace: Workspace = field(default_factory=Workspace)


@dataclass(frozen=True)
class Context:
    """A layer that wants something else of those below it hands them a changed copy."""

    options: Options
    budget: Budget
    observer: Observer
    hooks: Hooks = field(default_factory=Hooks)
    last_step: float = math.inf  # Attempts with little chance end here, before `max_iter`.
    watch: Watch | None = None
    # In turn, these put an outer step back into the rows and columns that users know.
    inverses: tuple[Callable[[OuterStep], OuterStep], ...] = ()

    @classmethod
    def silent(cls, options: Options, hooks: Hooks | None = None) -> Context:
        return cls(options, Budget(options), Observer(options), hooks or Hooks())

    def begin_step(self) -> None:
        """Count a Newton step, or raise `Stop` if none is left."""
        is_spent = self.budget.steps >= min(self.options.max_iter, self.last_step)
        if is_spent or (self.watch is not None and self.watch.has_seen_enough):
            raise Stop(Status.STEP_LIMIT)
        self.budget.check_time()
        self.budget.spend(1)

    @property
    def has_outer_steps_left(self) -> bool:
        return len(self.observer.history) < self.options.max_outer_iter

    def record(
        self, problem: Problem, x: Vector, values: Vector, p: Callable[[], Vector], **more: Any
    ) -> bool:
        """Put an outer step into the history, and return whether the user's callback wants to stop.

        `p` gives the multipliers by row, and `more` holds further fields of `OuterStep`.
        """
        counts = len(self.observer.history), self.budget.steps
        step = OuterStep(*counts, float(values[0]), largest(violations(problem, values)), **more)
        if self.observer.wants_iterates:
            signs = np.where(np.isposinf(problem.row_upper), -1.0, 1.0)  # There g is lower - body.
            step = replace(step, x=x.copy(), p=(signs * p())[1:])
            for inverse in self.inverses:
                step = inverse(step)
        return self.observer.record(step)


# It returns a point with whole integers as the user's own model has it, unless that model refuses it.
Confirm = Callable[[Result], Result | None]
