"""Following a solution on its active limits, and the models on which that only seems possible."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, solve, values

from pyomo_golikov.methods.multipliers import tracking


@pytest.fixture
def followed(monkeypatch):
    """By run of the tracker, this says whether it has reached a solution."""
    ends, real = [], tracking.solve

    def watched(*args):
        ends.append(bool(found := real(*args)))
        return found

    monkeypatch.setattr(tracking, "solve", watched)
    return ends


def solved_for(data, start, objective, rows=lambda *_: [], bounds=None, **options):
    """Solve for each value of p in turn, and return the model and the last results."""
    m, solver = make(start, bounds=bounds), pyo.SolverFactory("golikov")
    m.p = pyo.Param(initialize=data[0], mutable=True)
    m.f = pyo.Objective(expr=objective(m.p, *m.x.values()))
    for row in rows(m.p, *m.x.values()):
        m.c.add(row)
    solver.solve(m)
    for m.p in data[1:]:
        results = solver.solve(m, options=options)
    return m, results


def distance(p, x, y):
    return (x - p) ** 2 + (y - p) ** 2


@pytest.mark.parametrize("data", [(2, 2.2), (0.6, 0.8), (0.8, 0.6)])
def test_a_limit_stays_active_becomes_so_or_is_released(followed, data):
    """The disc's nearest point to (p, p) has the radius r = min(1, √2 p), and the dual 1 - √2 p / r."""
    m, _ = solved_for(data, [0.0, 0.0], distance, lambda p, x, y: [x * x + y * y <= 1])
    radius = min(1, 2**0.5 * data[-1])
    assert followed == [True] and values(m) == near([radius / 2**0.5] * 2, 1e-8)
    assert m.dual[m.c[0]] == near(1 - 2**0.5 * data[-1] / radius, 1e-7)


def test_a_minimum_that_has_become_a_saddle_is_left(followed):
    m, _ = solved_for((1, -2), [0.0, 0.0], lambda p, x, y: x**4 + p * x * x + pyo.cosh(y))
    assert followed == [False] and m.f() == near(0) and abs(m.x[0].value) == near(1)


def test_a_price_of_zero_leaves_its_var_undetermined(followed):
    _, results = solved_for(
        (1, 0), [0.5, 1.0], lambda p, x, y: p * x + pyo.cosh(y), bounds=[(0, 1), (-2, 2)]
    )
    assert followed == [False] and pyo.check_optimal_termination(results)


def test_rows_that_have_become_dependent_are_named(followed):
    def rows(p, x, y, z):
        return [x + y == 1, x + p * y == 1]

    _, results = solved_for(
        (2, 1), [0.0] * 3, lambda p, x, y, z: (x - 3) ** 2 + y * y + pyo.cosh(z), rows
    )
    assert followed == [False] and "depend" in results.solver.message


def test_limits_that_have_come_into_conflict_are_reported(followed):
    _, results = solved_for(
        (0.5, 2), [0.0, 0.0], distance, lambda p, x, y: [x * x + y * y <= 1, x >= p + y * y]
    )
    assert not any(followed) and results.solver.termination_condition == "infeasible"


@pytest.mark.parametrize("limit", ["max_iter", "max_outer_iter"])
def test_the_limits_hold(followed, limit):
    def rows(p, x, y):
        return [x**4 + y * y <= 1]

    _, results = solved_for((1, 3), [0.0, 0.0], distance, rows, **{limit: 1})
    assert followed and results.solver.termination_condition == "maxIterations"
    assert results.solver.iterations == 1


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-4, 1.0]), st.sampled_from([0.01, 0.3]))
def test_a_convex_model_gets_what_a_fresh_solver_gets(seed, curvature, change):
    """The data move, Vars are fixed and rows are switched off. Without curvature it is linear."""
    random, solver = np.random.default_rng(seed), pyo.SolverFactory("golikov")
    units = 10.0 ** random.integers(-3, 4, 5)
    m = make([0.0] * 5, bounds=[(-unit, unit) for unit in units.tolist()])
    x = [var / unit for var, unit in zip(m.x.values(), units.tolist(), strict=True)]
    m.p = pyo.Param(range(11), initialize=lambda *_: random.uniform(0.5, 1), mutable=True)
    m.f = pyo.Objective(expr=sum(curvature * pyo.exp(v) - 2 * m.p[k] * v for k, v in enumerate(x)))
    for k, slopes in enumerate(random.normal(size=(6, 5)).tolist()):
        m.c.add(curvature * x[k % 5] ** 2 + sum(map(lambda a, v: a * v, slopes, x)) <= m.p[5 + k])
    for _ in range(5):
        solve(fresh := m.clone())
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.f() == near(fresh.f())
        assert [m.dual[row] for row in m.c.values() if row.active] == near(
            [fresh.dual[row] for row in fresh.c.values() if row.active], 1e-3
        )
        m.p.store_values(
            {k: p.value * (1 + change * random.uniform(-1, 1)) for k, p in m.p.items()}
        )
        m.x.unfix(), m.c.activate()
        if random.random() < 0.3:
            m.x[int(random.integers(5))].fix(0)
        if random.random() < 0.3:
            m.c[int(random.integers(6))].deactivate()
