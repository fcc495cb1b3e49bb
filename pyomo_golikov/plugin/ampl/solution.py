"""Writes the outcome of a solve to a SOL file."""

from __future__ import annotations

from pathlib import Path

from ..classic import ampl_code
from ..nl.reader import NlFile
from ..nl.sol import answer, write_lines
from ..outcome import VARIABLE_SUFFIXES, Outcome

REAL_ON_VARIABLES, REAL_ON_OBJECTIVES, REAL_ON_THE_PROBLEM = 4, 6, 7  # These are kinds of suffix.
FAILURE = 500  # solve_result_num


def write_sol(path: Path, nl: NlFile, outcome: Outcome) -> None:
    duals = outcome.column("dual").tolist() if outcome.result else []
    lines = answer(
        nl,
        outcome.message,
        duals,
        nl.values(outcome.pairs("value") if outcome.result else ()),
        ampl_code(outcome.status, outcome.result is not None),
    )
    number = {id(var): j for j, var in enumerate(nl.variables)}
    for name in VARIABLE_SUFFIXES if outcome.result else ():
        entries = sorted((number[id(var)], value) for var, value in outcome.pairs(name))
        lines += _suffix(REAL_ON_VARIABLES, name, entries)
    if (bound := outcome.details.bound) is not None:
        for kind in REAL_ON_OBJECTIVES, REAL_ON_THE_PROBLEM:
            lines += _suffix(kind, "bestbound", [(0, float(bound))])
    write_lines(path, lines)


def _suffix(kind: int, name: str, entries: list[tuple[int, float]]) -> list[str]:
    heading = [f"suffix {kind} {len(entries)} {len(name) + 1} 0 0", name] if entries else []
    return heading + [f"{j} {value!r}" for j, value in entries]


def write_failure(path: Path, nl: NlFile, message: str) -> None:
    """Write the solution file for a model on which the solver could not even begin."""
    write_lines(path, answer(nl, message, [], nl.values(), FAILURE))
