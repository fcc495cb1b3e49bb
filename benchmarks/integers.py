"""Solve mixed-integer models side by side, and judge the answers with Pyomo alone.

The folder holds NAME.nl.xz for each model, and reference.csv with the columns problem, kind (convex or
nonconvex) and best, which is the best known objective as minimised.
"""

import argparse
import collections
import csv
import logging
import lzma
import math
import multiprocessing
import os
import re
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import one_thread  # noqa: F401  (before NumPy)

# isort: split
import judge
import nl_model
import pyomo.environ as pyo

from pyomo_golikov.solver.branch.points.heuristics import ByMasters, ByRelaxations

VIOLATION, GAP = 1e-6, 1e-4
OVERTIME = 2  # times the limit; then the solve is killed, and has found nothing
HEURISTICS = dict.fromkeys(["dive", "step_aside"], ByRelaxations)
HEURISTICS |= dict.fromkeys(["choose_some", "hold_factors"], ByMasters)
OPTIONS = {}
FORK = multiprocessing.get_context("fork")


def golikov(model, path, limit):
    """Each solver loads its point, and returns its status and its lower bound on the minimised objective."""
    results = pyo.SolverFactory("golikov").solve(model, options={"time_limit": limit, **OPTIONS})
    bound = (
        results.problem.lower_bound if model.cost.is_minimizing() else results.problem.upper_bound
    )
    bound = (
        float("inf")
        if results.golikov.explanation.proved
        else bound and int(model.cost.sense) * bound
    )
    return str(results.solver.termination_condition), bound


def scip(model, path, limit):
    import pyscipopt

    peer = pyscipopt.Model()
    peer.hideOutput()
    peer.readProblem(path)
    peer.setParams({"limits/time": limit, "limits/gap": 0.99 * GAP})
    columns = {
        int(name[1]): v for v in peer.getVars() if (name := re.fullmatch(r"[xbi](\d+)", v.name))
    }
    peer.optimize()
    for j in model.x if peer.getNSols() else ():
        model.x[j].set_value(peer.getVal(columns[j]), skip_validation=True)
    bound = int(model.cost.sense) * peer.getDualbound()
    return peer.getStatus().replace("gaplimit", "optimal"), None if peer.isInfinity(
        -bound
    ) else bound


def bonmin(model, path, limit):
    Path("bonmin.opt").write_text(
        f"bonmin.time_limit {limit}\nbonmin.allowable_fraction_gap {0.99 * GAP}\n"
    )
    subprocess.run(["bonmin", path, "-AMPL"], capture_output=True, timeout=0.95 * OVERTIME * limit)
    lines = Path(path).with_suffix(".sol").read_text().splitlines()
    start, end = (
        lines.index("Options"),
        next(k for k, line in enumerate(lines) if line.startswith("objno")),
    )
    given = int(lines[start + int(lines[start + 1]) + 5])
    for var, text in zip(model.x.values(), lines[end - given : end], strict=False):
        var.set_value(float(text), skip_validation=True)
    return {0: "optimal", 2: "infeasible"}.get(int(lines[end].split()[2]) // 100, "limit"), None


def feasible_objective(model):
    """As minimised, or None if the point is missing, fractional or violates something."""
    try:
        if any(
            abs(v.value - round(v.value)) > VIOLATION for v in model.x.values() if v.is_integer()
        ):
            return None
        model.dual = pyo.Suffix()
        objective, violation, _ = judge.examine(model)
    except (ArithmeticError, ValueError, TypeError):
        return None
    return objective if violation <= VIOLATION else None


def attempt(path, solver, limit, pipe):
    logging.disable(logging.CRITICAL)
    model = nl_model.load(path, integers=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        Path("model.nl").write_bytes(lzma.decompress(path.read_bytes()))
        pipe.send("built")
        began = time.perf_counter()
        try:
            status, bound = SOLVERS[solver](model, "model.nl", limit)
        except Exception as error:
            status, bound = f"raised {type(error).__name__}", None
        pipe.send((status, bound, time.perf_counter() - began))
    pipe.send(feasible_objective(model))


def run(path, solver, limit):
    ours, theirs = multiprocessing.Pipe()
    child = FORK.Process(target=attempt, args=(path, solver, limit, theirs))
    child.start()
    theirs.close()
    try:
        ours.recv()
        return (
            (*ours.recv(), ours.recv())
            if ours.poll(OVERTIME * limit)
            else ("killed", None, limit, None)
        )
    except EOFError:
        return "died", None, limit, None
    finally:
        child.kill()
        child.join()


def verdict(status, bound, objective, best, is_convex):
    close = GAP * max(1, abs(best))
    is_best = objective is not None and objective <= best + close
    if (status == "infeasible" and is_convex) or (bound is not None and bound > best + close):
        return "wrong"
    if status == "optimal" and not is_best and (is_convex or objective is None):
        return "wrong"
    if is_best:
        return "closed" if status == "optimal" else "best"
    return "nothing" if objective is None else "feasible"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solvers", default="golikov", help=", ".join(SOLVERS))
    parser.add_argument("--only", help="problem names with commas, or `convex`, or `nonconvex`")
    parser.add_argument("--limit", type=float, default=10, help="seconds for one solve")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--without", default="", help=f"heuristics, with commas: {', '.join(HEURISTICS)}"
    )
    parser.add_argument("--prove", action="store_true", help="sets golikov's option `prove`")
    args = parser.parse_args()
    OPTIONS["prove"] = args.prove
    for name in filter(None, args.without.split(",")):
        setattr(HEURISTICS[name], name, lambda _: False)
    with open(args.folder / "reference.csv") as file:
        known = [
            row
            for row in csv.DictReader(file)
            if not args.only or {row["problem"], row["kind"]} & set(args.only.split(","))
        ]
    work = [(row, solver) for solver in args.solvers.split(",") for row in known]
    counts, times = collections.defaultdict(collections.Counter), collections.defaultdict(list)
    with ProcessPoolExecutor(args.jobs, FORK) as pool:
        runs = [
            pool.submit(
                run, (args.folder / f"{row['problem']}.nl.xz").resolve(), solver, args.limit
            )
            for row, solver in work
        ]
        for (row, solver), future in zip(work, runs, strict=True):
            status, bound, seconds, objective = future.result()
            kind = verdict(status, bound, objective, float(row["best"]), row["kind"] == "convex")
            print(
                f"{row['problem']:28} {solver:8} {kind:9}{seconds:7.2f} s",
                f"{status}, {objective} for {row['best']}",
                flush=True,
            )
            is_bounded = bound is not None and math.isfinite(bound)
            is_proved = (
                kind == "closed"
                and is_bounded
                and objective - bound <= GAP * max(1, abs(objective))
            )
            counts[solver, row["kind"]].update(
                {kind: 1, "bounded": is_bounded, "proved": is_proved}
            )
            times[solver, row["kind"]].append(seconds)
    for (solver, kind), count in sorted(counts.items()):
        best = count["closed"] + count["best"]
        print(
            f"{solver} {kind}: of {len(times[solver, kind])}, feasible {best + count['feasible']}, "
            f"best {best}, bounded {count['bounded']}, proved {count['proved']}, wrong {count['wrong']}, "
            f"median {statistics.median(times[solver, kind]):.1f} s"
        )


SOLVERS = {"golikov": golikov, "scip": scip, "bonmin": bonmin}

if __name__ == "__main__":
    main()
