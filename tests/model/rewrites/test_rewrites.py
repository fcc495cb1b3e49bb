"""Long sums, an objective's Var, and what is switched off."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values

from pyomo_golikov import EvaluationError, diagnose, sensitivity
from pyomo_golikov.plugin.session.memory import Session

N = 250


def spread(x):
    mean = sum(x) / N
    return pyo.sqrt(1 + sum((v - mean) ** 2 for v in x))


OF_A_SUM = [lambda x: sum(x) ** 2, lambda x: pyo.log(sum(map(pyo.exp, x))), spread]


def same_without_rewriting(m):
    other = m.clone()
    results = solve(m), solve(other, rewrite=False)
    assert values(m) == near(values(other), 1e-5)
    assert list(m.dual.values()) == near(list(other.dual.values()), 1e-5)
    return results


@settings(max_examples=9)
@given(st.integers(0, 1000), st.sampled_from(OF_A_SUM))
def test_a_long_sum_changes_nothing_but_the_pattern(seed, function):
    centre = np.random.default_rng(seed).normal(size=N).tolist()
    m = make(
        [9 * c for c in centre],
        lambda *x: function(x) + sum((v - c) ** 2 for v, c in zip(x, centre, strict=True)),
        lambda *x: [x[0] + x[1] >= 4, sum(v * v for v in x) ** 2 <= 100**2],
    )
    results, _ = same_without_rewriting(m)
    assert len(results.golikov.variables) == N == diagnose(m).variables
    assert len(Session.of(m).problem.functions.hessian_rows) < 4 * N


def test_a_long_sum_between_solves_and_in_sensitivities():
    """With k free Vars, each is p/(k + 1)."""
    m, solver = make([0] * N), pyo.SolverFactory("golikov")
    m.p = pyo.Param(initialize=1, mutable=True)
    m.f = pyo.Objective(expr=(sum(m.x.values()) - m.p) ** 2 + sum(v * v for v in m.x.values()))
    for free in (N, N, N - 1, 10):
        m.p = m.p() + 100
        for k in range(free, N):
            m.x[k].fix(0)
        solver.solve(m)
        assert m.x[0].value == near(m.p() / (free + 1))
        assert sensitivity(m, m.p)[m.x[0], m.p] == near(1 / (free + 1))


@settings(max_examples=20)
@given(st.sampled_from([-3, 0.5]), st.sampled_from([-2, 1]), st.booleans(), st.floats(-3, 3))
def test_an_objectives_var(cost, slope, equality, limit):
    def rows(x, y, z):
        f, named = (x - 1) ** 2 + pyo.exp(y) - y + 7, abs(cost) / cost * z
        return [slope * f == slope * named if equality else f <= named, x + y <= limit]

    m = make([0, 0, 0], lambda x, y, z: cost * z, rows)
    same_without_rewriting(m)
    history = solve(m, keep_iterates=True).golikov.history
    assert not history or sorted(history[-1].x) == near(sorted(values(m)), 1e-4)


@pytest.mark.parametrize("kind", ["param", "var"])
@pytest.mark.parametrize(
    "term",
    [lambda on, x: on * pyo.log(x), lambda on, x: (on * x) * pyo.log(x) - on * abs(pyo.sqrt(x))],
)
def test_a_term_comes_and_goes(kind, term):
    m, solver = make([1.0]), pyo.SolverFactory("golikov")
    m.on = pyo.Param(initialize=0, mutable=True) if kind == "param" else pyo.Var(initialize=0)
    if kind == "var":
        m.on.fix()
    m.f = pyo.Objective(expr=(m.x[0] + 3) ** 2 + term(m.on, m.x[0]))
    m.c.add(term(m.on, m.x[0]) >= m.on * term(1, 2.0))
    for on, answer in (0, -3), (1, 2), (0, -3):
        m.on.set_value(on)
        m.x[0].value = 3
        pyo.assert_optimal_termination(solver.solve(m))
        assert values(m) == near([answer])


def test_zero_times_an_undefined_constant():
    m = make([1.0])
    m.p = pyo.Param(initialize=0, mutable=True)
    m.f = pyo.Objective(expr=(m.x[0] - 2) ** 2 + m.p * pyo.log(m.p) + 0 * pyo.sqrt(-m.x[0]))
    solve(m)
    assert values(m) == near([2])


def test_an_infinite_limit_comes_and_goes():
    m, solver = make([0, 0], lambda x, y: x * x + (y - 8) ** 2), pyo.SolverFactory("golikov")
    m.ramp = pyo.Param(initialize=0, mutable=True)
    m.c.add(m.x[1] <= m.x[0] + 2 * m.ramp)
    m.c.add(m.x[1] ** 2 + math.inf >= m.x[0])
    for ramp, answer in (math.inf, [0, 8]), (1, [3, 5]), (math.inf, [0, 8]):
        m.ramp = ramp
        solver.solve(m)
        assert values(m) == near(answer)
    m.ramp = -math.inf
    with pytest.raises(EvaluationError, match="ramp"):
        run(m)


def test_bounds_that_rounding_has_crossed():
    m = make([0, 0], lambda x, y: x + y, bounds=[(0.1 + 0.2, 0.3), (None, None)])
    m.low = pyo.Param(initialize=0.1 + 0.2, mutable=True)
    m.c.add((m.low, m.x[1], 0.3))
    solve(m)
    assert values(m) == near([0.3, 0.3])
