import math
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pandas
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from models import make, near, values

from pyomo_golikov import ModelError, sweep

CASES = [{"b": 1 + (37 * k % 200) / 100} for k in range(200)]


def build():
    """x = sqrt(b), if b >= 0."""
    m = make([1.0], lambda x: -x)
    m.b = pyo.Param(initialize=1, mutable=True)
    m.c.add(m.x[0] ** 2 <= m.b)
    return m


def check(rows):
    assert [row["case"] for row in rows] == list(range(200))
    assert [row["x[0]"] for row in rows] == near([case["b"] ** 0.5 for case in CASES])


def fatal_once(marker):
    """A callback that ends its worker process, once, half way through the cases."""
    parent = os.getpid()

    def callback(step):
        if step.objective < -(2**0.5) and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)

    return callback


def test_in_this_process_and_on_threads():
    m = build()
    check(sweep(m, pandas.DataFrame(CASES), [m.x], progress=False))
    with ThreadPoolExecutor(2) as executor:
        check(sweep(m, CASES, "x", executor=executor))
    assert values(m) == [1] and m.b.value == 1


def test_a_failure_is_a_row():
    table = pandas.DataFrame(sweep(build, {"b": [4, -1, 9]}, ["f", "c"]))
    assert list(table.status) == ["optimal", "infeasible", "optimal"]
    assert math.isnan(table.f[1]) and "c[0]" in table.message[1] and table["c[0]"][0] == near(-0.25)


def test_dask_survives_a_dead_worker(tmp_path):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        options = {"callback": fatal_once(tmp_path / "died")}
        check(sweep(build(), CASES, "x", executor=client, options=options))
    assert (tmp_path / "died").exists()


def test_a_broken_process_pool_loses_no_case(tmp_path):
    with ProcessPoolExecutor(2) as executor:
        check(
            sweep(
                build(),
                CASES,
                "x",
                executor=executor,
                options={"callback": fatal_once(tmp_path / "died")},
            )
        )
    assert (tmp_path / "died").exists()


def test_an_interrupt_returns_the_finished_rows():
    def interrupt(step):
        if step.objective < -2.5:
            raise KeyboardInterrupt

    rows = sweep(build, {"b": [9, 1, 4]}, "x", options={"callback": interrupt})
    assert [row["b"] for row in rows] == [1, 4]


@pytest.mark.parametrize(
    "case, text",
    [({"bb": 1}, "no component 'bb'"), ({"b": math.nan}, "nan"), ({"x[0]": 1}, "neither")],
)
def test_bad_cases(case, text):
    with pytest.raises(ModelError, match=text):
        sweep(build, [{"b": 1}, case], "x")


def test_columns_that_map_labels_to_values():
    rows = sweep(build, pandas.DataFrame({"b": [4.0, 9.0]}).to_dict(), "x", progress=False)
    assert [row["x[0]"] for row in rows] == near([2, 3])


def test_a_block_is_swept_on_a_copy_of_its_model():
    m = make([1.0])
    m.unit = pyo.Block()
    m.unit.p = pyo.Param(initialize=1, mutable=True)
    m.unit.f = pyo.Objective(expr=(m.x[0] - m.unit.p) ** 2)
    (row,) = sweep(m.unit, {"p": [5]}, [m.x], progress=False)
    assert [row["p"], row["x[0]"]] == near([5, 5]) and values(m) == [1]
