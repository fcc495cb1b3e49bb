"""Solves a lifted model in rounds, and judges the result on the model as it is written.

From round to round the price on a pair's product rises (Leyffer, López-Calva and Nocedal, SIAM J.
Optim. 17, 2006), and the smoothing of the norms falls. Without either there is one round.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ...linalg.vectors import NOISE, Vector, accumulate, largest
from ...nlp.options import Options
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import Proof, Result, WarmStart
from ...nlp.statement import Statement
from ...nlp.status import Status
from ...nlp.verdict.check import is_feasible, limits_of
from ...nlp.verdict.conflict import is_refuted
from ...nlp.verdict.proof import is_proof
from ...nlp.words import listing
from ..compiled import CompiledModel
from ..helpers import HelperVar, owners
from .lifting import LiftedModel

ROUNDS = 14
PRICE_RISE = 10.0  # The price on the pairs rises by this factor from round to round.
FIRST_SMOOTHING = 0.1  # The norms are first smoothed by this share of the largest of them.
SMOOTHING_FALL = 0.05  # The smoothing falls to at least this share from round to round.
LAST_SMOOTHING = 0.1  # It ends at this share of `tol`.
NESTING = 50  # So many passes give the helpers their starts, since one kink may hold another.
NUDGES = 8  # So many moves, each twice as long as the last, bring a radicand up to 0.


class Rounds:
    """The reduction `Lifted` of a problem as it is `written`."""

    def __init__(
        self, lifted: LiftedModel, statement: Statement, written: Problem, options: Options
    ) -> None:
        compiled: CompiledModel = statement.compiled
        self._lifted, self._compiled, self._written = lifted, compiled, written
        self.statement, self._options, self.kinks = statement, options, lifted.lifting.count
        lifting, self._smoothing = lifted.lifting, lifted.smoothing
        self._held = np.zeros(0, np.intp)  # A last round without smoothing holds these variables.
        self.problem = self._lifted_problem()
        self.warm: WarmStart | None = None
        self._count, self._is_spent = 0, False
        # This result meets `acceptable_tol` at these prices.
        self._near: tuple[Result, Vector] | None = None
        # These are the result, the problem and the smoothing of the round before that one.
        self._smoothed: tuple[Result, Problem, float] | None = None
        first_row, first = compiled.own_rows, compiled.own_columns
        self._pairs = first + np.array(lifting.pairs, np.intp).reshape(-1, 2)
        self._radii, norm_of = (np.array(lifting.radii, np.intp).reshape(-1, 2) + [first, 0]).T
        self._root_rows, self._roots, nodes = (
            np.array(lifting.roots, np.intp).reshape(-1, 3) + [first_row, first, 0]
        ).T
        self._exponents, self._has_norms = (
            lifted.kinks.exponents[nodes],
            len(lifted.kinks.norms) > 0,
        )
        self._norm_of, self._in_norms = lifted.columns_below(lifted.kinks.norms)
        self._start = start = self._helpers_defined()
        self._weights = np.zeros(0)
        if lifting.pairs:
            self._sizes = np.maximum(start[self._pairs], min(1.0, largest(start[:first])) or 1.0)
            terms = np.nan_to_num(self.problem.functions.at(start).terms()[0], posinf=0.0)
            self._price((terms or 1.0) / len(self._pairs) / self._sizes.prod(axis=1))
        if self._has_norms:
            norms = np.nan_to_num(lifted.norms(start))
            self._norm_unit = min(1.0, largest(norms)) or 1.0
            self._smoothing.value = FIRST_SMOOTHING * (largest(norms) or 1.0)
            start[self._radii] = norms[norm_of] + self._smoothing.value
        start[self._roots] = np.abs(np.nan_to_num(lifted.radicands(start))) ** self._exponents

    def _lifted_problem(self) -> Problem:
        """Return it within the bounds of the written problem, which a search may have narrowed."""
        problem, own = self._compiled.problem(), slice(self._compiled.own_columns)
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[own], upper[own] = self._written.lower[own], self._written.upper[own]
        if len(self._held):
            lower[self._held] = upper[self._held] = self._start[self._held]
        return problem.with_bounds(lower, upper)

    def _helpers_defined(self) -> Vector:
        """Return the start, with each helper at the value that it stands for."""
        problem, compiled = self.problem, self._compiled
        rows, columns, slopes = np.array(self._lifted.lifting.definitions).reshape(-1, 3).T
        rows, columns = (
            compiled.own_rows + rows.astype(np.intp),
            compiled.own_columns + columns.astype(np.intp),
        )
        x, own = problem.start.copy(), self._written.own_columns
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
        parts = columns[~np.isin(columns, self._pairs) & (problem.lower[columns] == 0)]
        x[parts] += np.mean(x[parts]) if len(parts) else 0.0
        return x

    def _price(self, weights: Vector) -> None:
        self._weights = weights
        for price, weight in zip(self._lifted.prices, weights.tolist(), strict=True):
            price.value = weight

    def apply(self) -> Problem:
        if len(self._pairs) or self._has_norms:  # Their prices and smoothing are Params.
            self.problem = self._lifted_problem()
        self.problem = dataclasses.replace(self.problem, start=self._start)
        return self.problem

    def goes_on(self, result: Result) -> bool:
        """Take the result of a round, and prepare the next if one is needed."""
        if self._smoothed:
            return False
        options, status, near = self._options, result.status, self._near
        apart, smoothing = largest(self._apart(result.x)), self._relative_smoothing(result.x)
        is_open, is_smoothed = apart > options.tol, smoothing > options.tol
        if status.solved:
            self._start, self.warm = result.x, WarmStart(result.multipliers, result.optimum.tau)
            # A huge price hides the objective, so a later round that only settles may be worse.
            is_worse = near and status is Status.ACCEPTABLE and self._is_worse(result, near[0])
            if max(apart, smoothing) <= options.acceptable_tol and not is_worse:
                self._near = result, self._weights
        is_wanted = status.solved and (is_open or is_smoothed)
        if status is Status.UNBOUNDED:  # A low price can make a bounded model run away.
            is_wanted = is_open
        elif status is Status.INFEASIBLE:  # Smoothing can close a narrow gap.
            is_wanted = is_smoothed and not self._is_proved(result)
        self._count += 1
        self._is_spent = is_wanted and self._count == ROUNDS
        if not is_wanted or self._is_spent:
            return status.solved and not is_wanted and self._drops_the_smoothing(result)
        if is_open:
            self._price(PRICE_RISE * self._weights)
        if is_smoothed:
            self._smoothing.value *= max(SMOOTHING_FALL, options.tol / smoothing / 2)
        return True

    def _drops_the_smoothing(self, solved: Result) -> bool:
        """Prepare a last round without smoothing, if a steep function of a norm has magnified that.

        The root of a smoothed 0 is √ε. A norm that has vanished has no slope, so its Vars are held.
        """
        written, tol = self._written, self._options.tol
        if not self._has_norms:
            return False
        at_x, rows = written.functions.at(written.own_point(solved.x)), slice(written.own_rows)
        changes = np.abs(at_x.values[rows] - solved.values[rows])
        changes[0] *= not len(self._pairs)  # Their prices are in the objective.
        is_zero = self._lifted.norms(solved.x) <= self._smoothing.value
        if not (is_zero.any() and (changes > tol * np.maximum(at_x.terms()[rows], 1.0)).any()):
            return False
        self._smoothed = solved, self.problem, self._smoothing.value
        self._held = self._in_norms[is_zero[self._norm_of]]
        self._smoothing.value = 0.0
        return True

    def invert(self, result: Result) -> Result:
        """Return the last round's result with the values and the status that hold as written.

        The helpers' rows and columns stay at its end, for a re-solve and for sensitivities.
        """
        # Only the smoothed round has the multipliers of the Vars that were held.
        if self._smoothed:
            exact, (result, self.problem, self._smoothing.value) = result, self._smoothed
            if exact.status.solved:
                result = dataclasses.replace(result, x=exact.x, values=exact.values)
            self._near = None if exact.status.solved else self._near
        result = result.with_status(Status.STALLED) if self._is_spent else result
        if (
            self._has_norms
            and result.conflict.proof is Proof.INTERVALS
            and not self._is_proved(result)
        ):
            result = result.with_evidence(proof=None)
        (open_pairs,) = (self._apart(result.x) > self._options.tol).nonzero()
        if self._near and (result.status.is_failure or result.status is Status.ACCEPTABLE):
            result = self._near[0].with_status(Status.ACCEPTABLE)
            self._price(self._near[1])
        elif result.status is Status.STALLED and len(open_pairs):
            named = listing(owners(self._compiled.variables[k] for k in self._pairs[open_pairs, 0]))
            result = result.with_evidence(holds_as_written=False)
            result = result.noting(f"No point was found at which {named} holds as it is written.")
        return self._as_written(dataclasses.replace(result, x=self._within_the_roots(result.x)))

    def _is_proved(self, proof: Result) -> bool:
        """Return whether a conflict is proved without the smoothing, which adds at most ε to a norm."""
        problem, written = self.problem, self._written
        if proof.conflict.proof is Proof.INTERVALS:
            return is_refuted(written, written.own_point(proof.x), np.arange(written.own_rows))
        if not proof.conflict.proof or len(self._radii) < len(self._lifted.kinks.norms):
            return False
        functions, weights = problem.functions, proof.multipliers.rows
        pulls = np.abs(weights[functions.jacobian_rows] * functions.at(proof.x).jacobian())
        owed = (
            self._smoothing.value
            * pulls[np.isin(functions.jacobian_columns, self._radii)].sum()
            / 2
        )
        return is_proof(problem, proof.x, weights, owed)

    def _is_worse(self, solution: Result, other: Result) -> bool:
        return bool(self.problem.sense * (solution.values[0] - other.values[0]) > 0)

    def _apart(self, x: Vector) -> Vector:
        """Return by pair how far both of its members are from 0."""
        return (x[self._pairs] / self._sizes).min(axis=1) if len(self._pairs) else np.zeros(0)

    def _relative_smoothing(self, x: Vector) -> float:
        if not self._has_norms:
            return 0.0
        size = max(self._norm_unit, largest(x[self._in_norms]))
        return float(self._smoothing.value / (LAST_SMOOTHING * size))

    def _within_the_roots(self, x: Vector) -> Vector:
        """Move the variables of each radicand that should be 0, but has come out just below."""
        rows, problem, functions = self._root_rows, self.problem, self.problem.functions
        own = functions.jacobian_columns < self._compiled.own_columns
        for share in 2.0 ** np.arange(NUDGES if len(rows) else 0):
            lack = np.zeros(len(problem.row_lower))
            lack[rows] = np.fmax(-self._lifted.radicands(x), 0.0)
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
        functions = self.problem.functions
        at_x, errors = functions.at(x), np.zeros(len(x))
        errors[self._roots] = (NOISE * at_x.terms()[self._root_rows]) ** self._exponents
        moves = np.abs(at_x.jacobian()) * errors[functions.jacobian_columns]
        moves = accumulate(functions.jacobian_rows, np.nan_to_num(moves), len(at_x.values))
        return np.minimum(moves, self._options.acceptable_constr_viol_tol)

    def _earned(self, proposed: Status, x: Vector, own_x: Vector) -> Status:
        """Return the status that the check leaves, given how well the rows hold as they are written.

        A kink has no slope, so the rest of (2) has been checked on the lifted model.
        """
        written, room = self._written, np.zeros(len(self._written.row_lower))
        if len(self._roots):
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
            error += accuracy.objective + LAST_SMOOTHING * self._relative_smoothing(x)
            accuracy = dataclasses.replace(accuracy, objective=float(error))
            solution = solution.with_evidence(accuracy=accuracy)
        values = np.concatenate([at_x.values[rows], solution.values[rows.stop :]])
        return dataclasses.replace(solution, values=values, multipliers=self._multipliers(solution))

    def _multipliers(self, result: Result) -> Multipliers:
        """Return the multipliers, with that of each helper that speaks for a row put in its place."""
        found, speaks_for, own = (
            result.multipliers,
            self._lifted.speaks_for,
            self._compiled.own_rows,
        )
        if result.status.solved and not self._written.sense:
            return Multipliers.zeros(self.problem)
        rows = found.rows.copy()
        for row, component in enumerate(self._compiled.rows[:own] if speaks_for else ()):
            if id(component) in speaks_for:
                rows[row] = rows[own + speaks_for[id(component)]]
        return dataclasses.replace(found, rows=rows)
