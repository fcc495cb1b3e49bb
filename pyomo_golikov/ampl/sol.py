"""Writes a SOL file, in text form."""

from __future__ import annotations

from pathlib import Path

from .._version import __version__
from ..nl.reader import NlFile
from ..plugin.classic import ampl_code
from ..plugin.outcome import VARIABLE_SUFFIXES, Outcome

REAL_ON_VARIABLES = 4  # the kind of a suffix
FAILURE = 500  # solve_result_num


def write_sol(path: Path, nl: NlFile, outcome: Outcome) -> None:
    duals = outcome.column("dual").tolist() if outcome.solution else []
    lines = _answer(
        nl,
        outcome.message,
        duals,
        nl.values(outcome.pairs("value") if outcome.solution else ()),
        ampl_code(outcome.status),
    )
    number = {id(var): j for j, var in enumerate(nl.variables)}
    for name in VARIABLE_SUFFIXES if outcome.solution else ():
        entries = sorted((number[id(var)], value) for var, value in outcome.pairs(name))
        if entries:
            lines += [f"suffix {REAL_ON_VARIABLES} {len(entries)} {len(name) + 1} 0 0", name]
            lines += [f"{j} {value!r}" for j, value in entries]
    _write(path, lines)


def write_failure(path: Path, nl: NlFile, message: str) -> None:
    """For a model on which the solver could not even begin."""
    _write(path, _answer(nl, message, [], nl.values(), FAILURE))


def _answer(
    nl: NlFile, message: str, duals: list[float], primals: list[float], code: int
) -> list[object]:
    n = len(nl.variables)
    lines: list[object] = [f"golikov {__version__}: {message}", "", "Options"]
    lines += [len(nl.echo), *nl.echo, len(nl.constraints), len(duals), n, n]
    return [*lines, *duals, *primals, f"objno 0 {code}"]


def _write(path: Path, lines: list[object]) -> None:
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
