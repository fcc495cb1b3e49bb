"""Run solvers side by side, each solve in a process of its own, and judge them with Pyomo alone."""

import argparse
import ast
import importlib
import json
import logging
import multiprocessing
import os
import resource
import signal
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import one_thread  # noqa: F401  (before NumPy)

# isort: split
import families
import judge
import nl_model
import pyomo.environ as pyo
import units

PLUGINS = {"golikov": "pyomo_golikov", "pounce": "pyomo_pounce"}
GRIDS = [
    "14_ieee",
    "30_ieee",
    "57_ieee",
    "89_pegase",
    "118_ieee",
    "118_ieee__api",
    "118_ieee__sad",
    "300_ieee",
    "500_goc",
    "793_goc",
    "1354_pegase",
    "2000_goc",
    "2869_pegase",
]
VIOLATION, DUAL_ERROR, OBJECTIVE = 1e-6, 1e-3, 1e-5


def problems(name):
    if name == "opf":
        return {f"opf_{case}": partial(families.power_flow, case) for case in GRIDS}
    if name.startswith("opf_"):
        return {name: partial(families.power_flow, name[4:])}
    if name == "control":
        return {
            f"{build.__name__}_{n}": partial(build, n)
            for n in (50, 500, 5000)
            for build in (families.beam, families.rocket, families.reactor)
        }
    if name == "heavy":
        return {name: partial(*recipe) for name, recipe in families.HEAVY.items()}
    folder = Path(name)
    files = sorted([*folder.glob("*.nl"), *folder.glob("*.nl.xz")])
    if not files:
        sys.exit(f"no such set: {name}")
    return {path.name.split(".")[0]: partial(nl_model.load, path) for path in files}


def attempt(build, solver, options, decades, pipe):
    os.setsid()
    logging.disable(logging.CRITICAL)
    model = build()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    posed = units.restated(model, decades) if decades else model
    pipe.send("built")
    began = time.perf_counter()
    try:
        results = pyo.SolverFactory(solver).solve(posed, options=options)
        row = {"status": str(results.solver.termination_condition)}
        if solver == "golikov":
            row["steps"] = results.solver.iterations
    except Exception as error:
        row = {"status": f"raised {type(error).__name__}"}
    row["seconds"] = time.perf_counter() - began
    row["peak_mb"] = (
        sum(
            resource.getrusage(who).ru_maxrss
            for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        // 1024
    )
    pipe.send("ended")
    if row["status"] in ("optimal", "locallyOptimal"):
        try:
            if decades:
                units.carry_back(posed, model)
            row["objective"], row["violation"], row["dual_error"] = map(float, judge.examine(model))
        except (ArithmeticError, ValueError, TypeError):
            row["objective"] = row["violation"] = row["dual_error"] = float("inf")
    pipe.send(row)


def run(build, solver, options, decades, limit):
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(
        target=attempt, args=(build, solver, options, decades, theirs)
    )
    child.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(limit):
            os.killpg(child.pid, signal.SIGKILL)
            return {"status": "out of time", "seconds": limit}
        ours.recv()
        return ours.recv()
    except EOFError:
        return {"status": "died", "seconds": limit}
    finally:
        child.join()


def verdict(row, best):
    if "objective" not in row:
        return "failed"
    if not row["violation"] <= VIOLATION:
        return "unproven"
    if best is not None and row["objective"] <= best + OBJECTIVE * max(1, abs(best)):
        return "best"
    return "local" if row["dual_error"] <= DUAL_ERROR else "unproven"


def side_by_side(solvers, options, decades, limit, problem):
    """Return a row for each solver. An objective that one has proved may vouch for another's."""
    name, build = problem
    rows = [run(build, s, options if s == "golikov" else {}, decades, limit) for s in solvers]
    proved = [
        r for r in rows if r.get("violation", 1) <= VIOLATION and r["dual_error"] <= DUAL_ERROR
    ]
    best = min((r["objective"] for r in proved), default=None)
    return [
        row | {"problem": name, "solver": solver, "verdict": verdict(row, best)}
        for solver, row in zip(solvers, rows, strict=True)
    ]


def line_of(row):
    detail = row["status"]
    if "objective" in row:
        detail = "f {objective:<14.8g} violation {violation:.0e} dual error {dual_error:.0e}"
    return ("{problem:20}{solver:9}{verdict:9}{seconds:8.3f} s  " + detail).format(**row)


def summarise(rows, solvers):
    good = {
        s: {r["problem"]: r for r in rows if r["solver"] == s and r["verdict"] in ("best", "local")}
        for s in solvers
    }
    for solver in solvers:
        verdicts = [r["verdict"] for r in rows if r["solver"] == solver]
        duals = sum(r["dual_error"] <= DUAL_ERROR for r in good[solver].values())
        line = (
            f"{solver}: solved {len(good[solver])}/{len(verdicts)}, best {verdicts.count('best')}, "
            f"duals {duals}, unproven {verdicts.count('unproven')}, "
            f"infeasible {sum(r['status'] == 'infeasible' for r in rows if r['solver'] == solver)}"
        )
        both = good[solver].keys() & good.get("ipopt", {}).keys()
        if both and solver != "ipopt":
            ratio = statistics.geometric_mean(
                good[solver][p]["seconds"] / good["ipopt"][p]["seconds"] for p in both
            )
            line += f", time/ipopt {ratio:.2f}"
        if solver == "golikov" and good[solver]:
            line += f", median steps {statistics.median(r['steps'] for r in good[solver].values())}"
        print(line)


def literal(text):
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", help="opf, control, opf_CASE, or a folder of NL files")
    parser.add_argument("--solvers", default="ipopt,golikov", help="pounce is a third")
    parser.add_argument("--only", help="problem names, with commas")
    parser.add_argument("--option", action="append", default=[], help="NAME=VALUE, for golikov")
    parser.add_argument("--limit", type=float, default=60, help="seconds for one solve")
    parser.add_argument(
        "--units", type=float, default=0, help="restate in units this many decades off"
    )
    parser.add_argument(
        "--jobs", type=int, default=1, help="problems at once; 2 is only for counts"
    )
    parser.add_argument("--json", help="write every row to this file")
    args = parser.parse_args()
    solvers = args.solvers.split(",")
    options = {k: literal(v) for k, v in (pair.split("=", 1) for pair in args.option)}
    for solver in solvers:
        if solver in PLUGINS:
            importlib.import_module(PLUGINS[solver])
        if not pyo.SolverFactory(solver).available(exception_flag=False):
            sys.exit(f"{solver} is not available; install-peers installs the peers")
        pyo.SolverFactory(solver).solve(families.reactor(5))  # Imports are timed by script.py.
    work = [item for one in args.sets for item in problems(one).items()]
    work = [item for item in work if not args.only or item[0] in args.only.split(",")]
    rows, each = [], partial(side_by_side, solvers, options, args.units, args.limit)
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("fork")) as pool:
        for found in pool.map(each, work):
            rows += found
            print(*map(line_of, found), sep="\n", flush=True)
    if args.json:
        Path(args.json).write_text(json.dumps(rows, indent=1))
    summarise(rows, solvers)


if __name__ == "__main__":
    main()
