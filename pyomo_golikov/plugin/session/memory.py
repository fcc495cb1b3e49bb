"""What a solve leaves for the next one: the compiled model and its multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...linalg.vectors import clipped, largest
from ...model.compiled import CompiledModel
from ...nlp.options import Options
from ...nlp.problem import Multipliers, Problem
from ...nlp.result import Result, WarmStart
from .cache import Attachment

NEAR_VALUES = 0.1  # Near values differ by this share of their sizes, as a root mean square.
LEFT = 1e-6  # A value has left its limit if it is this share of its size away.
_ATTRIBUTE = "_golikov_session"


@dataclass
class Session(Attachment):
    owner: object  # a token of the solver object that made it
    written: CompiledModel
    compiled: CompiledModel  # what was solved: the same, or a lifted form of it
    rows: list[Any]  # at that solve
    variables: list[Any]  # the free ones, likewise
    problem: Problem
    result: Result
    warms: bool = True  # whether its multipliers may start the next solve

    def keep(self, model: Any) -> None:
        vars(model)[_ATTRIBUTE] = self

    def handed_over(self) -> Session:
        """Return it for another solver object, whose answer must not depend on this one."""
        return replace(self, compiled=self.written, warms=False)

    @staticmethod
    def of(model: Any) -> Session | None:
        return getattr(model, "__dict__", {}).get(_ATTRIBUTE)

    def multipliers_for(self, compiled: CompiledModel, problem: Problem) -> Multipliers | None:
        """Return the last multipliers, if the model's values are still near the solution.

        A user who has set far values wants a start from those, as Ipopt would make it. A limit that a
        value has left loses its multiplier, which would pull that value straight back.
        """
        solution, last = self.result, self.result.multipliers
        if not (self.warms and solution.status.solved) or problem.sense != self.problem.sense:
            return None
        columns = _places(self.variables, compiled.variables)
        known = columns >= 0
        before = solution.x[columns]
        moves = (
            known
            * (problem.start - before)
            / np.maximum(np.abs(before), min(1.0, largest(before)) or 1.0)
        )
        if not known.any() or moves @ moves > NEAR_VALUES**2 * np.count_nonzero(known):
            return None
        rows = _places(self.rows, compiled.rows)
        if rows[0] < 0:  # another objective
            return None
        lower, upper = (np.where(known, side[columns], 0.0) for side in (last.lower, last.upper))
        weights = np.where(rows >= 0, last.rows[rows], 0.0)
        if moves.any():
            lower[moves > LEFT] = upper[moves < -LEFT] = 0.0
            at_x = problem.functions.at(clipped(problem.start, problem.lower, problem.upper))
            slack = np.where(
                weights > 0, problem.row_upper - at_x.values, at_x.values - problem.row_lower
            )
            weights[(problem.row_lower < problem.row_upper) & (slack > LEFT * at_x.terms())] = 0.0
        return Multipliers(weights, lower, upper)


def warm_start(
    compiled: CompiledModel, problem: Problem, last: Session | None, options: Options
) -> WarmStart | None:
    """Return the multipliers in the model's suffixes if they are asked for, or else the last ones."""
    if options.warm_start_init_point and (given := _from_suffixes(compiled, problem)):
        return WarmStart(given, is_resumed=False)
    # A run to the letter starts from p0, whatever came before.
    if not last or options.p0 is not None or options.is_to_the_letter:
        return None
    optimum, known = last.result.optimum, last.multipliers_for(compiled, problem)
    tau = 0.0 if options.tau else optimum.tau
    return WarmStart(known, tau, is_regular=optimum.is_regular) if known else None


def _from_suffixes(compiled: CompiledModel, problem: Problem) -> Multipliers | None:
    given = [
        compiled.suffix("dual", compiled.rows),
        compiled.suffix("ipopt_zL_in", compiled.variables),
        compiled.suffix("ipopt_zU_in", compiled.variables),
    ]
    if all(values is None for values in given):
        return None
    lengths = len(compiled.rows), len(compiled.variables), len(compiled.variables)
    duals, lower, upper = (
        np.zeros(length) if values is None else np.nan_to_num(values, posinf=0.0, neginf=0.0)
        for values, length in zip(given, lengths, strict=True)
    )
    return Multipliers(-(problem.sense or 1.0) * duals, np.abs(lower), np.abs(upper))


def _places(old: list[Any], new: list[Any]) -> np.ndarray:
    """Return for each of `new` its place in `old`, or -1."""
    if old is new:
        return np.arange(len(new))
    place = {id(item): k for k, item in enumerate(old)}
    return np.array([place.get(id(item), -1) for item in new], np.intp)
