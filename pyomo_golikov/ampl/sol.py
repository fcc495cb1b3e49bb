"""Writes a SOL file, in text form."""

from __future__ import annotations

from pathlib import Path

from .._version import __version__
from ..plugin.classic import ampl_code
from ..plugin.outcome import VARIABLE_SUFFIXES, Outcome
from .nl import NlFile

REAL_ON_VARIABLES = 4  # the kind of a suffix


def values(nl: NlFile, outcome: Outcome) -> list[float]:
    """Of all variables. One that nothing uses keeps its start, within its bounds."""
    found = {id(var): value for var, value in outcome.pairs("value")} if outcome.solution else {}
    return [
        found[id(var)] if id(var) in found else min(max(var.value or 0.0, var.lower), var.upper)
        for var in nl.variables
    ]


def write_sol(path: Path, nl: NlFile, outcome: Outcome) -> None:
    duals = outcome.column("dual").tolist() if outcome.solution else []
    n = len(nl.variables)
    lines: list[object] = [f"golikov {__version__}: {outcome.message}", "", "Options"]
    lines += [len(nl.echo), *nl.echo, len(nl.constraints), len(duals), n, n]
    lines += [*duals, *values(nl, outcome), f"objno 0 {ampl_code(outcome.status)}"]
    number = {id(var): j for j, var in enumerate(nl.variables)}
    for name in VARIABLE_SUFFIXES if outcome.solution else ():
        entries = sorted((number[id(var)], value) for var, value in outcome.pairs(name))
        if entries:
            lines += [f"suffix {REAL_ON_VARIABLES} {len(entries)} {len(name) + 1} 0 0", name]
            lines += [f"{j} {value!r}" for j, value in entries]
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
