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
        if step.objective < -2.5 and step.violation < 0.01:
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


def two_params():
    m = make([0.0])
    m.p = pyo.Param(initialize=0, mutable=True)
    m.d = pyo.Param([1, 2], initialize=0, mutable=True)
    m.f = pyo.Objective(expr=(m.x[0] - m.p - 10 * m.d[1] - 100 * m.d[2]) ** 2)
    return m


FRAME = pandas.DataFrame({"p": [1, 2], "d[1]": [3, 4]}, index=[7, 5])
FORMS = "dict", "list", "series", "split", "tight", "records", "index"


@pytest.mark.parametrize(
    "cases, expected",
    [
        *((FRAME.to_dict(form), [31, 42]) for form in FORMS),
        (FRAME.to_records(index=False), [31, 42]),
        (FRAME["p"], [1, 2]),
        (FRAME.loc[5], [42]),
        ([{"d": {1: 3, 2: 4}}], [430]),
    ],
)
def test_forms_of_cases(cases, expected):
    assert [row["x[0]"] for row in sweep(two_params(), cases, "x")] == near(expected)


@pytest.mark.parametrize(
    "cases, cause",
    [
        (pandas.Series([1, 2]), "Neither is"),
        ([[1, 2]], "does not say what its values are for"),
        ([{"d": 1}], "'d' is indexed"),
        ([{"d": {3: 1}}], "has no index 3"),
        ([{"d": {1: 1}, "d[1]": 2}], "given twice"),
    ],
)
def test_unclear_cases(cases, cause):
    with pytest.raises(ModelError, match=cause):
        sweep(two_params(), cases, "x")


def test_a_nan_start_is_tried_once():
    m = build()
    m.unused = pyo.Var(initialize=math.nan)
    assert [row["status"] for row in sweep(m, {"b": [-1, 1]}, "x")] == ["infeasible", "optimal"]


@pytest.mark.parametrize("name", ["name", "index", "clone"])
def test_a_column_named_like_an_attribute_of_the_model(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x**2)
    with pytest.raises(ModelError, match=f"no component '{name}'"):
        sweep(m, [{name: 1}], ["x"], progress=False)
