"""Runs from a simulated plant, which keep the equalities at every step."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import near, run, solve

KEPT = "every step will keep them"
CONVERGED = "All equalities hold at this point"


def tanks(count, left, unit=1.0, largest=50.0):
    """A first-order reaction in stirred tanks, simulated at residence times of 0.1, 0.2 and so on.

    The least total time that leaves the share `left` is count (left^(-1/count) - 1), in equal tanks.
    """
    m, each = pyo.ConcreteModel(), range(1, count + 1)
    m.time = pyo.Var(each, bounds=(0, largest), initialize=lambda m, k: 0.1 * k)
    m.conc = pyo.Var([0, *each], bounds=(0, None), initialize=unit)
    m.rate = pyo.Var(each)
    m.conc[0].fix()
    m.balance, m.law = pyo.ConstraintList(), pyo.ConstraintList()
    for k in each:
        m.conc[k].value = m.conc[k - 1].value / (1 + m.time[k].value)
        m.rate[k].value = m.conc[k].value * m.time[k].value
        m.law.add(m.rate[k] == m.conc[k] * m.time[k])
        m.balance.add(m.conc[k] == m.conc[k - 1] - m.rate[k])
    m.purity = pyo.Constraint(expr=m.conc[count] <= left * unit)
    m.cost = pyo.Objective(expr=sum(m.time.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def least_time(count, left):
    return count * (left ** (-1 / count) - 1)


def imbalance(m):
    return max(abs(row.body() - row.ub) for row in [*m.law.values(), *m.balance.values()])


def logged(m, capsys, **options):
    results = pyo.SolverFactory("golikov").solve(m, tee=True, options=options)
    return results, capsys.readouterr().out


@given(st.integers(2, 8), st.floats(0.001, 0.02), st.integers(-4, 6))
def test_the_optimum_and_its_dual_are_right_in_any_units(count, left, decades):
    m = tanks(count, left, 10.0**decades)
    solve(m)
    assert m.cost() == near(least_time(count, left), 1e-6)
    assert m.dual[m.purity] * 10.0**decades == near(-(left ** (-1 / count - 1)), 1e-4)


@pytest.mark.parametrize("phi", ["phi4", "phi5"])
def test_the_run_that_keeps_the_equalities_finishes_alone(phi, capsys):
    m = tanks(5, 0.001)
    results, log = logged(m, capsys, phi=phi)
    assert KEPT in log and "Going on" not in log and "Starting" not in log
    assert results.solver.termination_condition == "optimal"
    assert m.cost() == near(least_time(5, 0.001), 1e-7)


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_a_limit_leaves_a_converged_plant_and_names_what_it_misses(steps):
    m = tanks(5, 1e-4)
    before, message = m.conc[5].value, run(m, max_iter=steps).solver.message
    assert imbalance(m) < 1e-12 and 1e-4 < m.conc[5].value < before
    assert f"Most violated: purity by {m.conc[5].value - 1e-4:.3g}." in message
    assert CONVERGED in message


def test_a_specification_out_of_reach_leaves_the_plant_that_comes_nearest():
    m = tanks(3, 0.001, largest=4)
    results = run(m)
    assert results.solver.termination_condition == "infeasible"
    assert imbalance(m) < 1e-10 and CONVERGED in results.solver.message
    row, by = results.golikov.explanation.constraints[0]
    assert row is m.purity and by == near(5.0**-3 - 0.001, 1e-3)


def test_a_specification_on_one_var_stays_a_row_beside_a_logarithm(capsys):
    m = tanks(4, 0.002)
    m.cost.expr = pyo.log(m.cost.expr)
    run(m, max_iter=1)
    assert imbalance(m) < 1e-12 and m.conc[4].value > 0.002
    assert KEPT in logged(m, capsys)[1]
    assert m.cost() == near(math.log(least_time(4, 0.002)), 1e-7)


def test_a_specification_may_be_a_bound(capsys):
    m = tanks(60, 1e-30)
    for k in range(4, 61):
        m.time[k].fix(0.01)
    m.purity.deactivate()
    m.cost.deactivate()
    m.time.fix()
    solve(m)
    for k in 1, 2, 3:
        m.time[k].unfix()
    m.cost.activate()
    m.conc[60].setub(0.01)
    assert KEPT in logged(m, capsys)[1]
    assert m.cost() == near(0.57 + least_time(3, 0.01 * 1.01**57), 1e-7)


def test_an_absent_component_and_a_closed_valve_are_no_obstacle(capsys):
    m = tanks(3, 0.01)
    m.absent = pyo.Var(range(4), bounds=(0, None), initialize=0)
    m.absent[0].fix()
    for k in 1, 2, 3:
        m.law.add(m.absent[k] * (1 + m.time[k]) == m.absent[k - 1])
    m.time[3].value, m.rate[3].value, m.conc[3].value = 0, 0, m.conc[2].value
    results, log = logged(m, capsys)
    assert KEPT in log and results.solver.termination_condition == "optimal"
    assert m.cost() == near(least_time(3, 0.01), 1e-7)
    assert all(0 <= var.value < 1e-12 for var in m.absent.values())


def test_a_start_that_is_no_steady_state_gets_the_ordinary_run(capsys):
    m = tanks(4, 0.01)
    m.rate[2].value = 1
    assert KEPT not in logged(m, capsys)[1]
    assert m.cost() == near(least_time(4, 0.01), 1e-7)


def test_a_better_branch_of_the_surface_is_still_found():
    """The start lies on the branch of x y = 1 on which the limit cannot be met."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=-2), pyo.Var(initialize=-0.5)
    m.curve = pyo.Constraint(expr=m.x * m.y == 1)
    m.limit = pyo.Constraint(expr=m.x + m.y >= 2.5)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    solve(m)
    assert m.cost() == near(4.25, 1e-7)


def test_specifications_that_contradict_each_other_leave_a_converged_plant():
    m = tanks(3, 0.05)
    m.other = pyo.Constraint(expr=2 * m.conc[3] >= 0.2)
    explanation = run(m).golikov.explanation
    assert explanation.proved and imbalance(m) < 1e-10 and CONVERGED in str(explanation)
    assert {row.name for row, _ in explanation.constraints} >= {"purity", "other"}
