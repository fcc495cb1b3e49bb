"""Solving again: what is reused, and that nothing goes stale."""

import gc
import math
import pickle
import tracemalloc
import weakref

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values

from pyomo_golikov.plugin.session.memory import Session


def model():
    m = make([0.0] * 4, bounds=[(-5, 5)] * 4)
    m.p = pyo.Param(initialize=1.0, mutable=True)
    m.e = pyo.Expression(expr=m.x[0] - m.p)
    m.f = pyo.Objective(expr=m.e**2 + sum((x - 2) ** 2 for x in m.x.values()))
    m.c.add(m.x[0] + m.p * m.x[1] + m.x[3] == m.p)
    m.c.add(m.x[1] ** 2 + m.x[2] ** 2 <= 3 + m.p)
    m.x[3].bounds = None, None
    m.x[2].setub(m.p)
    return m


def flip(m, v):
    m.f.sense = -m.f.sense
    m.f.expr = -m.f.expr


def new_objective(m, v):
    del m.f
    m.f = pyo.Objective(expr=m.e**2 + sum((x + v) ** 2 for x in m.x.values()))


EDITS = [
    lambda m, v: m.p.set_value(v), lambda m, v: m.x[0].setub(v), lambda m, v: m.x[1].fix(-v / 2),
    lambda m, v: m.x[1].unfix(), lambda m, v: m.x[0].set_value(v, True), flip, new_objective,
    lambda m, v: setattr(m.x[2], "domain", pyo.NonPositiveReals if v > 0.6 else pyo.Reals),
    lambda m, v: m.e.set_value(m.x[2] + v), lambda m, v: m.c[0].set_value(m.x[0] + m.x[3] <= v),
    lambda m, v: m.c.add(m.x[0] - m.x[2] <= v), lambda m, v: m.c[1].deactivate(),
    lambda m, v: m.c[1].activate(), lambda m, v: len(m.c) > 2 and m.c.__delitem__(max(m.c)),
]  # fmt: skip


@given(
    st.lists(st.tuples(st.sampled_from(EDITS), st.floats(0.2, 1)), min_size=1, max_size=6),
    st.booleans(),
)
def test_every_edit_is_seen(edits, new_solvers):
    m, solver = model(), pyo.SolverFactory("golikov")
    solver.solve(m)
    for edit, value in edits:
        edit(m, value)
        solve(fresh := m.clone())
        pyo.assert_optimal_termination(run(m) if new_solvers else solver.solve(m))
        assert m.f() == near(fresh.f()) and values(m) == near(values(fresh), 1e-3)


@settings(max_examples=25)
@given(st.lists(st.integers(-7, 7), min_size=3, max_size=6), st.booleans())
def test_kept_sizes_follow_data_that_move_by_decades(decades, at_once):
    """The point of the ball of radius p that is nearest to (3p, 4p) is (0.6p, 0.8p)."""
    m, solver = make([0.0, 0.0]), pyo.SolverFactory("golikov")
    m.p, (x, y) = pyo.Param(initialize=1.0, mutable=True), m.x.values()
    m.f = pyo.Objective(expr=(x - 3 * m.p) ** 2 + (y - 4 * m.p) ** 2)
    m.c.add(x**2 + y**2 <= m.p**2)
    for decade in [0, 0, *decades]:
        m.p = 10.0**decade if at_once else m.p() * 10.0 ** (decade / 7)
        pyo.assert_optimal_termination(solver.solve(m))
        assert [x.value / m.p(), y.value / m.p()] == near([0.6, 0.8], 1e-4)


def test_values_that_are_shifted_in_time_are_a_warm_start():
    m, solver = make([0.0] * 40, bounds=[(0, 0.9)] * 40), pyo.SolverFactory("golikov")
    m.now = pyo.Param(initialize=0, mutable=True)
    m.f = pyo.Objective(expr=sum((x - pyo.sin((m.now + t) / 15)) ** 2 for t, x in m.x.items()))
    solver.solve(m)
    for m.now in range(1, 15):
        m.x.set_values({t: m.x[t + 1].value for t in range(39)})
        assert solver.solve(m).golikov.warm
        wanted = [min(max(math.sin((m.now() + t) / 15), 0), 0.9) for t in m.x]
        assert values(m) == near(wanted, 1e-4)


@pytest.mark.parametrize("as_a_row", [False, True])
def test_one_value_that_is_set_far_among_many_leads_to_its_own_solution(as_a_row):
    """The first term has one minimum on the limit 0, and another at 2."""

    def cost(x, *others):
        return x * (x - 2) ** 2 + sum((v - 1) ** 2 for v in others)

    rows, bounds = (lambda x, *_: [x >= 0] * as_a_row), [(None if as_a_row else 0, None)] * 1000
    m, solver = make([0.01] * 1000, cost, rows, bounds), pyo.SolverFactory("golikov")
    m.x[0].setub(0.5)
    solver.solve(m)
    m.x[0].setub(None)
    assert solver.solve(m).golikov.warm and m.x[0].value == near(0)
    m.x[0] = 1.7
    assert solver.solve(m).golikov.warm and m.x[0].value == near(2)


def test_reuse_and_warm_start():
    m, solver = model(), pyo.SolverFactory("golikov")
    cold = solver.solve(m).golikov
    m.p = 1.01
    again = solver.solve(m).golikov
    assert again.reused and again.warm and again.newton_steps <= 3 < cold.newton_steps
    for other in (solver.solve(m, options={"reuse": False}), solver.solve(model())):
        assert not other.golikov.reused and not other.golikov.warm


def test_a_new_start_is_respected():
    m, solver = make([2.0], lambda x: (x * x - 1) ** 2), pyo.SolverFactory("golikov")
    solver.solve(m)
    m.x[0] = -2
    solver.solve(m)
    assert values(m) == near([-1])


def test_models_pickle_and_die():
    m, solver = model(), pyo.SolverFactory("golikov")
    results = pickle.loads(pickle.dumps(solver.solve(m)))
    assert (
        values(pickle.loads(pickle.dumps(m))) == values(m) and "x[0]" in results.golikov.variables
    )
    alive = weakref.ref(m.x)
    del m
    gc.collect()
    assert alive() is None


def test_memory_is_flat():
    m, solver, used = model(), pyo.SolverFactory("golikov"), []
    tracemalloc.start()
    for k in range(1000):
        m.p = 1 + 1e-4 * k
        solver.solve(m)
        if k in (200, 999):
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] - used[0] < 100_000


def test_a_warm_start_meets_many_new_bounds_at_once():
    m, solver = make([0.0] * 200, bounds=[(0, 1)] * 200), pyo.SolverFactory("golikov")
    m.shift = pyo.Param(initialize=0.0, mutable=True)
    m.f = pyo.Objective(expr=sum((x - (k + 0.5) / 200 - m.shift) ** 2 for k, x in m.x.items()))
    solver.solve(m)
    m.shift = 0.05
    assert solver.solve(m).solver.iterations <= 8
    assert values(m) == near([min(1, (k + 0.5) / 200 + 0.05) for k in m.x], 1e-5)


def test_another_solver_reuses_the_walk_but_not_the_multipliers():
    m = model()
    run(m)
    m.p = 1.01
    fresh = m.clone()
    again, expected = run(m).golikov, run(fresh).golikov
    assert again.reused and not again.warm and not expected.reused
    assert values(m) == values(fresh) and again.newton_steps == expected.newton_steps


def view_of(*rows):
    """A model that is made for one solve, as IDAES makes them."""
    view = pyo.ConcreteModel()
    view.rows, view.dual = pyo.Reference(list(rows)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return view


def test_rows_that_return_are_not_walked_again():
    m = model()
    run(m)
    m.c.deactivate()
    assert not run(m).golikov.reused
    m.c.activate()
    assert run(m).golikov.reused
    m.c[1].deactivate()
    m.e.set_value(m.x[2] + 1)
    assert not run(m).golikov.reused and values(m)[2] == near(0.5)


def test_a_row_that_is_switched_off_needs_no_walk_and_leaves_no_trace():
    m, solver = model(), pyo.SolverFactory("golikov")
    m.y, m.q = pyo.Var(initialize=1.0), pyo.Param(initialize=2.0, mutable=True)
    m.extra = pyo.Constraint(expr=pyo.log(m.y + m.x[0] ** 2) == m.q)
    solver.solve(m)
    m.y, m.q = -1e9, math.nan
    for off in m.c[0], m.c[1]:
        m.c.activate(), m.extra.deactivate(), off.deactivate()
        solve(fresh := m.clone())
        details = solver.solve(m).golikov
        assert details.reused and values(m) == near(values(fresh))
        assert (
            m.y.stale and m.y.value == -1e9 and off not in m.dual and len(details.constraints) == 1
        )


def test_views_of_the_same_rows_share_the_walk_and_still_die():
    m = make([1.0, 1.0])
    m.p = pyo.Param(initialize=4.0, mutable=True)
    m.c.add(m.x[0] ** 2 + m.x[1] == m.p)
    m.x[1].fix(0)
    run(first := view_of(m.c[0]))
    m.x[1].unfix()
    m.x[0].fix(3)
    m.p = 10
    assert run(second := view_of(m.c[0])).golikov.reused and values(m) == near([3, 1])
    assert m.c[0] in second.dual and values(m.clone()) == values(pickle.loads(pickle.dumps(m)))
    alive = [weakref.ref(first), weakref.ref(second)]
    del first, second
    gc.collect()
    assert [view() for view in alive] == [None, None]


def test_rows_that_never_return_are_let_go():
    m, rows = make([1.0]), []
    for k in range(150):
        m.row = pyo.Constraint(expr=m.x[0] == k)
        run(m)
        rows.append(weakref.ref(m.row))
        del m.row
    gc.collect()
    assert rows[0]() is None


def test_a_warm_start_survives_a_sum_that_becomes_long():
    m, solver = make([0.0] * 300), pyo.SolverFactory("golikov")
    m.f = pyo.Objective(expr=(sum(m.x.values()) - 301) ** 2 + sum(x * x for x in m.x.values()))
    for k in range(200):
        m.x[k].fix()
    solver.solve(m)
    m.x.unfix()
    assert solver.solve(m).golikov.warm and values(m) == near([1.0] * 300)


def test_models_that_read_alike_share_a_program_but_no_values():
    first, second = model(), model()
    second.p, solver = 0.5, pyo.SolverFactory("golikov")
    solver.solve(first)
    solve(second)
    one, other = (Session.of(m).problem.functions for m in (first, second))
    assert one.hessian is other.hessian
    for m, functions in (first, one), (second, other):
        assert functions.at(Session.of(m).result.x).values[0] == near(m.f(), 1e-12)
    assert abs(first.f() - second.f()) > 0.1
