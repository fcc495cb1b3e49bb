"""What the switch stands in for, where the compiled tools are missing."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near
from pyomo.contrib.interior_point.inverse_reduced_hessian import inv_reduced_hessian_barrier
from pyomo.contrib.pynumero.asl import AmplInterface
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP
from pyomo.contrib.sensitivity_toolbox.sens import get_dfds_dcds, get_dsdp, sensitivity_calculation
from pyomo.core.base.external import AMPLExternalFunction

from pyomo_golikov import ModelError, as_ipopt, sweep


@pytest.fixture
def bare(monkeypatch, tmp_path):
    """The switch, on a machine without any of the real tools."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setattr(AmplInterface, "available", classmethod(lambda _: False))
    with as_ipopt():
        yield


def split(parameter=pyo.Param):
    """x = (2p + q)/3 and y = (p - q)/3, with q = 1."""
    m = make([1.0, 2.0], lambda x, y: (x - 1) ** 2 + 2 * y**2)
    m.p = parameter(initialize=3.0, **({"mutable": True} if parameter is pyo.Param else {}))
    m.c.add(m.x[0] + m.x[1] == m.p)
    return m


@pytest.mark.usefixtures("bare")
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_pynumero_s_derivatives(sense):
    m = make(
        [1.0, 1.0],
        lambda x, y: x**3,
        lambda x, y: [x * y**2 == 1, pyo.inequality(-1, 2 * y, 5)],
        [(0, 4), (None, 3)],
        sense,
    )
    nlp, xs, rows = PyomoNLP(m), list(m.x.values()), list(m.c.values())
    columns, places = nlp.get_primal_indices(xs), nlp.get_constraint_indices(rows)
    assert nlp.primals_ub()[columns].tolist() == [4, 3]
    assert nlp.constraints_lb()[places].tolist() == [0, -1]

    @settings(max_examples=10)
    @given(*[st.floats(-3, 3)] * 3)
    def check(x, y, weight):
        nlp.set_primals(np.array([x, y])[np.argsort(columns)])
        nlp.set_duals(np.array([weight, 0])[np.argsort(places)])
        assert nlp.evaluate_objective() == near(int(sense) * x**3)
        assert nlp.evaluate_constraints()[places] == near([x * y**2 - 1, 2 * y])
        jacobian = nlp.extract_submatrix_jacobian(xs, rows).toarray().ravel()
        assert jacobian == near([y**2, 2 * x * y, 0, 2])
        hessian = nlp.extract_submatrix_hessian_lag(xs, xs).toarray().ravel()
        assert hessian == near([6 * int(sense) * x, *[2 * weight * y] * 2, 2 * weight * x])

    check()


@pytest.mark.usefixtures("bare")
def test_pynumero_s_error_where_a_row_is_undefined():
    nlp = PyomoNLP(make([-1.0], lambda x: x, lambda x: [pyo.log(x) == 0]))
    with pytest.raises(PyNumeroEvaluationError):
        nlp.evaluate_constraints()


@pytest.mark.usefixtures("bare")
def test_inverse_reduced_hessian():
    m = split()
    assert inv_reduced_hessian_barrier(m, [m.x[0]])[1][0, 0] == pytest.approx(1 / 6, rel=1e-5)


@pytest.mark.usefixtures("bare")
@pytest.mark.parametrize("has_idle_variable", [False, True])
@pytest.mark.parametrize("method", ["sipopt", "k_aug"])
def test_the_sensitivity_toolbox(method, has_idle_variable):
    m = split()
    m.to = pyo.Param(initialize=3.3)
    if has_idle_variable:  # then the solution is not isolated
        m.u, m.v = pyo.Var(initialize=0), pyo.Var(initialize=0)
        m.c.add(m.u == 2 * m.v)
    moved = sensitivity_calculation(method, m, [m.p], [m.to])
    x = moved.sens_sol_state_1[moved.x[0]] if method == "sipopt" else moved.x[0].value
    assert x == near(7.6 / 3)


@pytest.mark.usefixtures("bare")
def test_slopes_in_a_parameter_that_equal_bounds_hold():
    m = split(pyo.Var)
    m.p.bounds = 3, 3
    slopes, names = get_dsdp(m, ["p"], {"p": 3.0})
    assert [slopes[0, names.index(name)] for name in ("x[0]", "x[1]")] == near([2 / 3, 1 / 3])
    m.p.unfix()
    gradient, jacobian, names, *_ = get_dfds_dcds(m, ["p"])
    order = [names.index(name) for name in ("x[0]", "x[1]", "p")]
    assert gradient[order] == near([8 / 3, 8 / 3, 0])
    assert jacobian.toarray()[0, order] == near([1, 1, -1])


@pytest.mark.usefixtures("bare")
def test_the_name_cyipopt():
    solver = pyo.SolverFactory("cyipopt")
    solver.config.options["tol"] = 1e-9
    pyo.assert_optimal_termination(solver.solve(m := split()))
    assert m.x[0].value == near(7 / 3)


@pytest.mark.usefixtures("bare")
def test_cyipopt_heeds_its_config_and_returns_the_nlp():
    solver = pyo.SolverFactory("cyipopt")
    solver.config.load_solutions = False
    _, nlp = solver.solve(m := split(), return_nlp=True)
    assert m.x[0].value == 1 and nlp.n_primals() == 2


@pytest.mark.usefixtures("bare")
def test_slopes_at_zero_are_those_of_the_compiled_libraries():
    m = make([0.0, 2.0, 0.0], lambda x, y, _: x**y)
    m.cbrt = pyo.ExternalFunction(library=None, function="cbrt")
    m.f.expr += m.cbrt(m.x[2])
    assert sorted(PyomoNLP(m).evaluate_grad_objective()) == [0, 0, 1e5]


def test_the_cube_root_reaches_spawned_workers():
    m = make([1.0])
    m.p = pyo.Param(initialize=1.0, mutable=True)
    m.cbrt = pyo.ExternalFunction(library=None, function="cbrt")
    m.c.add(m.cbrt(m.x[0]) == m.p)
    with as_ipopt(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        (row,) = sweep(m, {"p": [2]}, ["x[0]"], executor=pool, progress=False)
    assert row["x[0]"] == near(8)


def test_the_cube_root_lasts_as_long_as_the_switch():
    m = make([1.0])
    m.cbrt = pyo.ExternalFunction(library=None, function="cbrt")
    m.c.add(m.cbrt(m.x[0]) == 2)
    with as_ipopt():
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt", tee=False).solve(m))
        assert [m.x[0].value, pyo.value(m.c[0].body)] == near([8, 2])
    with pytest.raises(ModelError, match="cbrt"):
        pyo.SolverFactory("golikov").solve(m)


def test_everything_is_as_it_was_afterwards():
    def state():
        classes = AmplInterface, AMPLExternalFunction, type(pyo.SolverFactory)
        return [dict(vars(kind)) for kind in classes], id(pyo.SolverFactory._cls)

    before, entries = state(), dict(pyo.SolverFactory._cls)
    with as_ipopt():
        assert state() != before
        pyo.SolverFactory.register("meanwhile")(dict)
    assert state() == before and "meanwhile" in pyo.SolverFactory
    pyo.SolverFactory.unregister("meanwhile")
    assert pyo.SolverFactory._cls == entries
