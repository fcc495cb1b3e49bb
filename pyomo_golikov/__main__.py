"""Runs an unchanged script or module with this solver in Ipopt's place."""

from __future__ import annotations

import os
import runpy
import sys

from .tools.switch.switch import as_ipopt

USAGE = """\
usage: python -m pyomo_golikov script.py [arguments]
       python -m pyomo_golikov -m module [arguments]"""


def main(words: list[str]) -> int:
    is_module = words[:1] == ["-m"]
    words = words[is_module:]
    if not words or words[0].startswith("-"):
        asked = words[:1] in (["-h"], ["--help"])
        print(USAGE, file=sys.stdout if asked else sys.stderr)
        return 0 if asked else 2
    if not (is_module or os.path.exists(words[0])):
        print(f"pyomo_golikov: there is no file '{words[0]}'", file=sys.stderr)
        return 2
    sys.argv = words
    as_ipopt().start()  # for good, since threads and exit handlers may outlive the script
    if is_module:
        runpy.run_module(words[0], run_name="__main__", alter_sys=True)
    else:
        sys.path[0] = os.path.dirname(os.path.abspath(words[0]))  # as Python itself does
        runpy.run_path(words[0], run_name="__main__")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
