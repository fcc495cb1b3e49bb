"""Says how a solve ended and why."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...linalg.vectors import NOISE, Mask, Vector, accumulate, largest_at
from ...nlp.feasibility import holds, violations
from ...nlp.incidence import Matching
from ...nlp.problem import Problem
from ...nlp.result import UNDETERMINED, Proof, Result
from ...nlp.status import Status
from ...nlp.verdict.conflict import involved
from ...nlp.words import MOST_NAMED, count, listing
from ..compiled import CompiledModel
from ..helpers import AddedVar, Restated, owner_of
from .conflict import thinned
from .readable import PLAIN_TEXT
from .scales import extreme_rows
from .smoothness import kink_in, rough_callback

RUNAWAY_SHARE = 1e-6  # of the longest way that any variable went
NOTICEABLE = 1e-8
HUGE_MULTIPLIER = 1e8  # relative to the objective's gradient
GLOBAL = "The model is convex, so this optimum is global."
LOCAL = (
    "This optimum is local: a better one may exist elsewhere. The option prove=True looks for it."
)
STEADY_NOTE = "All equalities hold at this point, so it is a converged state of the model."
POINTS = {
    "best": "the best point seen",
    "last": "the last point",
    "start": "the starting point, since nothing better was found",
}


@dataclass(repr=False)
class Explanation:
    """The content of `results.solver.message` as data. It prints as that message.

    Attributes
    ----------
    cause
        "solved", "dependent" (solved, with duals that are not unique), "infeasible" or "unbounded".
        After a stall it is "kink", "scaling", "overdetermined", "degenerate" or "unknown".
    lines
        The lines of the message.
    constraints
        Pairs of a constraint and its violation: those in conflict, the most violated, or those that
        depend on each other.
    bounds
        The bounds that take part in a conflict, each as (Var, "lower" or "upper", value).
    variables
        Pairs of a Var and its value: those that run away, that are not yet optimal, or that the
        model barely determines.
    proved
        Whether a finding of infeasibility is proved, and not merely local.
    """

    cause: str
    lines: list[str]
    constraints: list[tuple[Any, float]] = field(default_factory=list)
    bounds: list[tuple[Any, str, float]] = field(default_factory=list)
    variables: list[tuple[Any, float]] = field(default_factory=list)
    proved: bool = False

    def __repr__(self) -> str:
        return "\n".join(self.lines)

    def _repr_html_(self) -> str:
        return f"<pre {PLAIN_TEXT}>{html.escape(repr(self))}</pre>"


def explain(
    compiled: CompiledModel,
    problem: Problem,
    solution: Result,
    solve: Callable[[Problem], Result],
    is_convex: bool,
    wants_duals: bool,
) -> Explanation:
    """Put a result into the model's names. `solve` serves to test parts of a conflict."""
    if solution.status.solved:
        found = _solved(compiled, problem, solution, is_convex, wants_duals)
    elif solution.status is Status.INFEASIBLE:
        whole = problem.long_sums or solution.conflict.is_minimal or solution.is_steady
        part = (problem, solution) if whole else thinned(problem, solution, solve)
        found = _infeasible(compiled, *part)
    elif solution.status is Status.UNBOUNDED:
        found = _unbounded(compiled, problem, solution)
    else:
        found = _unfinished(compiled, problem, solution)
    found.lines += solution.notes
    return found


def _named(compiled: CompiledModel, rows: Iterable[int], excess: Vector) -> list[tuple[Any, float]]:
    """Return the user's constraints behind these rows, each with its largest violation."""
    found: dict[int, tuple[Any, float]] = {}
    for row in rows:
        owner = owner_of(compiled.rows[row])
        if owner is not owner_of(compiled.rows[0]):
            found[id(owner)] = owner, max(float(excess[row]), found.get(id(owner), (0, 0.0))[1])
    return list(found.values())


def _violations(problem: Problem, solution: Result) -> np.ndarray:
    """Return by row with 0 for one that holds."""
    at_x = problem.functions.at(solution.x)
    is_kept = solution.is_steady & (problem.row_lower == problem.row_upper)
    return np.where(
        holds(problem, at_x, NOTICEABLE) | is_kept, 0.0, violations(problem, at_x.values)
    )


def _has_constant_objective(compiled: CompiledModel, problem: Problem, solution: Result) -> bool:
    if compiled.rows[0] is None or compiled.components.grey_boxes:
        return False
    # Such an objective has no error at all, which spares most solves the search for factors of 0.
    accuracy = solution.optimum.accuracy
    has_error = accuracy is not None and accuracy.objective > NOISE
    is_free = problem.lower < problem.upper
    is_free |= False if problem.integers is None else problem.integers  # A search has held these.
    return not has_error and compiled.functions.is_constant(0, is_free)


def _solved(
    compiled: CompiledModel, problem: Problem, solution: Result, is_convex: bool, wants_duals: bool
) -> Explanation:
    lines, optimum = [f"{solution.status.value}."], solution.optimum
    if _has_constant_objective(compiled, problem, solution):
        lines.append(
            f"Note: the {compiled.label(0)} is constant. It depends on no free Var, so every "
            "feasible point is as good as this one."
        )
    elif compiled.rows[0] is not None and problem.integers is None:  # A search has its own line.
        lines.append(GLOBAL if is_convex else LOCAL)
    if roughness := rough_callback(compiled, problem, solution.x):
        lines.append(f"Note: {roughness}")
    rows = [compiled.rows[row] for row in optimum.dependent_rows if row < compiled.own_rows]
    # The two sides of a restated equality always depend on each other, but their sum is its dual.
    rows = [row for row in rows if not isinstance(row, Restated)]
    dualless = [compiled.rows[k] for k in optimum.rows_without_duals if k < compiled.own_rows]
    rows = dualless or rows
    if dualless and wants_duals:
        lines.append(
            f"Note: the duals of {listing(dualless)} do not exist. They grow without bound as the "
            "solution is approached, so their values mean nothing."
        )
    elif rows and wants_duals:
        lines.append(
            f"Note: the active constraints {listing(rows)} depend on each other or on active "
            "bounds, so their duals are not unique."
        )
    if missed := [compiled.rows[k] for k in optimum.missed_rows if k < compiled.own_rows]:
        lines.append(
            f"Note: the bounds keep {listing(missed)} from holding exactly, by less than tol."
        )
    errors = (
        optimum.accuracy.by_variable[: compiled.own_columns] if optimum.accuracy else np.zeros(0)
    )
    (loose,) = (errors > UNDETERMINED).nonzero()
    loose = loose[[not isinstance(compiled.variables[k], AddedVar) for k in loose]]
    loose = loose[np.argsort(-errors[loose], kind="stable")]
    variables = [(compiled.variables[k], float(solution.x[k])) for k in loose]
    if variables:
        lines.append(
            f"Note: the model barely determines {listing([var for var, _ in variables])}. "
            "Other values may be as good."
        )
    constraints = [(row, 0.0) for row in rows]
    return Explanation("dependent" if rows else "solved", lines, constraints, variables=variables)


def _infeasible(compiled: CompiledModel, problem: Problem, solution: Result) -> Explanation:
    rows, lower, upper = involved(problem, solution.x, solution.multipliers)
    proof = solution.conflict.proof
    excess = _violations(problem, solution)
    if solution.is_steady:  # Hundreds of equalities take part, but only the limits can be changed.
        limits = rows if proof else rows[(problem.row_lower < problem.row_upper)[rows]]
        rows = np.concatenate([np.flatnonzero(excess), limits[excess[limits] == 0]])
    constraints = _named(compiled, rows, excess)
    lower, upper = lower[lower < compiled.own_columns], upper[upper < compiled.own_columns]
    bounds = [(compiled.variables[k], "lower", float(problem.lower[k])) for k in lower]
    bounds += [(compiled.variables[k], "upper", float(problem.upper[k])) for k in upper]
    is_linear = not problem.functions.nonlinear[rows].any()
    reason = "since they are linear or constant" if is_linear else "since they are convex"
    reason = "by the ranges that their terms can take" if proof is Proof.INTERVALS else reason
    held = "holds" if solution.is_steady else "holds with no slack"
    signs = {"lower": ">=", "upper": "<="}
    lines = [
        "Infeasible: no point satisfies these constraints together."
        if proof
        else "Locally infeasible: no point was found that meets the equalities and these limits."
        if solution.is_steady
        else "Locally infeasible: no point near the last one satisfies these constraints together."
    ]
    lines += [
        f"  {row.name}: " + (f"violated by {by:.3g}" if by else held)
        for row, by in constraints[: 2 * MOST_NAMED]
    ]
    if len(constraints) > 2 * MOST_NAMED:
        lines.append(f"  and {len(constraints) - 2 * MOST_NAMED} more with a smaller part in it")
    if bounds:
        named = [f"{var.name} {signs[side]} {at:g}" for var, side, at in bounds]
        lines.append(f"They press against the bounds {listing(named, 2 * MOST_NAMED)}.")
    lines.append(
        f"This is proved, {reason}."
        if proof
        else "The finding is local: another starting point may lead to a feasible point."
    )
    lines += [STEADY_NOTE] * solution.is_steady
    return Explanation("infeasible", lines, constraints, bounds, proved=bool(proof))


def _unbounded(compiled: CompiledModel, problem: Problem, solution: Result) -> Explanation:
    own = slice(compiled.own_columns)
    way = np.abs(solution.x - problem.start)[own]
    away = way > RUNAWAY_SHARE * way.max()
    away |= way > 1 / RUNAWAY_SHARE * np.maximum(1.0, np.abs(problem.start[own]))
    order = [k for k in np.argsort(-way, kind="stable") if away[k]]
    variables = [(compiled.variables[k], float(solution.x[k])) for k in order]
    named = listing([f"{var.name} = {value:.3g}" for var, value in variables])
    lines = [
        f"Unbounded: the objective has reached {solution.values[0]:.3g} at a feasible point, and "
        "goes on improving.",
        f"These variables run away: {named}. A bound or a constraint may be missing.",
    ]
    return Explanation("unbounded", lines, variables=variables)


def _unfinished(compiled: CompiledModel, problem: Problem, solution: Result) -> Explanation:
    status, known = solution.status, solution.unfinished
    found = Explanation("unknown", [f"{status.value}. The result is {POINTS[known.point]}."])
    if not known.holds_as_written:
        return found
    excess = np.nan_to_num(_violations(problem, solution), nan=np.inf)
    worst = [row for row in np.argsort(-excess)[:MOST_NAMED] if excess[row]]
    found.constraints = _named(compiled, worst, excess)
    functions, multipliers = problem.functions, solution.multipliers
    slopes = functions.at(solution.x).jacobian()
    weights = np.concatenate([[problem.sense], multipliers.rows[1:]])
    pulls = np.nan_to_num(weights[functions.jacobian_rows] * slopes)
    troubled = excess > 0  # by row
    if found.constraints:
        named = ", ".join(f"{row.name} by {by:.3g}" for row, by in found.constraints)
        found.lines += [f"Most violated: {named}."] + [STEADY_NOTE] * solution.is_steady
    else:
        rest = accumulate(functions.jacobian_columns, pulls, len(solution.x))
        rest = np.abs(rest - multipliers.lower + multipliers.upper) * (
            problem.lower < problem.upper
        )
        rest = rest[: compiled.own_columns]
        order = [k for k in np.argsort(-rest)[:MOST_NAMED] if rest[k] > NOTICEABLE]
        found.variables = [(compiled.variables[k], float(solution.x[k])) for k in order]
        named = listing([var for var, _ in found.variables])
        found.lines.append(
            "It is feasible" + (f", but not yet optimal in {named}." if order else ".")
        )
        troubled[functions.jacobian_rows[np.isin(functions.jacobian_columns, order)]] = True
        troubled |= known.point == "start"  # Without multipliers, no row can be ruled out.
    # A run that was only cut short shows no fault of the model.
    is_explained = any(note.startswith("Likely cause") for note in solution.notes)
    if Status.STALLED not in (status, known.before_limit) or is_explained:
        return found
    strongest = largest_at(functions.jacobian_rows, pulls, len(weights))
    hurried = status in (Status.TIME_LIMIT, Status.CPU_LIMIT)  # only cheap causes, then
    causes = {
        "kink": lambda: "" if hurried else kink_in(compiled, problem, solution.x, troubled),
        "overdetermined": lambda: "" if hurried else _overdetermined(compiled, problem, troubled),
        "degenerate": lambda: _degenerate(compiled, strongest),
        "scaling": lambda: _scaling(compiled, problem, slopes, troubled),
    }
    for cause, find in causes.items():
        if text := find():
            found.cause = cause
            found.lines.append(f"Likely cause: {text}")
            break
    return found


def _scaling(compiled: CompiledModel, problem: Problem, slopes: Vector, troubled: Mask) -> str:
    rows = [(row, size) for row, size in extreme_rows(problem, slopes) if troubled[row]]
    if not rows:
        return ""
    named = listing([f"{compiled.rows[row].name} ({size:.1e})" for row, size in rows])
    return (
        f"bad scaling. The gradients of {named} are extreme. Change units or give scaling_factor."
    )


def _overdetermined(compiled: CompiledModel, problem: Problem, troubled: Mask) -> str:
    rows, columns = Matching(problem).overdetermined()
    if not troubled[rows].any():
        return ""
    named = listing([compiled.rows[row] for row in rows])
    return f"dependent constraints. {named} share only {count(len(columns), 'variable')}."


def _degenerate(compiled: CompiledModel, strongest: np.ndarray) -> str:
    rows = np.flatnonzero(strongest > HUGE_MULTIPLIER * max(1.0, strongest[0]))
    if not rows.size:
        return ""
    named = listing([compiled.rows[row] for row in rows[np.argsort(-strongest[rows])]])
    return f"dependent or conflicting constraints. The multipliers of {named} have grown huge."
