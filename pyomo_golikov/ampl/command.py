"""The command line."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from .._version import __version__
from ..errors import ModelError, OptionError
from ..model.compiled import no_garbage_collection
from ..options import DECLARED
from ..plugin.core import Core
from ..plugin.ipopt_options import parse_options
from ..plugin.outcome import Outcome
from ..problem import Status
from .nl import NlFile, read_nl
from .sol import values, write_sol

USAGE = """\
usage: golikov model[.nl] [-AMPL] [name=value ...]

Solves an NL file and prints a summary, with the names in model.row and model.col.

  -AMPL, -s   write model.sol instead of the summary
  -=          list the options; the environment variable golikov_options sets them too
  -v          print the version

Exit status: 0 if solved, or if model.sol was written; 1 if not solved; 2 for bad input."""
SHOWN = 20  # variables and constraints in the summary
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # names and φ on a terminal without Unicode
        sys.stdout.reconfigure(errors="backslashreplace")
    flags = {word for word in words if word[:1] == "-" and not word[1:2].isdigit()}
    words = [word for word in words if word not in flags]
    if flags & {"-v", "--version"}:
        print(f"golikov {__version__}")
    elif "-=" in flags:
        for name, field in DECLARED.items():
            print(f"{name:27} {field.metadata['help']} Default: {field.default}")
    elif flags & {"-h", "--help", "-?"}:
        print(USAGE)
    elif not words or flags - {"-AMPL", "-s"}:
        print(USAGE, file=sys.stderr)
        return 2
    else:
        try:
            return _run(words[0], words[1:], write=bool(flags))
        except (ModelError, OptionError, OSError) as error:
            print("golikov:", *str(error).split(), file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return INTERRUPTED
    return 0


def _run(stub: str, settings: list[str], write: bool) -> int:
    # The shell has split the arguments already, so a value with spaces needs no quotes here.
    pairs = dict(word.split("=", 1) for word in settings if "=" in word)
    loose = parse_options(" ".join(word for word in settings if "=" not in word))
    core = Core()
    environment = parse_options(os.environ.get("golikov_options", ""))  # noqa: SIM112
    options = core.options({"reuse": False}, environment, loose, pairs)
    path = Path(stub if stub.endswith(".nl") else stub + ".nl")
    with no_garbage_collection():
        nl = read_nl(path)
    outcome = core.solve(nl.model, options, [sys.stdout])
    if write:
        write_sol(path.with_suffix(".sol"), nl, outcome)
    elif outcome.solution:
        _summarise(nl, outcome)
    if outcome.status is Status.INTERRUPTED:
        return INTERRUPTED
    return 0 if write or outcome.status.solved else 1


def _summarise(nl: NlFile, outcome: Outcome) -> None:
    assert outcome.solution is not None
    variables = [
        (var.name, value, var.lower, var.upper)
        for var, value in zip(nl.variables, values(nl, outcome), strict=True)
    ]
    bodies = outcome.solution.values[1:]
    constraints = [
        (row.name, body, dual)
        for (row, dual), body in zip(outcome.pairs("dual"), bodies, strict=True)
    ]
    for titles, rows in (
        (("variable", "value", "lower", "upper"), variables),
        (("constraint", "body", "dual"), constraints),
    ):
        if rows:
            width = max(len(row[0]) for row in [titles, *rows[:SHOWN]])
            print(f"\n{titles[0]:{width}}" + "".join(f"{title:>17}" for title in titles[1:]))
            for name, *numbers in rows[:SHOWN]:
                print(f"{name:{width}}" + "".join(f"{number:17.9g}" for number in numbers))
            if len(rows) > SHOWN:
                print(f"and {len(rows) - SHOWN} more; -s writes them all to a SOL file")
