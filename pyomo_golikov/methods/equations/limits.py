"""A root of the equalities that lies beyond a limit: by a clear margin, or by next to nothing."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...linalg.vectors import accumulate, clipped, is_finite, largest, typical
from ...nlp.feasibility import violations
from ...nlp.options import Options
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import Result
from ...nlp.status import Status
from .blocks import NEAREST, Blocks, Progress
from .linearisation import Linearisation
from .newton import by_whole_steps, newton_step
from .point import EquationPoint
from .root import Root, beyond_rounding

CLEARLY = 1e-3  # a root is cut off if it misses a limit by this share of its size
UNMEASURABLE = 1e-5  # a move of this share of a value, or of the typical one if it is a trace
RECYCLED = 100.0  # the root may be so many such moves away, since a recycle piles up a trace
SHARINGS = 8
RISKS = 2  # steps that need not contract: beside a value that sat on its bound, any step is long


def free_root(whole: Blocks, near: EquationPoint, options: Options) -> Root | None:
    """Return the root that Newton's method finds from this point, if the bounds are set aside."""
    problem, n = whole.problem, len(near.x)
    unbounded = dataclasses.replace(problem, lower=np.full(n, -np.inf), upper=np.full(n, np.inf))
    free = Blocks(unbounded, whole.rows, whole.columns, whole.labels, whole.report)
    point = by_whole_steps(free, near, RISKS)
    root = Root.at(free, point) if point else None
    return root if root and root.reached(options) else None


def nearly_met(whole: Blocks, near: EquationPoint, options: Options) -> Result | None:
    """Return a point within the bounds that violates no row by `tol`, and that nobody could tell from a root.

    Modellers write 1e-9 for an absent feed, and 1e-6 for the bound that keeps a logarithm defined.
    The rows that carry the trace share the miss, by least squares in the user's units. Each would
    hold if its own variables made a move that is too small to measure.
    """
    x = near.x[whole.columns]
    allowed = UNMEASURABLE * np.maximum(np.abs(x), typical(near.x))
    limit = min(options.tol, options.acceptable_constr_viol_tol)
    moved, (rows, columns) = x, whole.pattern
    margin = NEAREST * whole.small_units  # the ratio of two traces must not become 0/0
    lower, upper = whole.lower + margin, whole.upper - margin
    for _ in range(SHARINGS if options.acceptable_iter else 0):
        now = whole.at(near, inside := clipped(moved, lower, upper))
        linear = Linearisation(whole, now)
        found = newton_step(linear) if linear.live.all() else None
        if not (found and largest(np.fmax(abs(inside - x), abs(found[1])) / allowed) <= RECYCLED):
            break
        negligible = accumulate(rows, np.abs(linear.slopes) * allowed[columns], whole.n)
        if (
            largest(beyond_rounding(now)[1:]) <= limit
            and (np.abs(linear.residual) <= negligible).all()
        ):
            solution = Root(linear, now, *found).solution(Status.ACCEPTABLE, options)
            if not solution:
                return None
            missed = np.sort(whole.rows[~whole.met(now, options.acceptable_tol)])
            solution = dataclasses.replace(solution, x=now.x, values=now.at_x.values)
            return solution.with_evidence(missed_rows=missed)
        falls = accumulate(columns, linear.slopes * linear.residual[rows], whole.n) > 0
        held = inside == np.where(falls, lower, upper)
        inverse = linear.damped_inverse(allowed * ~held, np.full(whole.n, limit), CLEARLY)
        if not inverse:
            break
        moved = inside - inverse(linear.residual)
        whole.report(Progress(whole.n, now))
    return None


def cut_off(problem: Problem, root: Root, tol: float) -> Result | None:
    """Return the root put within the bounds, with the Farkas multipliers of its worst miss.

    A regular root is the only point nearby that meets the equalities, so the model is locally
    infeasible.
    """
    functions, x, at_x = problem.functions, root.point.x, root.point.at_x
    inside = clipped(x, problem.lower, problem.upper)
    of_bounds = (x - inside) / np.maximum(np.maximum(np.abs(inside), np.abs(x)), tol / CLEARLY)
    sizes = at_x.terms() + np.abs(clipped(at_x.values, problem.row_lower, problem.row_upper))
    of_rows = violations(problem, at_x.values) / np.maximum(sizes, CLEARLY)
    of_rows[root.whole.rows] = 0.0
    weights, pressure = np.zeros(len(of_rows)), np.zeros(len(x))
    if of_rows.max() > CLEARLY:
        row = of_rows.argmax()
        weights[row] = 1.0 if at_x.values[row] > problem.row_upper[row] else -1.0
    elif largest(of_bounds) > CLEARLY:
        column = np.abs(of_bounds).argmax()
        pressure[column] = np.sign(of_bounds[column])
    else:
        return None
    pulls = weights[functions.jacobian_rows] * root.point.slopes
    balance = root.balancing(pressure + accumulate(functions.jacobian_columns, pulls, len(x)))
    values = functions.at(inside).values
    if balance is None or not (root.is_regular and is_finite(values[1:])):
        return None
    sides = np.maximum(-pressure, 0.0), np.maximum(pressure, 0.0)
    multipliers = Multipliers(weights + balance, *sides)
    return Result.of(Status.INFEASIBLE, inside, values, multipliers, is_minimal=True)
