"""Re-solves beside Ipopt, cold and with its own warm start; IDAES's column; a sweep on Dask."""

import argparse
import contextlib
import functools
import itertools
import logging
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import one_thread  # noqa: F401  (before NumPy)

# isort: split
import families
import numpy as np
import pyomo.environ as pyo

from pyomo_golikov import as_ipopt, sweep

TURNS = 3  # what is compared takes turns, since a machine's speed drifts
IPOPT_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "mu_init": 1e-7,
}


def timed(call) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def resolving(build, parameters, label: str):
    """Yields the time and the objective of one solve after another.

    Before each, every parameter moves by up to 1% of its first value.
    """
    m, solver = build(), pyo.SolverFactory(label.split()[0])
    warm = label == "ipopt warm"
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT if warm else pyo.Suffix.IMPORT)
    for side in "LU" if warm else "":
        m.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    solver.solve(m)
    first, random = [(p, p.value) for p in parameters(m)], np.random.default_rng(0)
    while True:
        for p, value in first:
            p.value = value * random.uniform(0.99, 1.01)
        if warm:
            m.ipopt_zL_in.update(m.ipopt_zL_out)
            m.ipopt_zU_in.update(m.ipopt_zU_out)
        yield timed(lambda: solver.solve(m, options=IPOPT_WARM if warm else {})), m.cost()


def resolves(name: str, build, parameters, count: int) -> None:
    runs = {
        label: resolving(build, parameters, label) for label in ("ipopt", "ipopt warm", "golikov")
    }
    found = {label: [] for label in runs}
    for _ in range(TURNS):
        for label, run in runs.items():
            found[label] += itertools.islice(run, count)
    peer_times, peer_objectives = np.transpose(found["ipopt"])
    for label, rows in found.items():
        times, objectives = np.transpose(rows)
        median, gap = np.median(times), np.abs(objectives / peer_objectives - 1).max()
        ratio = median / np.median(peer_times)
        print(
            f"{name:9}{label:12}{1e3 * median:8.1f} ms {ratio:6.3f} of Ipopt, objectives {gap:.0e} apart"
        )


def column() -> None:
    """The time inside `solve` while IDAES initialises a column of ten trays."""
    from idaes.models_extra.column_models.tests.test_tray_column import build_model_btx_ftpz

    logging.disable(logging.INFO)
    times = {"ipopt": [], "golikov": []}
    for _ in range(TURNS):
        for name, switch in ("ipopt", contextlib.nullcontext()), ("golikov", as_ipopt()):
            model = build_model_btx_ftpz()
            with switch, timing(type(pyo.SolverFactory(name)), times[name]):
                model.fs.unit.initialize()
    for name, own in times.items():
        ratio = sum(own) / sum(times["ipopt"])
        print(f"{name:8}{len(own)} solves {sum(own):6.2f} s {ratio:5.2f} of Ipopt")


def timing(solver: type, times: list[float]):
    own = solver.solve

    def solve(*args, **keywords):
        began = time.perf_counter()
        results = own(*args, **keywords)
        times.append(time.perf_counter() - began)
        return results

    return mock.patch.object(solver, "solve", solve)


def on_two_workers(count: int) -> None:
    """Plain processes show what the machine's two cores can give."""
    from distributed import Client, LocalCluster

    cases = {"conc0": np.linspace(0.10, 0.15, count).tolist()}
    build = functools.partial(families.reactor, 200)
    run = functools.partial(sweep, build, cases, ["cost"], progress=False)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        LocalCluster(n_workers=2, **settings) as cluster,
        Client(cluster) as client,
    ):
        executors = {"alone": None, "two Dask workers": client, "two processes": pool}
        seconds = dict.fromkeys(executors, 0.0)
        for _ in range(TURNS):
            for label, executor in executors.items():
                seconds[label] += timed(functools.partial(run, executor=executor))
    for label, total in seconds.items():
        gain = seconds["alone"] / total
        print(f"{label:18}{TURNS} sweeps of {count} cases {total:6.1f} s {gain:5.2f} times")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["resolves", "column", "sweep"])
    parser.add_argument("--count", type=int, help="in a turn, of re-solves (20) or cases (1000)")
    args = parser.parse_args()
    if args.what == "sweep":
        on_two_workers(args.count or 1000)
    elif args.what == "column":
        column()
    else:
        reactor, grid = lambda: families.reactor(200), lambda: families.power_flow("118_ieee")
        resolves("reactor", reactor, lambda m: [m.conc0], args.count or 20)
        resolves("grid", grid, lambda m: m.demand.values(), args.count or 20)
