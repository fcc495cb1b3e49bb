"""Solves a lifted model in rounds, and judges the result on the model as it is written.

From round to round the price on a pair's product rises (Leyffer, López-Calva and Nocedal, SIAM J.
Optim. 17, 2006), and the smoothing of the norms falls. Without either there is one round.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from pyomo_golikov.linalg.vectors import NOISE, Vector, accumulate, largest
from pyomo_golikov.methods.task import RETRIED
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Multipliers, Problem, Solution, Status
from pyomo_golikov.nlp.verdict.check import is_feasible, limits_of
from pyomo_golikov.nlp.verdict.proof import is_proof
from pyomo_golikov.nlp.words import listing

from ..compiled import CompiledModel
from ..lifting import HelperVar, owners

ROUNDS = 14
PRICE_RISE = 10.0
FIRST_SMOOTHING, SMOOTHING_FALL, LAST_SMOOTHING = 0.1, 0.05, 0.1  # the last is a share of `tol`
NESTING = 50  # passes that give the helpers their starts
NUDGES = 8  # each twice as long as the last

Solve = Callable[[Problem, Solution | None], Solution]  # It starts warm from the solution.


class Rounds:
    """`problem` is that of the last round."""

    def __init__(self, compiled: CompiledModel, written: Problem, options: Options) -> None:
        self._compiled, self._written, self._options = compiled, written, options
        self._lifting = lifting = compiled.lifting
        self.problem = compiled.problem()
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

        inside = (var for norm in lifting.norms for var in identify_variables(norm, False))
        self._in_norms = np.array([column[id(var)] for var in inside], np.intp)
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

    def _helpers_defined(self, column: dict[int, int]) -> Vector:
        """The start, with each helper at the value that it stands for."""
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

    def solve(self, solve: Solve) -> Solution:
        lifting, options = self._lifting, self._options
        start, warm = self._start, None
        near: tuple[Solution, Vector] | None = None  # within `acceptable_tol`, with its prices
        for count in range(ROUNDS):
            if lifting.pairs or lifting.norms:
                self.problem = self._compiled.problem()
            self.problem = dataclasses.replace(self.problem, start=start)
            solution = solve(self.problem, warm)
            status, apart, blur = solution.status, self._apart(solution.x), self._blur(solution.x)
            is_open, is_blurred = largest(apart) > options.tol, blur > options.tol
            is_near = status.solved and max(largest(apart), blur) <= options.acceptable_tol
            # A huge price blurs the objective, so a later round that only settles may be worse.
            if is_near and not (
                near and status is Status.ACCEPTABLE and self._is_worse(solution, near[0])
            ):
                near = solution, self._weights
            if status.solved:
                start, warm = solution.x, solution
            # A low price can make a bounded model run away, and smoothing can close a narrow gap.
            goes_on = {Status.UNBOUNDED: is_open, Status.INFEASIBLE: is_blurred}
            if solution.proved and is_blurred:
                goes_on[Status.INFEASIBLE] = not self._survives_smoothing(solution)
            if not goes_on.get(status, status.solved and (is_open or is_blurred)):
                break
            if is_open and count < ROUNDS - 1:
                self._price(PRICE_RISE * self._weights)
            if is_blurred and count < ROUNDS - 1:
                lifting.smoothing.value *= max(SMOOTHING_FALL, options.tol / blur / 2)
        else:
            solution = dataclasses.replace(solution, status=Status.STALLED, proved=False)
        if near and solution.status in (*RETRIED, Status.ACCEPTABLE):
            solution = dataclasses.replace(near[0], status=Status.ACCEPTABLE)
            self._price(near[1])
        elif solution.status is Status.STALLED and is_open:
            named = owners(lifting.pairs[k].first for k in np.flatnonzero(apart > options.tol))
            solution.holds_as_written = False
            solution.notes.append(
                f"No point was found at which {listing(named)} holds as it is written."
            )
        return self._as_written(solution)

    def _survives_smoothing(self, proof: Solution) -> bool:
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

    def _is_worse(self, solution: Solution, other: Solution) -> bool:
        return bool(self.problem.sense * (solution.values[0] - other.values[0]) > 0)

    def _apart(self, x: Vector) -> Vector:
        """By pair, how far both are from 0."""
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
        """By row. The last digit of 1e5 - 1e5 is 1e-11, and so that of its square root is 3e-6."""
        compiled, functions = self._compiled, self.problem.functions
        at_x, blur = functions.at(x), np.zeros(len(x))
        column = {id(var): k for k, var in enumerate(compiled.variables)}
        for var, exponent, row in self._lifting.roots:
            blur[column[id(var)]] = (NOISE * at_x.terms()[compiled.own_rows + row]) ** exponent
        moves = np.abs(at_x.jacobian()) * blur[functions.jacobian_columns]
        moves = accumulate(functions.jacobian_rows, np.nan_to_num(moves), len(at_x.values))
        return np.minimum(moves, self._options.acceptable_constr_viol_tol)

    def _earned(self, proposed: Status, x: Vector, own_x: Vector) -> Status:
        """The status that the check leaves, given how well the rows hold as they are written.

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

    def _as_written(self, solution: Solution) -> Solution:
        solution.x = self._within_the_roots(solution.x)
        compiled, written, x = self._compiled, self._written, solution.x
        for var, value in zip(compiled.variables, x.tolist(), strict=True):
            if isinstance(var, HelperVar):  # for `sensitivity`, which reads the model anew
                var.set_value(value, True)
        own = len(written.start) - written.long_sums
        own_x = np.concatenate([x[:own], np.zeros(written.long_sums)])
        at_x, rows = written.functions.at(own_x), slice(compiled.own_rows)
        # The objective as written must have the value that the lifted one has without its prices.
        paid = self._weights @ x[self._pairs].prod(axis=1) if len(self._pairs) else 0.0
        first = np.nan_to_num(written.functions.at(written.start).terms()[0], nan=1.0)
        size = max(at_x.terms()[0], min(first, 1.0) or 1.0)
        error = abs(solution.values[0] - self.problem.sense * paid - at_x.values[0]) / size
        if solution.status.solved:
            status = self._earned(solution.status, x, own_x)
            solution.status = status if error <= self._options.acceptable_tol else Status.STALLED
            if not solution.status.solved:
                solution.holds_as_written = False
                solution.notes.append("It only solves the model with its kinks restated.")
        if solution.accuracy and written.sense:  # the smoothing of a norm costs about its own size
            error += solution.accuracy.objective + LAST_SMOOTHING * self._blur(x)
            solution.accuracy = dataclasses.replace(solution.accuracy, objective=float(error))
        solution.values = np.concatenate([at_x.values[rows], solution.values[rows.stop :]])
        multipliers = solution.multipliers
        if solution.status.solved and not written.sense:
            solution.multipliers = Multipliers(*(0 * part for part in vars(multipliers).values()))
        elif speaks_for := self._lifting.speaks_for:
            for row, component in enumerate(compiled.rows[rows]):
                if id(component) in speaks_for:
                    multipliers.rows[row] = multipliers.rows[rows.stop + speaks_for[id(component)]]
        return solution
