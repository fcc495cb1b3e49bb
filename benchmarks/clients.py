"""Times every solve of notebooks and test modules that were written for Ipopt, with it and with us.

A notebook is given by its path, and a test module by its dotted name. Each runs twice in a process of
its own, once with the real Ipopt and once under `as_ipopt()`. The solves are paired in their order.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import one_thread  # noqa: F401  (before NumPy)

SLOW = 3.0  # A solve is listed if it takes so many times as long as Ipopt's.


def time_solves(solver: type, solves: list, depth: list) -> None:
    """Append the seconds and the status of each outermost call of `solver.solve` to `solves`."""
    own = solver.solve

    def solve(*args, **keywords):
        depth.append(None)
        began, status = time.perf_counter(), "raised"
        try:
            results = own(*args, **keywords)
            status = str(getattr(results, "solver", results).termination_condition)
            return results
        finally:
            depth.pop()
            if not depth:
                test = os.environ.get("PYTEST_CURRENT_TEST", "").partition("::")[2]
                solves.append((test, time.perf_counter() - began, status))

    solver.solve = solve


def run_notebook(path: Path) -> None:
    os.chdir(path.parent)
    sys.path.insert(0, str(path.parent))
    names = {"__name__": "__main__", "display": print}
    for cell in json.loads(path.read_text())["cells"]:
        if cell["cell_type"] == "code":
            try:
                exec(re.sub(r"(?m)^\s*[%!].*", "", "".join(cell["source"])), names)
            except Exception as error:  # Later cells may still work, as they would for a reader.
                print(f"A cell has failed: {error!r}", file=sys.stderr)


class Unmark:
    """WaterTAP skips the tests with this marker unless the solver is IDAES's own executable."""

    def pytest_itemcollected(self, item) -> None:
        for node in item.listchain():
            node.own_markers[:] = [m for m in node.own_markers if m.name != "requires_idaes_solver"]


def record(client: str, solver: str, file: Path) -> None:
    import pyomo.environ as pyo
    import pytest
    from pyomo.contrib.solver.common.factory import SolverFactory

    from pyomo_golikov import as_ipopt

    solves, depth = [], []
    with as_ipopt() if solver == "golikov" else contextlib.nullcontext():
        with contextlib.suppress(ImportError):
            import watertap.core.solvers  # noqa: F401  (It registers "ipopt-watertap".)
        names = "ipopt", "ipopt_v2", "ipopt-watertap"
        kinds = {pyo.SolverFactory.get_class(name) for name in names if name in pyo.SolverFactory}
        for kind in kinds | {SolverFactory.get_class("ipopt")}:
            time_solves(kind, solves, depth)
        if client.endswith(".ipynb"):
            run_notebook(Path(client))
        else:
            quiet = "-q", "--tb=no", "-p", "no:cacheprovider", "-c", os.devnull, "-W", "ignore"
            pytest.main([*quiet, "--import-mode=importlib", "--pyargs", client], [Unmark()])
    file.write_text(json.dumps(solves))


def solves_of(client: str, solver: str, limit: float) -> dict[str, list]:
    """Return by test the seconds and the status of each solve."""
    by_test: dict[str, list] = {}
    with tempfile.TemporaryDirectory() as scratch:
        file, settings = Path(scratch, "solves"), {"MPLBACKEND": "Agg", "IDAES_DATA": scratch}
        command = [sys.executable, Path(__file__).resolve(), client, "--record", solver, file]
        with contextlib.suppress(subprocess.TimeoutExpired):
            subprocess.run(
                command, cwd=scratch, env=os.environ | settings, capture_output=True, timeout=limit
            )
        for test, *solve in json.loads(file.read_text()) if file.exists() else ():
            by_test.setdefault(test, []).append(solve)
    return by_test


def compare(clients: list[str], limit: float) -> None:
    everything = []
    for client in clients:
        client = str(Path(client).resolve()) if client.endswith(".ipynb") else client
        theirs, ours = (solves_of(client, solver, limit) for solver in ("ipopt", "golikov"))
        pairs = [
            (test, number, *pair)
            for test in theirs
            for number, pair in enumerate(zip(theirs[test], ours.get(test, ()), strict=False))
        ]
        summarise(Path(client).name, pairs)
        for test, number, (peer, peer_status), (own, status) in pairs:
            if own > SLOW * peer:
                print(
                    f"  {test} {number}: {own:.2f} s, {status}; Ipopt {peer:.2f} s, {peer_status}"
                )
        everything += pairs
    summarise("In all", everything)


def summarise(name: str, pairs: list) -> None:
    seconds = [(own[0], peer[0]) for _, _, peer, own in pairs]
    slow = sum(own > SLOW * peer for own, peer in seconds)
    own, peer = (sum(pair[k] for pair in seconds) for k in (0, 1))
    print(f"{name}: {len(pairs)} solves, {own:.1f} s, Ipopt {peer:.1f} s, {slow} slow", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clients", nargs="+")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one client")
    parser.add_argument("--record", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.record:
        record(args.clients[0], args.record[0], Path(args.record[1]))
    else:
        compare(args.clients, args.limit)
