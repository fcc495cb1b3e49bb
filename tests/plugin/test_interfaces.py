"""What scripts written for Ipopt use."""

import io
import logging
import math
import threading

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from models import HS71_OPTIMUM, hs71, make, near, run, solve, values

from pyomo_golikov import EvaluationError, OptionError
from pyomo_golikov.plugin.ipopt_options import read_option_file


def test_loading_later():
    m = hs71()
    with pyo.SolverFactory("golikov", solver_io="nl", executable="none") as solver:
        results = solver.solve(
            m, load_solutions=False, symbolic_solver_labels=True, keepfiles=True, suffixes=["rc"],
            options_string="tol=1e-9 max_iter=50", timelimit=60,
        )  # fmt: skip
        assert solver.available() and len(solver.version()) == 4
    assert values(m) == [1, 5, 5, 1] and "rc" in results.solution(0).variable["x[0]"]
    m.solutions.load_from(results)
    assert [m.f(), m.dual[m.c[0]]] == near([HS71_OPTIMUM, 0.5522937])


@pytest.mark.parametrize("load", [True, False])
def test_kernel_model(load):
    m = kernel.block()
    m.x, m.p = kernel.variable(lb=0), kernel.parameter(4)
    m.c = kernel.constraint(m.x**2 >= m.p)
    m.f, m.dual = kernel.objective(m.x), kernel.suffix(direction=kernel.suffix.IMPORT)
    results = pyo.SolverFactory("golikov").solve(m, load_solutions=load)
    if not load:
        m.load_solution(results.solution(0))
    assert [m.x.value, m.dual[m.c]] == near([2, 0.25])


def test_warm_start_from_suffixes():
    m = hs71()
    for name in ("zL_out", "zU_out", "zL_in", "zU_in"):
        m.add_component(f"ipopt_{name}", pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    cold = solve(m).solver.iterations
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    assert solve(m, warm_start_init_point="yes").solver.iterations <= 1 < cold


def test_scaling_factors_leave_the_answer_in_the_users_units():
    m = hs71()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[0], 30), (m.c[0], 0.01), (m.f, 7)])
    solve(m, nlp_scaling_method="user-scaling")
    assert [m.f(), m.dual[m.c[0]]] == near([HS71_OPTIMUM, 0.5522937])


def test_ipopts_own_options_get_one_notice(caplog):
    solver = pyo.SolverFactory("golikov", options={"linear_solver": "ma57", "ma57_pivtol": 1e-4})
    solver.solve(hs71()), solver.solve(hs71())
    assert len(caplog.records) == 1 and "ma57_pivtol" in caplog.text
    with pytest.raises(OptionError, match="mean 'linear_solver'"):
        run(hs71(), linear_solvr="ma57")


def test_halt_on_ampl_error():
    with pytest.raises(EvaluationError, match="log"):
        run(make([-1.0], lambda x: x - pyo.log(x)), halt_on_ampl_error="yes")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_options_file(encoding, tmp_path):
    path = tmp_path / "golikov.opt"
    path.write_bytes("# réglages\r\n\r\nMAX_ITER\t2 # few\r\n tol = 1d-7\r\n".encode(encoding))
    assert read_option_file(path) == {"max_iter": "2", "tol": "1d-7"}
    assert run(hs71(), option_file_name=path).solver.iterations == 2
    path.write_bytes("\ntol 0,001\n".encode(encoding))
    with pytest.raises(OptionError, match="line 2.*decimal comma"):
        run(hs71(), option_file_name=path)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_python_callbacks(order):
    callbacks = [
        lambda x, y: x * x + x * y + y * y - 3 * math.log(x),
        lambda a, fixed: [2 * a[0] + a[1] - 3 / a[0], a[0] + 2 * a[1]],
        lambda a, fixed: [2 + 3 / a[0] ** 2, 1, 2],
    ]
    m = make([0, 0])
    m.call = pyo.ExternalFunction(*callbacks[: order + 1])
    m.f = pyo.Objective(expr=m.call(m.x[0], m.x[1]))
    solve(m)
    assert values(m) == near([2**0.5, -(0.5**0.5)])


@pytest.mark.parametrize("error", [KeyError, ValueError])
def test_a_failing_callback_names_its_constraint(error):
    def broken(x):
        raise error("no table")

    m = make([1.0])
    m.call = pyo.ExternalFunction(broken)
    m.c.add(pyo.exp(m.call(m.x[0])) == 1)
    with pytest.raises(EvaluationError, match=r"c\[0\].*no table"):
        run(m)


def test_threads_and_traces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("pyomo")
    before = logger.level, list(logger.handlers)
    models = [hs71() for _ in range(8)]
    threads = [threading.Thread(target=solve, args=(m,)) for m in models]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [m.f() for m in models] == near([HS71_OPTIMUM] * 8)
    assert not list(tmp_path.iterdir()) and (logger.level, logger.handlers) == before


def test_the_solution_can_be_stored_and_selected_again():
    results = solve(m := hs71())
    for model in (m.clone(), m):
        model.x[0] = 3
        model.dual.clear()
        model.solutions.select(0)
        assert [model.f(), model.dual[model.c[0]]] == near([HS71_OPTIMUM, 0.5522937])
    m.solutions.store_to(results)
    assert results.solution(0).variable["x[0]"]["Value"] == near(1)


def test_a_solve_keeps_the_entries_of_a_sub_block_s_suffixes():
    m = make([1.0], lambda x: (x - 3) ** 2)
    m.del_component("dual")
    m.b = pyo.Block()
    m.b.c, m.b.off = pyo.Constraint(expr=m.x[0] <= 1), pyo.Constraint(expr=m.x[0] <= 0)
    m.b.off.deactivate()
    for name in ("scaling_factor", "dual"):
        m.b.add_component(name, suffix := pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
        suffix[m.b.c] = suffix[m.b.off] = 10
    solve(m)
    assert [m.b.scaling_factor[m.b.c], m.b.dual[m.b.off], m.b.dual[m.b.c]] == near([10, 10, -4])


def test_a_log_on_a_console_that_cannot_show_a_name(monkeypatch):
    m = make([0.5], lambda x: x, bounds=[(0, 1)])
    m.add_component("\u0394", pyo.Constraint(expr=m.x[0] ** 2 >= 4))
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    pyo.SolverFactory("golikov").solve(m, tee=True)
    assert rb"\u0394" in console.buffer.getvalue()
