"""Kinks at the answer. The figures are derived by hand, or come from SciPy's linprog."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy.optimize import linprog

from pyomo_golikov import sensitivity
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.reading.components import find_components
from pyomo_golikov.model.rewrites.kink_watch import KinkWatch
from pyomo_golikov.model.rewrites.lifting import LiftedModel
from pyomo_golikov.nlp.status import Status, Stop

If = pyo.Expr_if


def top(*args):
    return MaxExpression(args)


def norm(*args):
    return pyo.sqrt(sum(arg**2 for arg in args))


CASES = {
    "nonlinear argument": (make([3], lambda x: abs(x * x - 2) + 0.1 * x), [2**0.5]),
    "maximin": (make([0, 0], lambda x, y: MinExpression((x, y, 3 - x - y)), sense=-1), [1, 1]),
    "ball": (
        make(
            [0, 0], lambda x, y: (x - 2) ** 2 + (y - 0.5) ** 2, lambda x, y: [abs(x) + abs(y) <= 1]
        ),
        [1, 0],
    ),
    "in an equality": (
        make([2, 0], lambda x, y: (y + 1) ** 2 + 0.1 * (x - 1) ** 2, lambda x, y: [y == top(0, x)]),
        [0, 0],
    ),
    "partly concave": (make([2], lambda x: abs(x) - 0.5 * abs(x) + 0.1 * (x - 1) ** 2), [0]),
    "three tariffs": (
        make(
            [1],
            lambda q: If(q <= 10, q, If(q <= 20, 2 * q - 10, 5 * q - 70)) - 3 * q,
            bounds=[(0, 50)],
        ),
        [20],
    ),
    "curved tariff": (make([1], lambda q: If(q <= 10, q * q, 30 * q - 200) - 25 * q), [10]),
    "max as a choice": (make([1, 3], lambda a, b: If(a >= b, a, b) + a * a + b * b), [-0.25] * 2),
    "heavy site": (
        make([1, 1], lambda x, y: 3 * norm(x - 2, y - 3) + norm(x, y) + norm(x - 7, y)),
        [2, 3],
    ),
    "apex": (
        make([1, 1, 3], lambda x, y, t: t + 0.3 * x, lambda x, y, t: [norm(x, y) <= t]),
        [0] * 3,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_answer(name):
    m, answer = CASES[name]
    results = solve(m := m.clone())
    assert values(m) == near(answer)
    assert set(map(id, results.golikov.variables)) == set(map(id, m.x.values()))
    assert len(m.dual) == len(m.c)


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_values_and_duals_of_a_robust_fit(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(12, 3)), random.normal(size=12)
    m = make([0] * 3, lambda *x: sum(abs(e) for e in a @ x - b), lambda *x: [sum(x) >= 3])
    solve(m)
    rows = np.block([[a, -np.eye(12)], [-a, -np.eye(12)], [-np.ones(3), np.zeros(12)]])
    lp = linprog([0] * 3 + [1] * 12, rows, np.r_[b, -b, -3], bounds=(None, None))
    assert [*values(m), m.dual[m.c[0]]] == near([*lp.x[:3], -lp.ineqlin.marginals[-1]], 1e-5)


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.integers(-4, 4), st.sampled_from([-1, 0, 1, 3, 5])), min_size=2, max_size=4
    )
)
def test_edits_between_solves(edits):
    """The minimum of (x - c)²/2 + w |x| is c, shrunk by w. A negative w turns the kink over."""
    m, solver = make([0.3]), pyo.SolverFactory("golikov")
    m.centre, m.w = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.f = pyo.Objective(expr=(m.x[0] - m.centre) ** 2 / 2 + m.w * abs(m.x[0]))
    for centre, w in edits:
        m.centre, m.w = centre + 0.5, w
        pyo.assert_optimal_termination(solver.solve(m))
        side = np.sign(m.x[0].value if w < 0 else centre + 0.5)
        assert values(m) == near([side * max(side * (centre + 0.5) - w, 0)])


def test_a_far_kink_is_left_alone(capsys):
    kinked, plain = (make([1], lambda x, f=f: (x - 5) ** 4 + f(x)) for f in (abs, lambda x: x))
    steps = pyo.SolverFactory("golikov").solve(kinked, tee=True).solver.iterations
    assert steps == solve(plain).solver.iterations and "Rewritten" not in capsys.readouterr().out


def test_the_log_and_the_switch(capsys):
    m = make([5], lambda x: abs(x - 0.3) + x / 2)
    assert run(m.clone(), rewrite=False).golikov.explanation.cause == "kink"
    history = pyo.SolverFactory("golikov").solve(m, tee=True, options={"keep_iterates": True})
    assert "Rewritten: 1 kink." in capsys.readouterr().out
    assert history.golikov.history[-1].x == near([0.3])


def test_a_jump_is_not_taken_for_a_kink():
    m = make([1], lambda q: If(q <= 10, -q, 50 + q), bounds=[(0, 11)])
    run(m)
    assert m.f() == pytest.approx(-m.x[0].value) and m.x[0].value <= 10


def test_a_conflict_is_in_the_users_names():
    m = make([1, 1], lambda x, y: x + y, lambda x, y: [abs(x) + abs(y) <= 1, x >= 2])
    named = [row.name for row, _ in run(m).golikov.explanation.constraints]
    assert sorted(named) == ["c[0]", "c[1]"]


def test_sensitivity_on_a_kink():
    m = make([5, 0])
    m.p = pyo.Param(initialize=2, mutable=True)
    m.f = pyo.Objective(expr=3 * abs(m.x[0] - m.p) + m.x[0] + (m.x[1] - 2 * m.x[0]) ** 2)
    solve(m)
    found = sensitivity(m, m.p)
    assert [found[item, m.p] for item in (m.x[0], m.x[1], m.f)] == near([1, 2, 1])
    assert list(found.estimate([(m.p, 2.5)]).values.values()) == near([2.5, 5])


def test_a_start_on_a_ridge_is_no_minimum():
    solve(m := make([0], lambda x: x * x - abs(x)))
    assert m.f() == near(-0.25)
    assert not pyo.check_optimal_termination(run(make([0], lambda x: -abs(x))))


def test_a_time_limit_during_the_rewrite_keeps_the_steps_taken(monkeypatch):
    def model():
        return make([-9.0, 8.0], lambda x, y: abs(x - 1) + (x - 1.2) ** 2 + pyo.cosh(y - x))

    def out_of_time(*_):
        raise Stop(Status.TIME_LIMIT)

    monkeypatch.setattr(KinkWatch, "lift", out_of_time)
    results = run(m := model())
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.solver.iterations > 0 and m.f() < 1e-3 * model().f()


@pytest.mark.parametrize(
    "root, count",
    [
        (lambda x, y: pyo.sqrt(x - y), 1),
        (lambda x, y: pyo.sqrt((x - y) ** 2 - 1e-8), 1),
        (lambda x, y: pyo.sqrt((x - y) ** 2 + 1e-8), 0),
        (lambda x, y: pyo.sqrt(0.5 * (x + y + ((x - y) ** 2 + 1e-8) ** 0.5)), 0),
    ],
    ids=["difference", "negative padding", "smooth abs", "smooth max"],
)
def test_a_root_that_the_modeller_has_smoothed_is_left_as_written(root, count):
    compiled = CompiledModel(find_components(make([2.0, 1.0], root)))
    assert LiftedModel(compiled, compiled.problem().start, with_roots=True).lifting.count == count
