"""The main job: values, duals, results, options and refusals."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import HS71_OPTIMUM, hs71, make, near, run, solve, values

from pyomo_golikov import OptionError


@pytest.mark.parametrize("phi", ["phi5", "phi4"])
def test_hs71(phi):
    m = hs71()
    results = solve(m, phi=phi)
    assert [m.f(), m.dual[m.c[0]], m.dual[m.c[1]]] == near([HS71_OPTIMUM, 0.5522937, -0.1614686])
    assert results.solver.iterations > 0 and results.solver.time > 0


ROWS = [
    lambda e, b: e == b, lambda e, b: b == e, lambda e, b: e >= b, lambda e, b: -e <= -b,
    lambda e, b: (b, e, b + 9), lambda e, b: (-b - 9, -e, -b),
]  # fmt: skip


@given(st.sampled_from(ROWS), st.sampled_from([1, -1]), st.floats(1, 3), st.floats(0.5, 2))
def test_a_dual_is_the_slope_of_the_optimum_in_its_bound(row, sense, b, weight):
    def optimum(bound):
        m = make(
            [1, 1],
            lambda x, y: sense * (x**2 + weight * y**4 + y),
            lambda x, y: [row(x + pyo.exp(y), bound)],
            sense=sense,
        )
        solve(m, tol=1e-10)
        return m

    m = optimum(b)
    slope = (optimum(b + 1e-4).f() - optimum(b - 1e-4).f()) / 2e-4
    assert m.dual[m.c[0]] == near(slope if m.c[0].body() > 0 else -slope, 1e-4)


@pytest.mark.parametrize("sense", [1, -1])
def test_multipliers_of_bounds(sense):
    bounds = [(1, 4), (None, 2), (3, 3)]
    m = make(
        [None] * 3, lambda x, y, z: sense * (2 * x - 3 * y + z * z), bounds=bounds, sense=sense
    )
    for name in ("rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    solve(m)
    assert [sense * m.rc[x] for x in m.x.values()] == near([2, -3, 6])
    assert [sense * m.ipopt_zL_out[m.x[0]], sense * m.ipopt_zU_out[m.x[1]]] == near([2, -3])
    assert m.x[1] not in m.ipopt_zL_out


def test_blocks_references_and_domains():
    m = pyo.ConcreteModel()
    m.x, m.unused = pyo.Var(domain=pyo.NonPositiveReals), pyo.Var(initialize=7)
    m.b = pyo.Block([1, 2])
    m.b[1].c, m.b[2].c = pyo.Constraint(expr=m.x**2 == 4), pyo.Constraint(expr=m.x == 5)
    m.b[2].deactivate()
    m.again = pyo.Block()
    m.again.c = pyo.Reference(m.b[1].c)
    assert solve(m).problem.number_of_constraints == 1
    assert [m.x.value, m.unused.value] == near([-2, 7])
    m.x = -9
    solve(m.again)
    assert m.x.value == near(-2)


@pytest.mark.parametrize(
    "option, condition",
    [
        ("max_iter", "maxIterations"),
        ("max_outer_iter", "maxIterations"),
        ("time_limit", "maxTimeLimit"),
    ],
)
def test_a_limit_is_named_and_does_not_outlive_its_call(option, condition):
    m, solver = hs71(), pyo.SolverFactory("golikov")
    results = solver.solve(m, options={option: 0 if option == "time_limit" else 1})
    assert (results.solver.status, results.solver.termination_condition) == ("warning", condition)
    assert option in results.solver.message
    assert (values(m) == [1, 5, 5, 1]) == (option == "time_limit")
    assert pyo.check_optimal_termination(solver.solve(m))


@pytest.mark.parametrize("keywords", [{"options": {"max_iter": 2}}, {"max_iter": "2"}])
def test_options_of_the_factory(keywords):
    assert pyo.SolverFactory("golikov", **keywords).solve(hs71()).solver.iterations == 2


def test_log(capsys, tmp_path):
    pyo.SolverFactory("golikov").solve(hs71(), tee=True, logfile=tmp_path / "log")
    text = capsys.readouterr().out
    assert text == (tmp_path / "log").read_text()
    for word in ("outer", "objective", "violation", "optimality", "tau", "1 independent part"):
        assert word in text


@pytest.mark.parametrize(
    "options, text",
    [({"max_itr": 5}, "mean 'max_iter'"), ({"tol": -1}, "'tol'"), ({"phi": "phi9"}, "phi4"),
     ({"max_iter": 1.5}, "whole"), ({"tau": "1,5"}, "decimal comma")],
)  # fmt: skip
def test_bad_options(options, text):
    with pytest.raises(OptionError, match=text):
        run(hs71(), **options)


@pytest.mark.parametrize("narrow", [np.float32, np.float16, np.int8, np.uint8])
def test_numpy_s_narrow_types_are_widened_before_any_arithmetic(narrow):
    m = make([0.0, 0.0], None, lambda t, _: [t - 1700000123.0 + narrow(3) == 0])
    m.p = pyo.Param(initialize=narrow(101), mutable=True)
    m.c.add((m.x[1] - m.x[0]) / narrow(3) == m.p * m.p * m.p * m.p)
    solve(m)
    assert values(m) == near([1700000120, 1700000120 + 3 * 101**4], 1e-5)
