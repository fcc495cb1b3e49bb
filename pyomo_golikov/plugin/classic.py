"""The solver that `pyomo.environ.SolverFactory('golikov')` returns."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import re
import sys
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.opt import (
    OptSolver,
    ProblemFormat,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)
from pyomo.opt.results.solution import Solution

from .._version import VERSION
from ..model.collector import importing, no_garbage_collection
from ..nlp.errors import OptionError
from ..nlp.status import Status
from .ipopt_options import LINEAR_SOLVERS, parse_options

# The solver itself is imported where it is first needed, so that registering its name is quick.
if TYPE_CHECKING:
    from .nl.reader import NlFile
    from .outcome import Outcome

logger = logging.getLogger("pyomo_golikov")

# As with Ipopt, a run that ends without a solution returns normally with a warning. GDPopt and
# MindtPy both survive only `maxIterations` of the conditions that could stand for a stall.
_ENDINGS = {
    Status.OPTIMAL: (TerminationCondition.optimal, SolutionStatus.optimal, 0),
    Status.ACCEPTABLE: (TerminationCondition.optimal, SolutionStatus.optimal, 1),
    Status.INFEASIBLE: (TerminationCondition.infeasible, SolutionStatus.infeasible, 200),
    Status.UNBOUNDED: (TerminationCondition.unbounded, SolutionStatus.unbounded, 300),
    Status.STEP_LIMIT: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit, 400),
    Status.OUTER_LIMIT: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit, 400),
    Status.NODE_LIMIT: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit, 400),
    Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit, 401),
    Status.CPU_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit, 401),
    Status.CALLBACK: (TerminationCondition.userInterrupt, SolutionStatus.stoppedByLimit, 402),
    Status.INTERRUPTED: (TerminationCondition.userInterrupt, SolutionStatus.stoppedByLimit, 402),
    Status.STALLED: (TerminationCondition.maxIterations, SolutionStatus.other, 403),
}
_CAPABILITIES = "linear", "quadratic_objective", "quadratic_constraint"
_CHOICES = "integer", "sos1", "sos2"
# Keywords of the file-based solvers and of IDAES, which mean nothing without a file.
_WITHOUT_EFFECT = frozenset(
    """
    column_order default_variable_value executable export_defined_variables
    export_nonlinear_variables file_determinism include_all_variable_bounds io_options keepfiles
    linear_presolve name output_fixed_variable_bounds report_timing row_order scale_model select
    show_section_timing skip_trivial_constraints solnfile solver solver_io tmpdir type validate
    warmstart warmstart_file writer_config
    """.split()  # noqa: SIM905
)


def ampl_code(status: Status, has_point: bool = True) -> int:
    """Return AMPL's solve_result_num. Its codes for a limit without a point begin at 470."""
    code = _ENDINGS[status][2]
    return code + 70 if code >= 400 and not has_point else code


def termination(status: Status) -> TerminationCondition:
    return _ENDINGS[status][0]


class GolikovSolver(OptSolver):
    """The solver that `pyomo.environ.SolverFactory("golikov")` returns. It is used as Ipopt is.

    Parameters
    ----------
    options
        A mapping of options for every solve. They can also be set later, in `solver.options`.
    """

    _is_ipopt = False
    _defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self, options: Any = None, **keywords: Any) -> None:
        with importing():  # This import is not needed to register the name.
            from .core import Core

        super().__init__(type="golikov")
        self.options = Bunch()
        self.options.update({k: v for k, v in keywords.items() if k not in _WITHOUT_EFFECT})
        self.set_options(options or {})
        self._capabilities.update(
            dict.fromkeys(_CAPABILITIES + _CHOICES * (not self._is_ipopt), True)
        )
        self.config = Bunch(writer_config={})  # IDAES writes into this
        self._core = Core(self._is_ipopt)

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return (*VERSION, 0)

    def executable(self) -> str:
        """Return the interpreter's path, since the solver runs in this process."""
        return sys.executable

    def set_executable(self, name: Any = None, validate: bool = True) -> None:
        """Accept a path as Ipopt's class does, without effect."""

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Return whether a solve that asks for it would run. It is our own that is used."""
        return linear_solver in LINEAR_SOLVERS

    def problem_format(self) -> ProblemFormat:
        return ProblemFormat.nl

    def set_problem_format(self, format: Any) -> None:
        """Accept a format as Ipopt's class does, without effect."""

    def warm_start_capable(self) -> bool:
        """Return whether the model's integer values are tried first. They always are."""
        return not self._is_ipopt

    def set_options(self, options: Any) -> None:
        self.options.update(parse_options(options) if isinstance(options, str) else dict(options))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        logfile: Any = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        suffixes: Any = None,
        options: Any = None,
        options_string: str = "",
        symbolic_solver_labels: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        """Solve a model, and load its values and duals.

        Parameters
        ----------
        model
            A Pyomo model or Block, or the name of an NL file. Its values are the starting point.
        tee
            Whether to print the log.
        logfile
            The name of a file to write the log to.
        timelimit
            The same as the option `time_limit`.
        load_solutions
            If false, the model is left as it is, and the solution is put into the results, for
            `model.solutions.load_from(results)`.
        suffixes
            Names of further suffixes to put into that solution, such as "dual" or "rc".
        options, options_string
            Options for this call only, as a mapping or as a text such as "tol=1e-9 max_iter=50".
        symbolic_solver_labels
            Whether that solution uses the components' own names.
        keywords
            Pyomo's keywords for files, such as `keepfiles`, are accepted and have no effect.

        Returns
        -------
        Pyomo's `SolverResults`. `results.solver.termination_condition` says how the solve has ended,
        and `results.solver.message` says why. `results.problem.lower_bound` and `upper_bound` hold
        what is known of the optimum. `results.golikov` has the `Details`. A solve that fails
        returns normally.

        Raises
        ------
        ModelError
            The model holds something that cannot be solved, or that cannot be evaluated.
        OptionError
            An option or a keyword is unknown, or has a bad value.
        KeyboardInterrupt
            Ctrl-C was pressed. The last point, or with integers the best, has been loaded.

        Examples
        --------
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, None))
        >>> m.cost = pyo.Objective(expr=m.x + 4 / m.x)
        >>> results = pyo.SolverFactory("golikov").solve(m, options={"tol": 1e-9})
        >>> print(results.solver.termination_condition, round(m.x.value, 6))
        optimal 2.0
        """
        from .logs.log import open_log
        from .record import remember

        for name in keywords.keys() - _WITHOUT_EFFECT:
            raise OptionError(
                f"solve() has no keyword '{name}'. Solver options go in options={{...}}."
            )
        limit = {"time_limit": timelimit} if timelimit else {}
        own = {k: v for k, v in self.options.items() if k != "solver"}  # the factory may add it
        settings = self._core.options(
            self._defaults,
            own,
            limit,
            options or {},
            parse_options(options_string) if options_string else {},
        )
        nl, patterns = None, [suffixes] if isinstance(suffixes, str) else list(suffixes or ())
        if isinstance(model, (str, os.PathLike)):
            from .nl.reader import read_nl

            with no_garbage_collection():
                nl = read_nl(Path(model))
            model = nl.model
        with contextlib.ExitStack() as stack:
            streams: list[IO[str]] = [sys.stdout] if tee else []
            if logfile:
                streams.append(stack.enter_context(open_log(logfile)))
            wants_duals = any(re.match(pattern, "dual") for pattern in patterns)
            outcome = self._core.solve(model, settings, streams, wants_duals=wants_duals)
        results = _results(model, outcome)
        wanted = _wanted(outcome, patterns)
        if nl:
            _attach_by_position(results, nl, outcome, wanted)
        elif load_solutions:
            outcome.load()
            remember(model, outcome, _ENDINGS[outcome.status][1], wanted)
            if not outcome.status.solved and outcome.status is not Status.INTERRUPTED:
                what = "has a feasible point" if outcome.has_answer else "was not solved"
                logger.warning("Model '%s' %s. %s", model.name, what, outcome.message)
        elif outcome.result is not None:
            _attach_solution(results, model, outcome, wanted, symbolic_solver_labels)
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return results


def _wanted(outcome: Outcome, patterns: Any) -> list[str]:
    """Return the suffixes that the model imports, or that match the keyword's regular expressions."""
    from .outcome import VARIABLE_SUFFIXES

    return [
        name
        for name in ("dual", *VARIABLE_SUFFIXES)
        if name in outcome.suffixes or any(re.match(pattern, name) for pattern in patterns)
    ]


def _results(model: Any, outcome: Outcome) -> SolverResults:
    results, details = SolverResults(), outcome.details
    solver, problem = results.solver.add(), results.problem.add()
    solver.name = "golikov"
    solver.status = SolverStatus.ok if outcome.status.solved else SolverStatus.warning
    solver.termination_condition = termination(outcome.status)
    solver.message = outcome.message
    solver.id, solver.error_rc = ampl_code(outcome.status, outcome.result is not None), 0
    solver.iterations, solver.outer_iterations = details.newton_steps, len(details.history)
    solver.time = solver.wallclock_time = outcome.seconds
    problem.name = model.name
    for name, number in outcome.counts.items():
        setattr(problem, name, number)
    problem.lower_bound, problem.upper_bound = -math.inf, math.inf
    if outcome.objective is not None:
        problem.sense = outcome.objective.sense
        # A local solution bounds the optimum from one side only.
        reached, beyond = ("upper_bound", "lower_bound")[:: int(problem.sense)]
        if outcome.status.solved or details.solutions:
            setattr(problem, reached, outcome.objective_value)
        if details.bound is not None:
            setattr(problem, beyond, details.bound)
    vars(results)["golikov"] = details  # as an attribute it would become a section of the output
    vars(results).update(_smap=None, _smap_id=None)
    return results


def _attach_solution(
    results: SolverResults, model: Any, outcome: Outcome, suffixes: list[str], labels: bool
) -> None:
    """Put the solution into `results`, for `model.solutions.load_from` or `load_solution`."""
    symbols = SymbolMap()
    objectives: list[Any] = [outcome.objective]
    for letter, items in (
        ("v", outcome.variables),
        ("b", [boolean for boolean, _ in outcome.truths()]),
        ("c", outcome.constraints),
        ("o", objectives),
    ):
        symbols.addSymbols(
            (item, item.name if labels else f"{letter}{k}")
            for k, item in enumerate(items)
            if hasattr(item, "ctype")  # the rows of a grey box are no components
        )
    solution = _insert_solution(results, outcome, suffixes, symbols.byObject)
    if isinstance(model, IBlock):
        solution.symbol_map, solution.default_variable_value = symbols, None
    else:
        vars(results)["_smap"] = symbols


def _attach_by_position(
    results: SolverResults, nl: NlFile, outcome: Outcome, suffixes: list[str]
) -> None:
    """Attach the solution of an NL file under the names v0, c0 and so on, as a SOL file gives it."""
    groups = ("v", nl.variables), ("c", nl.constraints), ("o", [outcome.objective])
    symbol = {id(item): f"{letter}{k}" for letter, items in groups for k, item in enumerate(items)}
    if outcome.result is not None:
        solution = _insert_solution(results, outcome, suffixes, symbol)
        for k, value in enumerate(nl.values(outcome.pairs("value"))):
            solution.variable.setdefault(f"v{k}", {"Value": value})


def _insert_solution(
    results: SolverResults, outcome: Outcome, suffixes: list[str], symbol: dict[int, str]
) -> Solution:
    solution = Solution()
    solution.status, solution.message = _ENDINGS[outcome.status][1], outcome.message
    solution.gap, solution._cuid = None, False
    if outcome.objective is not None and id(outcome.objective) in symbol:
        solution.objective[symbol[id(outcome.objective)]] = {"Value": outcome.objective_value}
    for var, value in [*outcome.pairs("value"), *outcome.truths()]:
        solution.variable[symbol[id(var)]] = {"Value": value}
    for name in suffixes:
        for item, value in outcome.pairs(name):
            if name != "dual":
                solution.variable[symbol[id(item)]][name] = value
            elif id(item) in symbol:
                solution.constraint[symbol[id(item)]] = {"Dual": value}
    results.solution.insert(solution)
    return solution


SolverFactory.register("golikov", doc="Golikov and Evtushenko's method of multipliers")(
    GolikovSolver
)
