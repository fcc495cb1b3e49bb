"""Models on which a run could crawl or get lost, and what a failure returns."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import make, near, run, solve, values
from pyomo import dae
from scipy import optimize

from pyomo_golikov.expressions.derivatives.functions import TapeFunctions
from pyomo_golikov.solver import attempts


def tank(feed):
    """A -> B -> C and 2A -> D in a stirred tank; the most B, by choice of the dilution rate."""
    m = pyo.ConcreteModel()
    m.d = pyo.Var(bounds=(0, None), initialize=1)
    m.c = pyo.Var(range(4), bounds=(0, None), initialize=dict(enumerate((5e3, 2e3, 2e3, 1e3))))
    c = m.c
    r = 5 / 6 * c[0], 5 / 3 * c[1], c[0] ** 2 / 6000
    made = -r[0] - 2 * r[2], r[0] - r[1], r[1], r[2]
    m.balance = pyo.Constraint(
        range(4), rule=lambda m, i: m.d * (feed * (i == 0) - c[i]) + made[i] == 0
    )
    m.product = pyo.Objective(expr=c[1], sense=pyo.maximize)
    return m


def climb(elements, drag=4.0, fuel=2500.0):
    """The quickest trip of 100 m uphill against drag, with a fuel gauge that never binds."""
    m = pyo.ConcreteModel()
    m.s = dae.ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(initialize=1)
    m.x = pyo.Var(m.s, bounds=(0, 150))
    m.v = pyo.Var(m.s, bounds=(0, None))
    m.push = pyo.Var(m.s, bounds=(-10, 10), initialize=0)
    m.fuel = pyo.Var(m.s, bounds=(0, fuel))
    m.dx, m.dv, m.dfuel = (dae.DerivativeVar(state) for state in (m.x, m.v, m.fuel))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    m.laws = pyo.ConstraintList()
    for s in list(m.s)[1:]:
        resistance = 3.5 + drag * m.v[s]
        m.laws.add(m.dx[s] == m.T * m.v[s])
        m.laws.add(m.dv[s] == m.T * (m.push[s] - resistance))
        m.laws.add(m.dfuel[s] == -m.T * m.v[s] * (abs(m.push[s]) + resistance))
    for state, end in (m.x[0], 0), (m.x[1], 100), (m.v[0], 0), (m.v[1], 0), (m.fuel[0], fuel):
        m.laws.add(state == end)
    m.time = pyo.Objective(expr=m.T)
    return m


def cascade(stages=40):
    """x² + x = the last x + 4, whose roots tend to 2 and -3. It starts at 2 but for its feed."""
    return make(
        [2.0] * stages,
        rows=lambda *x: [x[0] == 2.1] + [b * b + b == a + 4 for a, b in itertools.pairwise(x)],
    )


def test_a_restoration_does_not_crawl():
    solve(m := climb(15), max_iter=300)
    assert m.T.value == near(62.1522, 1e-3)  # as Ipopt finds


@pytest.mark.parametrize("feed", [100, 400, 1000, 2000])
def test_a_flow_that_vanishes_is_not_the_answer(feed):
    def product(rate):
        a = 1500 * (np.sqrt((rate + 5 / 6) ** 2 + rate * feed / 750) - rate - 5 / 6)
        return 5 / 6 * a / (rate + 5 / 3)

    best = optimize.minimize_scalar(lambda rate: -product(rate), bounds=(0.1, 10))
    solve(m := tank(feed))
    assert m.product() == pytest.approx(-best.fun, rel=1e-6)


def test_a_root_that_a_limit_cuts_off_is_reported_at_once():
    m = cascade()
    m.demand = pyo.Constraint(expr=m.x[3] >= 2.5)
    results = run(m)
    assert results.solver.termination_condition == "infeasible"
    assert results.solver.iterations < 60
    named = {row.name for row, _ in results.golikov.explanation.constraints}
    assert named == {"demand", "c[0]", "c[1]", "c[2]", "c[3]"}


def test_a_limit_may_select_another_root():
    m = cascade()
    m.x[39].setub(-1)
    solve(m)
    assert m.x[39].value == near(-3)


def test_the_block_start_counts_towards_max_iter(monkeypatch):
    evaluations, at = [], TapeFunctions.at
    monkeypatch.setattr(TapeFunctions, "at", lambda *a: evaluations.append(1) or at(*a))
    ring = make(
        [0.5] * 30,
        rows=lambda *x: [a * a + pyo.sin(b) ** 2 == -1 for a, b in itertools.pairwise((*x, x[0]))],
    )
    results = run(ring, max_iter=120)
    assert results.solver.termination_condition == "maxIterations"
    assert results.solver.iterations == 120 and len(evaluations) < 120 * 40


def test_a_limit_returns_the_best_feasible_point_seen():
    """The start is feasible, and the first steps leave the circle."""
    m = make([0.6, 0.8], lambda x, y: x, lambda x, y: [x * x + y * y == 1])
    results = run(m, max_iter=2)
    assert "the best point seen" in results.solver.message
    assert values(m) == near([0.6, 0.8])


def test_a_run_that_gains_nothing_ends_before_the_limit(monkeypatch):
    monkeypatch.setattr("pyomo_golikov.solver.smooth.attempts", lambda *a: attempts.cold(*a[:2]))
    results = run(make([1.0], lambda x: abs(x - 0.3) + x / 10), rewrite=False)
    assert results.solver.message.startswith("Stalled") and results.solver.iterations < 500


@pytest.mark.parametrize("far", [1.0, -1e13])
def test_rows_that_only_hold_at_infinity_are_not_solved(far):
    m = make([1.08, -0.285, far], None, lambda x, y, z: [x * y == -1, x >= 0, y >= 0, z <= 1])
    run(m)
    assert abs(m.x[0].value) < 1e20 and abs(m.x[1].value) < 1e20


def test_a_run_stops_once_its_squares_have_vanished():
    """The product makes the multipliers grow without bound, but with f = 0 none are needed."""
    m = make([300.0, 1.0, 1.0], lambda t, a, b: (t - 510) ** 2, bounds=[(0, None)] * 3)
    m.split = pyo.Constraint(expr=m.x[1] - m.x[2] == m.x[0] - 400)
    m.apart = pyo.Constraint(expr=m.x[1] * m.x[2] == 1e-8)
    solve(m)
    assert values(m) == near([510, 110, 0]) and list(m.dual.values()) == near([0, 0])


def test_other_starts_have_one_turn_however_many_forms_are_tried(capsys):
    m = make([1.0, 2.0], None, lambda x, y: [abs(x) + pyo.sin(x + y) * pyo.cos(x + y) == -0.6])
    assert not pyo.check_optimal_termination(pyo.SolverFactory("golikov").solve(m, tee=True))
    log = capsys.readouterr().out
    assert "Rewritten: 1 kink" in log and log.count("from 1 for every variable") <= 1


def test_squares_that_are_zero_at_an_infeasible_start_may_end_at_zero():
    m = make([0.0] * 4, lambda x, y, a, b: x**2 + y**2, bounds=[(-2, 12)] * 2 + [(0, 1)] * 2)
    x, y, a, b = m.x.values()
    for row in a + b == 1, (x - 3) ** 2 + y**2 <= 1 + 99 * a, x**2 + (y - 4) ** 2 <= 1 + 99 * b:
        m.c.add(row)
    solve(m)
    assert values(m)[:2] == near([0, 0])
