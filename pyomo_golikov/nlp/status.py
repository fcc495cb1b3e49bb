"""How a solve can end. This module imports nothing, so that registering the solver stays quick."""

from __future__ import annotations

import enum


class Status(enum.Enum):
    """Why a run ended. The value is the phrase that reports it."""

    OPTIMAL = "Optimal solution found"
    ACCEPTABLE = "Optimal solution found, to acceptable_tol"
    INFEASIBLE = "Infeasible"
    UNBOUNDED = "Unbounded"
    STEP_LIMIT = "Stopped at the limit of Newton steps (max_iter)"
    OUTER_LIMIT = "Stopped at the limit of outer steps (max_outer_iter)"
    NODE_LIMIT = "Stopped at the limit of nodes (max_nodes)"
    TIME_LIMIT = "Stopped at the time limit (time_limit)"
    CPU_LIMIT = "Stopped at the time limit (max_cpu_time)"
    STALLED = "Stalled: no step makes progress"
    CALLBACK = "Stopped by the callback"
    INTERRUPTED = "Interrupted"

    @property
    def is_limit(self) -> bool:
        return self.name.endswith("_LIMIT")

    @property
    def solved(self) -> bool:
        return self in (Status.OPTIMAL, Status.ACCEPTABLE)

    @property
    def is_requested(self) -> bool:
        """Whether the user has asked for the end."""
        return self in (Status.CALLBACK, Status.INTERRUPTED)

    @property
    def is_failure(self) -> bool:
        """Whether the run has failed by itself, so that another start might do better."""
        return self in (Status.INFEASIBLE, Status.STALLED)


class Stop(Exception):
    """Is raised where a limit on steps or time is reached, which can be almost anywhere."""

    def __init__(self, status: Status) -> None:
        self.status = status

    @staticmethod
    def status_of(ending: Stop | KeyboardInterrupt) -> Status:
        return ending.status if isinstance(ending, Stop) else Status.INTERRUPTED
