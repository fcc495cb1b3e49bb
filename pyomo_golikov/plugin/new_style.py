"""The solver with the new-style interface of `pyomo.contrib.solver`."""

from __future__ import annotations

import datetime
import io
import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.log import LogStream
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt.base.solvers import LegacySolverFactory

from .._version import VERSION
from ..model.collector import importing
from ..nlp.status import Status
from .ipopt_options import LINEAR_SOLVERS

if TYPE_CHECKING:
    from .outcome import Outcome

TERMINATIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.ACCEPTABLE: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.STEP_LIMIT: TerminationCondition.iterationLimit,
    Status.OUTER_LIMIT: TerminationCondition.iterationLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.CPU_LIMIT: TerminationCondition.maxTimeLimit,
    Status.CALLBACK: TerminationCondition.interrupted,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.STALLED: TerminationCondition.minStepLength,
}


class GolikovConfig(BranchAndBoundConfig):
    """The options go into `solver_options`."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.declare(
            "writer_config",
            ConfigDict(implicit=True, description="Accepted as for Ipopt. No file is written."),
        )
        self.declare(
            "executable", ConfigValue(description="Accepted as for Ipopt, without effect.")
        )


class GolikovLoader(SolutionLoader):
    """After a proof of infeasibility there are no values to get, as Pyomo expects of any solver.

    `load_solution` still loads the point of least violation, as frameworks expect of Ipopt.
    """

    def __init__(self, model: Any, outcome: Outcome, iterated: bool, proved: bool) -> None:
        self._pyomo_model, self._outcome = model, outcome
        self._iterated, self._has_point = iterated, iterated and not proved

    def get_number_of_solutions(self) -> int:
        return int(self._has_point)

    def load_solution(self) -> None:
        if not self._iterated:
            self._require_point(NoSolutionError)
        self._outcome.load()

    def load_import_suffixes(self) -> None:
        self._outcome.load_suffixes(late=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        self._require_point(NoSolutionError)
        found = ComponentMap([*self._outcome.pairs("value"), *self._outcome.truths()])
        if vars_to_load is None:
            return found
        return ComponentMap((var, found.get(var, var.value)) for var in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        self._require_point(NoDualsError)
        found = dict(self._outcome.pairs("dual"))
        return found if cons_to_load is None else {con: found[con] for con in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        self._require_point(NoReducedCostsError)
        found = ComponentMap(self._outcome.pairs("rc"))
        if vars_to_load is None:
            return found
        return ComponentMap((var, found.get(var, 0.0)) for var in vars_to_load)

    def _require_point(self, error: Any) -> None:
        if not self._has_point:
            raise error(f"{error.default_message}\n{self._outcome.message}")


class Golikov(SolverBase):
    """The solver `golikov` of `pyomo.contrib.solver`, which is `golikov_v2` in the classic factory."""

    CONFIG = GolikovConfig()
    _is_ipopt = False

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        with importing():  # This import is not needed to register the name.
            from .core import Core

        self._core = Core(self._is_ipopt)
        self._counts: dict[str, int] = {}  # They are those of the last solve.

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Return whether a solve that asks for it would run. It is our own that is used."""
        return linear_solver in LINEAR_SOLVERS

    def solve(self, model: Any, **keywords: Any) -> Results:
        """Solve a model, and load its values and duals.

        Parameters
        ----------
        model
            A Pyomo model or Block. Its values are the starting point.
        keywords
            Pyomo's usual settings, such as `tee`, `time_limit`, `rel_gap` and `load_solutions`. This
            solver's other options go into `solver_options`.

        Returns
        -------
        Pyomo's `Results`. `extra_info.message` says why the solve has ended as it has, and
        `extra_info.golikov` has the `Details`.

        Raises
        ------
        NoOptimalSolutionError
            No solution was found, and `raise_exception_on_nonoptimal_result` is on, as by default.
        ModelError, OptionError
            As for the classic solver.

        Examples
        --------
        >>> from pyomo.contrib.solver.common.factory import SolverFactory
        >>> m = pyo.ConcreteModel()
        >>> m.n = pyo.Var(within=pyo.Integers)
        >>> m.cost = pyo.Objective(expr=(m.n - 2.4) ** 2)
        >>> results = SolverFactory("golikov").solve(m, rel_gap=1e-6)
        >>> print(m.n.value, round(results.objective_bound, 5))
        2 0.16
        """
        began = datetime.datetime.now(datetime.timezone.utc)
        config = self.config(value=keywords, preserve_implicit=True)
        shared = "time_limit", "threads", "rel_gap", "abs_gap"
        limits = {name: config[name] for name in shared if config[name] is not None}
        if limits.get("threads") == 0:  # in Pyomo, that leaves the choice to the solver
            del limits["threads"]
        # A ConfigDict that is given a dictionary forgets its own entries, so both are read.
        options = self._core.options(
            self.config.solver_options.value(), limits, config.solver_options.value()
        )
        StaleFlagManager.mark_all_as_stale()
        log = io.StringIO()
        streams = [
            LogStream(logging.INFO, s) if isinstance(s, logging.Logger) else s for s in config.tee
        ]
        outcome = self._core.solve(model, options, streams, log)
        status, solution, self._counts = outcome.status, outcome.result, outcome.counts
        # A conflict of constant rows is found before any iteration, and leaves no point.
        iterated = solution is not None and (
            status is not Status.INFEASIBLE or bool(outcome.details.newton_steps)
        )
        proved = status is Status.INFEASIBLE and outcome.details.explanation.proved
        feasible = outcome.is_feasible(options)

        results = Results()
        results.solution_loader = GolikovLoader(model, outcome, iterated, proved)
        results.termination_condition = TERMINATIONS[status]
        if proved:
            results.termination_condition = TerminationCondition.provenInfeasible
        results.solution_status = _solution_status(status, iterated, feasible)
        results.incumbent_objective = outcome.objective_value if feasible else None
        results.objective_bound = outcome.details.bound
        results.solver_name, results.solver_version = self.name, VERSION
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp, results.timing_info.wall_time = began, outcome.seconds
        results.extra_info.iteration_count = outcome.details.newton_steps
        results.extra_info.message, results.extra_info.golikov = outcome.message, outcome.details

        if status is Status.INTERRUPTED:
            if config.load_solutions:
                outcome.load()
            raise KeyboardInterrupt
        if config.raise_exception_on_nonoptimal_result and not status.solved:
            raise NoOptimalSolutionError(
                f"{NoOptimalSolutionError.default_message}\n{outcome.message}"
            )
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results


def _solution_status(status: Status, has_point: bool, feasible: bool) -> SolutionStatus:
    if status.solved:
        return SolutionStatus.optimal
    if not has_point:
        return SolutionStatus.noSolution
    return SolutionStatus.feasible if feasible else SolutionStatus.infeasible


class GolikovV2(LegacySolverWrapper, Golikov):
    """The new-style solver in the classic factory. Pyomo's own wrapper leaves the counts as NaN."""

    def solve(self, *args: Any, **keywords: Any) -> Any:
        """Solve a model, with the keywords and the results of Pyomo's classic interface."""
        results = super().solve(*args, **keywords)
        for name, number in self._counts.items():
            setattr(results.problem, name, number)
        return results


_ABOUT = "Golikov and Evtushenko's method of multipliers"
SolverFactory.register("golikov", legacy_name="golikov_v2", doc=_ABOUT)(Golikov)
LegacySolverFactory.register("golikov_v2", doc=_ABOUT)(GolikovV2)
