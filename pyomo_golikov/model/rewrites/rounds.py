"""Solves a lifted model in rounds, and judges the result on the model as it is written.

From round to round the price on a pair's product rises (Leyffer, López-Calva and Nocedal, SIAM J.
Optim. 17, 2006), and the smoothing of the norms falls. Without either there is one round.
"""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from ...linalg.vectors import NOISE, Vector, accumulate, largest
from ...nlp.options import Options
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import Result, WarmStart
from ...nlp.status import Status
from ...nlp.verdict.check import is_feasible, limits_of
from ...nlp.verdict.proof import is_proof
from ...nlp.words import listing
from ..compiled import CompiledModel
from ..lifting import HelperVar, owners

ROUNDS = 14
PRICE_RISE = 10.0  # The price on the pairs rises by this factor from round to round.
FIRST_SMOOTHING = 0.1  # The norms are first smoothed by this share of the largest of them.
SMOOTHING_FALL = 0.05  # The smoothing falls to at least this share from round to round.
LAST_SMOOTHING = 0.1  # It ends at this share of `tol`.
NESTING = 50  # So many passes give the helpers their starts, since one kink may hold another.
NUDGES = 8  # So many moves, each twice as long as the last, bring a radicand up to 0.


class Rounds:
    """A reduction that is applied anew for as long as `goes_on` says so.

    `problem` is that of the present round, and `warm` holds the multipliers that it starts from.
    """

    def __init__(self, compiled: CompiledModel, written: Problem, options: Options) -> None:
        self._compiled, self._written, self._options = compiled, written, options
        self._lifting = lifting = compiled.lifting
        self._held = np.zeros(0, np.intp)  # A last round without smoothing holds these variables.
        self.problem = self._lifted_problem()
        self.warm: WarmStart | None = None
        self._count, self._is_spent = 0, False
        self._near: tuple[Result, Vector] | None = (
            None  # It meets `acceptable_tol` at these prices.
        )
        # These are the result, the problem and the smoothing of the round before that one.
        self._smoothed: tuple[Result, Problem, float] | None = None
        column = {id(var): k for k, var in enumerate(compiled.variables)}
        self._start = start = self._helpers_defined(column)
        own = largest(start[: compiled.own_columns])
        unit = min(1.0, own) or 1.0

        self._pairs = np.array([[column[id(p.first)], column[id(p.second)]] for p in lifting.pairs])
        self._weights = np.zeros(0)
        if lifting.pairs:
            self._sizes = np.maximum(start[self._pairs], unit)
            terms = np.nan_to_num(self.problem.functions.at(start).terms()[0], posinf=0.0)
            self._price((terms or 1.0) / len(self._pairs) / self._sizes.prod(axis=1))

        self._by_norm = [
            [column[id(var)] for var in identify_variables(norm, False)] for norm in lifting.norms
        ]
        self._in_norms = np.array([k for columns in self._by_norm for k in columns], np.intp)
        if lifting.norms:
            norms = np.nan_to_num(compiled.values_of(lifting.norms, start))
            first = largest(norms)
            self._norm_unit = min(1.0, first) or 1.0
            lifting.smoothing.value = FIRST_SMOOTHING * (first or 1.0)
            for var, k in lifting.radii:
                start[column[id(var)]] = norms[k] + lifting.smoothing.value
        values = np.nan_to_num(compiled.values_of(lifting.radicands, start))
        for (var, exponent, _), value in zip(lifting.roots, values, strict=True):
            start[column[id(var)]] = abs(value) ** exponent

    def _lifted_problem(self) -> Problem:
        """Return it within the bounds of the written problem, which a search may have narrowed."""
        problem, own = self._compiled.problem(), slice(self._compiled.own_columns)
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[own], upper[own] = self._written.lower[own], self._written.upper[own]
        if len(self._held):
            lower[self._held] = upper[self._held] = self._start[self._held]
        return problem.with_bounds(lower, upper)

    def _helpers_defined(self, column: dict[int, int]) -> Vector:
        """Return the start, with each helper at the value that it stands for."""
        problem, definitions = self.problem, self._lifting.definitions
        rows = self._compiled.own_rows + np.array([row for row, _, _ in definitions], np.intp)
        columns = np.array([column[id(var)] for _, var, _ in definitions], np.intp)
        slopes = np.array([slope for _, _, slope in definitions])
        x, own = problem.start.copy(), len(self._written.start) - self._written.long_sums
        x[:own] = self._written.start[:own]
        x = np.clip(x, problem.lower, problem.upper)
        for _ in range(NESTING):
            values = problem.functions.at(x).values
            np.subtract.at(values, rows, slopes * x[columns])
            before, x = x, x.copy()
            x[columns] = problem.lower[columns]
            np.maximum.at(x, columns, np.nan_to_num(-values[rows] / slopes, posinf=0.0, neginf=0.0))
            if np.allclose(x, before, atol=0.0):
                break
        # The two parts of an abs may both rise, which starts them away from their bounds.
        paired = {id(var) for pair in self._lifting.pairs for var in (pair.first, pair.second)}
        parts = columns[[id(var) not in paired and var.lb == 0 for _, var, _ in definitions]]
        x[parts] += np.mean(x[parts]) if len(parts) else 0.0
        return x

    def _price(self, weights: Vector) -> None:
        self._weights = weights
        for pair, weight in zip(self._lifting.pairs, weights.tolist(), strict=True):
            pair.weight.value = weight

    def apply(self) -> Problem:
        if self._lifting.pairs or self._lifting.norms:  # Their prices and smoothing are Params.
            self.problem = self._lifted_problem()
        self.problem = dataclasses.replace(self.problem, start=self._start)
        return self.problem

    def goes_on(self, result: Result) -> bool:
        """Take the result of a round, and prepare the next if one is needed."""
        if self._smoothed:
            return False
        options, status, near = self._options, result.status, self._near
        apart, blur = largest(self._apart(result.x)), self._blur(result.x)
        is_open, is_blurred = apart > options.tol, blur > options.tol
        if status.solved:
            self._start, self.warm = result.x, WarmStart(result.multipliers, result.optimum.tau)
            # A huge price blurs the objective, so a later round that only settles may be worse.
            is_worse = near and status is Status.ACCEPTABLE and self._is_worse(result, near[0])
            if max(apart, blur) <= options.acceptable_tol and not is_worse:
                self._near = result, self._weights
        is_wanted = status.solved and (is_open or is_blurred)
        if status is Status.UNBOUNDED:  # A low price can make a bounded model run away.
            is_wanted = is_open
        elif status is Status.INFEASIBLE:  # Smoothing can close a narrow gap.
            is_wanted = is_blurred and not (
                result.conflict.proof and self._survives_smoothing(result)
            )
        self._count += 1
        self._is_spent = is_wanted and self._count == ROUNDS
        if not is_wanted or self._is_spent:
            return status.solved and not is_wanted and self._drops_the_smoothing(result)
        if is_open:
            self._price(PRICE_RISE * self._weights)
        if is_blurred:
            self._lifting.smoothing.value *= max(SMOOTHING_FALL, options.tol / blur / 2)
        return True

    def _drops_the_smoothing(self, solved: Result) -> bool:
        """Prepare a last round without smoothing, if a steep function of a norm has magnified that.

        The root of a smoothed 0 is √ε. A norm that has vanished has no slope, so its Vars are held.
        """
        lifting, written, tol = self._lifting, self._written, self._options.tol
        if not lifting.norms:
            return False
        at_x, rows = written.functions.at(written.own_point(solved.x)), slice(written.own_rows)
        changes = np.abs(at_x.values[rows] - solved.values[rows])
        changes[0] *= not lifting.pairs  # Their prices are in the objective.
        is_zero = self._compiled.values_of(lifting.norms, solved.x) <= lifting.smoothing.value
        if not (is_zero.any() and (changes > tol * np.maximum(at_x.terms()[rows], 1.0)).any()):
            return False
        self._smoothed = solved, self.problem, lifting.smoothing.value
        self._held = np.concatenate(list(itertools.compress(self._by_norm, is_zero)))
        lifting.smoothing.value = 0.0
        return True

    def invert(self, result: Result) -> Result:
        """Return the last round's result with the values and the status that hold as written.

        The helpers' rows and columns stay at its end, for a re-solve and for sensitivities.
        """
        if (
            self._smoothed
        ):  # Only the smoothed round has the multipliers of the Vars that were held.
            exact, (result, self.problem, self._lifting.smoothing.value) = result, self._smoothed
            if exact.status.solved:
                result = dataclasses.replace(result, x=exact.x, values=exact.values)
            self._near = None if exact.status.solved else self._near
        result = result.with_status(Status.STALLED) if self._is_spent else result
        (open_pairs,) = (self._apart(result.x) > self._options.tol).nonzero()
        if self._near and (result.status.is_failure or result.status is Status.ACCEPTABLE):
            result = self._near[0].with_status(Status.ACCEPTABLE)
            self._price(self._near[1])
        elif result.status is Status.STALLED and len(open_pairs):
            named = listing(owners(self._lifting.pairs[k].first for k in open_pairs))
            result = result.with_evidence(holds_as_written=False)
            result = result.noting(f"No point was found at which {named} holds as it is written.")
        return self._as_written(dataclasses.replace(result, x=self._within_the_roots(result.x)))

    def _survives_smoothing(self, proof: Result) -> bool:
        """A smoothed norm exceeds the true one by ε at most, which the proof must have to spare."""
        compiled, problem, lifting = self._compiled, self.problem, self._lifting
        if len(lifting.radii) < len(lifting.norms):
            return False
        functions, weights = problem.functions, proof.multipliers.rows
        at_x, radii = functions.at(proof.x), {id(var) for var, _ in lifting.radii}
        is_radius = np.array([id(var) in radii for var in compiled.variables])
        pulls = np.abs(weights[functions.jacobian_rows] * at_x.jacobian())
        owed = lifting.smoothing.value * pulls[is_radius[functions.jacobian_columns]].sum() / 2
        return is_proof(problem, proof.x, weights, owed)

    def _is_worse(self, solution: Result, other: Result) -> bool:
        return bool(self.problem.sense * (solution.values[0] - other.values[0]) > 0)

    def _apart(self, x: Vector) -> Vector:
        """Return by pair how far both of its members are from 0."""
        return (x[self._pairs] / self._sizes).min(axis=1) if len(self._pairs) else np.zeros(0)

    def _blur(self, x: Vector) -> float:
        if not self._lifting.norms:
            return 0.0
        size = max(self._norm_unit, largest(x[self._in_norms]))
        return float(self._lifting.smoothing.value / (LAST_SMOOTHING * size))

    def _within_the_roots(self, x: Vector) -> Vector:
        """A radicand that should be 0 may have come out just below. Its variables then give way."""
        compiled, problem, functions = self._compiled, self.problem, self.problem.functions
        rows = compiled.own_rows + np.array([row for _, _, row in self._lifting.roots], np.intp)
        own = functions.jacobian_columns < compiled.own_columns
        for share in 2.0 ** np.arange(NUDGES if len(rows) else 0):
            lack = np.zeros(len(problem.row_lower))
            lack[rows] = np.fmax(-compiled.values_of(self._lifting.radicands, x), 0.0)
            if not lack.any():
                break
            at, columns = functions.jacobian_rows[own], functions.jacobian_columns[own]
            slopes = np.nan_to_num(functions.at(x).jacobian()[own]) * (lack[at] > 0)
            moves = np.nan_to_num(slopes * (lack / accumulate(at, slopes**2, len(lack)))[at])
            x = np.clip(
                x + share * accumulate(columns, moves, len(x)), problem.lower, problem.upper
            )
        return x

    def _rounding_of_roots(self, x: Vector) -> Vector:
        """Return by row the rounding of its roots. That of 1e5 - 1e5 is 1e-11, and of its root 3e-6."""
        compiled, functions = self._compiled, self.problem.functions
        at_x, blur = functions.at(x), np.zeros(len(x))
        column = {id(var): k for k, var in enumerate(compiled.variables)}
        for var, exponent, row in self._lifting.roots:
            blur[column[id(var)]] = (NOISE * at_x.terms()[compiled.own_rows + row]) ** exponent
        moves = np.abs(at_x.jacobian()) * blur[functions.jacobian_columns]
        moves = accumulate(functions.jacobian_rows, np.nan_to_num(moves), len(at_x.values))
        return np.minimum(moves, self._options.acceptable_constr_viol_tol)

    def _earned(self, proposed: Status, x: Vector, own_x: Vector) -> Status:
        """Return the status that the check leaves, given how well the rows hold as they are written.

        A kink has no slope, so the rest of (2) has been checked on the lifted model.
        """
        written, room = self._written, np.zeros(len(self._written.row_lower))
        if self._lifting.roots:
            rows = slice(self._compiled.own_rows)
            room[rows] = self._rounding_of_roots(x)[rows]
        written = dataclasses.replace(
            written, row_lower=written.row_lower - room, row_upper=written.row_upper + room
        )
        with np.errstate(all="ignore"):
            for limits in limits_of(self._options)[proposed is Status.ACCEPTABLE :]:
                if is_feasible(written, own_x, limits):
                    return limits.status
        return Status.STALLED

    def _as_written(self, solution: Result) -> Result:
        compiled, written, x = self._compiled, self._written, solution.x
        for var, value in zip(compiled.variables, x.tolist(), strict=True):
            if isinstance(var, HelperVar):  # for `sensitivity`, which reads the model anew
                var.set_value(value, True)
        own_x = written.own_point(x)
        at_x, rows = written.functions.at(own_x), slice(compiled.own_rows)
        # The objective as written must have the value that the lifted one has without its prices.
        paid = self._weights @ x[self._pairs].prod(axis=1) if len(self._pairs) else 0.0
        first = np.nan_to_num(written.functions.at(written.start).terms()[0], nan=1.0)
        size = max(at_x.terms()[0], min(first, 1.0) or 1.0)
        error = abs(solution.values[0] - self.problem.sense * paid - at_x.values[0]) / size
        if solution.status.solved:
            status = self._earned(solution.status, x, own_x)
            if status.solved and error <= self._options.acceptable_tol:
                solution = solution.with_status(status)
            else:
                solution = solution.with_status(Status.STALLED, holds_as_written=False)
                solution = solution.noting("It only solves the model with its kinks restated.")
        # The smoothing of a norm costs about its own size.
        if (accuracy := solution.optimum.accuracy) and written.sense:
            error += accuracy.objective + LAST_SMOOTHING * self._blur(x)
            accuracy = dataclasses.replace(accuracy, objective=float(error))
            solution = solution.with_evidence(accuracy=accuracy)
        values = np.concatenate([at_x.values[rows], solution.values[rows.stop :]])
        return dataclasses.replace(solution, values=values, multipliers=self._multipliers(solution))

    def _multipliers(self, result: Result) -> Multipliers:
        """Return the multipliers, with that of each helper that speaks for a row put in its place."""
        found, speaks_for, own = (
            result.multipliers,
            self._lifting.speaks_for,
            self._compiled.own_rows,
        )
        if result.status.solved and not self._written.sense:
            return Multipliers.zeros(self.problem)
        rows = found.rows.copy()
        for row, component in enumerate(self._compiled.rows[:own] if speaks_for else ()):
            if id(component) in speaks_for:
                rows[row] = rows[own + speaks_for[id(component)]]
        return dataclasses.replace(found, rows=rows)
