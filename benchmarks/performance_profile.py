"""Dolan and Moré's performance profile, from the rows of compare.py."""


def draw(rows: list[dict], path: str) -> None:
    from matplotlib import pyplot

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
