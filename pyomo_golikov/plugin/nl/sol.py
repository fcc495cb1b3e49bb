"""The lines of a SOL file, in text form."""

from __future__ import annotations

from pathlib import Path

from ..._version import __version__
from .reader import NlFile


def answer(
    nl: NlFile, message: str, duals: list[float], primals: list[float], code: int
) -> list[object]:
    n = len(nl.variables)
    lines: list[object] = [f"golikov {__version__}: {message}", "", "Options"]
    lines += [len(nl.echo), *nl.echo, len(nl.constraints), len(duals), n, n]
    return [*lines, *duals, *primals, f"objno 0 {code}"]


def write_lines(path: Path, lines: list[object]) -> None:
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
