"""Draw Dolan and Moré's performance profile from the files that compare.py writes with --json."""

import argparse
import json
from pathlib import Path

from matplotlib import pyplot


def draw(rows: list[dict], path: str) -> None:
    solved = [row for row in rows if row["verdict"] in ("best", "local")]
    total = len({row["problem"] for row in rows})
    fastest: dict[str, float] = {}
    for row in solved:
        fastest[row["problem"]] = min(row["seconds"], fastest.get(row["problem"], float("inf")))
    pyplot.figure(figsize=(6, 3.6), layout="constrained")
    for solver in sorted({row["solver"] for row in rows}):
        ratios = sorted(
            r["seconds"] / fastest[r["problem"]] for r in solved if r["solver"] == solver
        )
        shares = [k / total for k in range(len(ratios) + 1)]
        pyplot.step([1, *ratios, 1e3], [*shares, shares[-1]], where="post", label=solver)
    pyplot.xscale("log", base=2)
    pyplot.axis((1, 16, 0, 1))
    pyplot.xlabel("time, as a multiple of the fastest solver's")
    pyplot.ylabel(f"share of {total} problems solved")
    pyplot.legend(loc="lower right")
    pyplot.grid(alpha=0.3)
    pyplot.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture")
    parser.add_argument("files", nargs="+", type=Path)
    args = parser.parse_args()
    # Two sets may use the same name for different problems.
    sets = [(path, json.loads(path.read_text())) for path in args.files]
    draw([r | {"problem": (path, r["problem"])} for path, rows in sets for r in rows], args.picture)
