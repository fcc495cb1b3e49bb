"""The command line."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from ..._version import __version__
from ...model.collector import no_garbage_collection
from ...nlp.errors import ModelError, OptionError
from ...nlp.options import COUNT, DECLARED, read_value
from ...nlp.status import Status
from ..core import Core
from ..ipopt_options import parse_options
from ..nl.reader import NlFile, read_nl
from ..outcome import Outcome
from .solution import write_failure, write_sol

USAGE = """\
usage: golikov model[.nl] [-AMPL] [name=value ...]

Solves an NL file and prints a summary, with the names in model.row and model.col.

  -AMPL, -s   write model.sol instead of the summary
  wantsol=N   the sum of: 1 write model.sol, 2 list all values, 4 all duals, 8 no log
  -=          list the options; the environment variable golikov_options sets them too
  -v          print the version

Exit status: 0 if solved, or if model.sol was written; 1 if not solved; 2 for bad input."""
SHOWN = 20  # variables and constraints in the summary
WRITE, VALUES, DUALS, QUIET = 1, 2, 4, 8  # the bits of `wantsol`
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
            _complain(error)
            return 2
        except KeyboardInterrupt:
            return INTERRUPTED
    return 0


def _complain(error: Exception) -> None:
    print("golikov:", *str(error).split(), file=sys.stderr)


def _run(stub: str, settings: list[str], write: bool) -> int:
    # The shell has split the arguments already, so a value with spaces needs no quotes here.
    pairs = dict(word.split("=", 1) for word in settings if "=" in word)
    loose = parse_options(" ".join(word for word in settings if "=" not in word))
    core = Core()
    environment = parse_options(os.environ.get("golikov_options", ""))  # noqa: SIM112
    layers = [
        {name.lower(): value for name, value in layer.items()}
        for layer in (environment, loose, pairs)
    ]
    given = [layer.pop("wantsol") for layer in layers if "wantsol" in layer]
    wanted = read_value("wantsol", COUNT, given[-1]) if given else 0
    write = write or bool(wanted & WRITE)
    options = core.options({"reuse": False}, *layers)
    path = Path(stub if stub.endswith(".nl") else stub + ".nl")
    with no_garbage_collection():
        nl = read_nl(path)
    try:
        streams = [] if wanted & QUIET else [sys.stdout]
        outcome = core.solve(nl.model, options, streams, wants_duals=bool(wanted & DUALS))
    except ModelError as error:
        if not write:
            raise
        _complain(error)  # the caller waits for a SOL file, whatever has happened
        write_failure(path.with_suffix(".sol"), nl, " ".join(str(error).split()))
        return 0
    if write:
        write_sol(path.with_suffix(".sol"), nl, outcome)
    if outcome.result and wanted & (VALUES | DUALS):
        _summarise(nl, outcome, wanted, sys.maxsize)
    elif outcome.result and not (write or wanted & QUIET):
        _summarise(nl, outcome, VALUES | DUALS, SHOWN)
    if outcome.status is Status.INTERRUPTED:
        return INTERRUPTED
    return 0 if write or outcome.status.solved else 1


def _summarise(nl: NlFile, outcome: Outcome, wanted: int, most: int) -> None:
    assert outcome.result is not None
    variables = [
        (var.name, value, var.lower, var.upper)
        for var, value in zip(nl.variables, nl.values(outcome.pairs("value")), strict=True)
    ]
    bodies = outcome.result.values[1 : 1 + len(nl.constraints)]
    constraints = [
        (row.name, body, dual)
        for (row, dual), body in zip(outcome.pairs("dual"), bodies, strict=True)
    ]
    for titles, rows in (
        (("variable", "value", "lower", "upper"), variables if wanted & VALUES else []),
        (("constraint", "body", "dual"), constraints if wanted & DUALS else []),
    ):
        if rows:
            width = max(len(row[0]) for row in [titles, *rows[:most]])
            print(f"\n{titles[0]:{width}}" + "".join(f"{title:>17}" for title in titles[1:]))
            for name, *numbers in rows[:most]:
                print(f"{name:{width}}" + "".join(f"{number:17.9g}" for number in numbers))
            if len(rows) > most:
                print(f"and {len(rows) - most} more; -s writes them all to a SOL file")
