"""Writes the outcome of a solve to a SOL file."""

from __future__ import annotations

from pathlib import Path

from ..classic import ampl_code
from ..nl.reader import NlFile
from ..nl.sol import answer, write_lines
from ..outcome import VARIABLE_SUFFIXES, Outcome

REAL_ON_VARIABLES = 4  # the kind of a suffix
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
        if entries:
            lines += [f"suffix {REAL_ON_VARIABLES} {len(entries)} {len(name) + 1} 0 0", name]
            lines += [f"{j} {value!r}" for j, value in entries]
    write_lines(path, lines)


def write_failure(path: Path, nl: NlFile, message: str) -> None:
    """Write the solution file for a model on which the solver could not even begin."""
    write_lines(path, answer(nl, message, [], nl.values(), FAILURE))
