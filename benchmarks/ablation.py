"""Turn off one attempt, rule or safeguard at a time, and count what is lost.

Each problem is first solved as it is, to see which parts act on it. It is then solved again without each of
those. A part is turned off by replacing one of the package's private names, so no option is needed.
"""

import argparse
import json
import logging
import math
import multiprocessing
import random
import statistics
from collections import defaultdict
from pathlib import Path

import one_thread  # noqa: F401

# isort: split
import judge
import nl_model
import pyomo.environ as pyo
from compare import DUAL_ERROR, OBJECTIVE, VIOLATION
from parts import PARTS, watched, without

from pyomo_golikov import ModelError

MARGIN = 3  # a solve without a part gets this many times the limit


def shuffle(model, seed):
    """Another order of the rows changes every rounding, and so shows what was luck."""
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    random.Random(seed).shuffle(rows)
    model.shuffled = pyo.ConstraintList()
    for row in rows:
        model.shuffled.add(row.expr)
        row.deactivate()


def solve(model, start, limit, known=None):
    """The verdict, the objective and the steps. An optimum that is not the `known` one is judged."""
    for var, value in start:
        var.set_value(value, skip_validation=True)
    try:
        results = pyo.SolverFactory("golikov").solve(
            model, options={"time_limit": limit, "reuse": False}
        )
    except (ModelError, IndexError, ValueError):  # The last two come if no attempt at all is left.
        return "refused", None, 0
    verdict, objective = str(results.solver.termination_condition), None
    if verdict == "optimal":
        objective = sum(map(pyo.value, model.component_data_objects(pyo.Objective, active=True)))
        if known is not None and abs(objective - known) > OBJECTIVE * max(1, abs(known)):
            _, violation, dual_error = judge.examine(model)
            verdict = verdict if violation <= VIOLATION and dual_error <= DUAL_ERROR else "unproven"
    return verdict, objective, results.golikov.newton_steps


def ablate(job):
    """For each part that acts on this problem: the part, the problem, and the ends with and without."""
    path, seed, names, limit = job
    logging.disable(logging.CRITICAL)
    model = nl_model.load(path)
    if seed:
        shuffle(model, seed)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    start = [(var, var.value) for var in model.component_data_objects(pyo.Var)]
    acted, found = set(), []
    with watched(names, acted):
        whole = solve(model, start, limit)
    for name in sorted(acted) if whole[0] != "maxTimeLimit" else ():
        with without(name):
            reduced = solve(model, start, MARGIN * limit, whole[1])
        found.append((name, f"{path.name.split('.')[0]}/{seed}", whole, reduced))
    return found


def report(rows, names, show):
    by_part = defaultdict(list)
    for name, *row in rows:
        by_part[name].append(row)
    print("| Without | Acts on | Lost | Won | Steps |\n|---|---|---|---|---|")
    for name in names:
        settled = ("optimal", "infeasible")
        lost = [p for p, a, b in by_part[name] if a[0] in settled and b[0] not in (a[0], "optimal")]
        won = [p for p, a, b in by_part[name] if b[0] in settled and b[0] != a[0] != "optimal"]
        ratios = [(b[2] + 1) / (a[2] + 1) for _, a, b in by_part[name] if a[0] == b[0] in settled]
        steps = statistics.geometric_mean(ratios) - 1 if ratios else math.nan
        named = f" {' '.join(lost)} | {' '.join(won)}" if show else ""
        print(f"| {name} | {len(by_part[name])} | {len(lost)} | {len(won)} | {steps:+.0%} |{named}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="of NL files")
    parser.add_argument(
        "--shuffles", default="1,2,3", help="seeds, with 0 for the rows as they are"
    )
    parser.add_argument("--parts", help="only those whose name holds one of these, with commas")
    parser.add_argument("--limit", type=float, default=1, help="skip what takes more seconds")
    parser.add_argument("--bytes", type=float, default=math.inf, help="skip larger files")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--show", action="store_true", help="name the problems lost and won")
    parser.add_argument("--json", type=Path, help="write every solve to this file")
    args = parser.parse_args()
    words = args.parts.split(",") if args.parts else [""]
    names = [name for name in PARTS if any(word in name for word in words)]
    files = [path for folder in args.folders for path in sorted(folder.glob("*.nl*"))]
    jobs = [
        (path, int(seed), names, args.limit)
        for seed in args.shuffles.split(",")
        for path in files
        if path.stat().st_size <= args.bytes
    ]
    with multiprocessing.Pool(args.jobs, maxtasksperchild=50) as pool:
        rows = [row for found in pool.imap_unordered(ablate, jobs) for row in found]
    if args.json:
        args.json.write_text(json.dumps(rows))
    print(f"{len(jobs)} runs")
    report(rows, names, args.show)


if __name__ == "__main__":
    main()
