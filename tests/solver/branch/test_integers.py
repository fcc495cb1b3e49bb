"""What a search over integers returns, at its end and at its limits."""

import io
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import make, near, run, solve, values
from pyomo.mpec import Complementarity, complements

from pyomo_golikov import EvaluationError, ModelError, sensitivity, sweep
from pyomo_golikov.plugin.ampl.command import main


def whole(start, objective=None, rows=lambda *x: [], bounds=None, integers=None, **more):
    m = make(start, objective, rows, bounds, **more)
    for k in range(len(start)) if integers is None else integers:
        m.x[k].domain = pyo.Integers
    return m


def machines():
    """Two machines are best: 60 + d²/4 at d = 20 is 160, against 230 for one. Its slope in d is 10."""
    m = whole(
        [None, None], lambda n, x: n * (30 + x**2 / 2), bounds=[(1, 2), (0, 50)], integers=[0]
    )
    m.demand = pyo.Param(initialize=20, mutable=True)
    m.c.add(m.x[0] * m.x[1] == m.demand)
    return m


def knapsack(count, power=2):
    """It has many near-equal choices, so no search closes it soon."""
    random = np.random.default_rng(0)
    weights = random.integers(1, 100, (5, count)).tolist()

    def misses(*x):
        totals = (sum(a * v for a, v in zip(row, x, strict=True)) - sum(row) / 2 for row in weights)
        return 1 + sum(abs(total) ** power if power != 2 else total**2 for total in totals)

    return whole([0] * count, misses, bounds=[(0, 1)] * count)


def test_the_duals_are_those_of_the_best_choice():
    results = solve(m := machines())
    assert values(m) == near([2, 10]) and type(m.x[0].value) is int
    assert m.dual[m.c[0]] == near(10) and sensitivity(m, [m.demand]).derivative(
        m.f, m.demand
    ) == near(10)
    assert (
        "is proved" in results.solver.message and 159.98 < results.problem.lower_bound <= 160 + 1e-6
    )
    assert [found.objective for found in results.golikov.solutions] == near([160, 230])
    results.golikov.solutions[1].load()
    assert values(m) == near([1, 20]) and m.dual[m.c[0]] == near(20)
    stored = pickle.loads(pickle.dumps(results.golikov))
    assert stored.nodes == results.golikov.nodes > 0 and len(stored.solutions) == 2


def test_a_huge_m_cannot_cheat():
    """A battery covers 150,000 of each shortfall, and may not charge and discharge at once."""
    short, price, cap, m = [3e5, 8e5, -4e5, 7e5], [12, 19, 15, 21], 4.5e5, pyo.ConcreteModel()
    m.c, m.e, m.d, m.buy, m.spill = (
        pyo.Var(range(4), bounds=(0, most)) for most in (cap, cap, cap / 3, None, None)
    )
    m.y, m.rows = pyo.Var(range(4), within=pyo.Binary), pyo.ConstraintList()
    for t in range(4):
        m.rows.add(m.d[t] + m.buy[t] - m.c[t] - m.spill[t] == short[t])
        m.rows.add(m.e[t] == (m.e[t - 1] if t else cap) + m.c[t] - m.d[t])
        m.rows.add(m.c[t] + m.spill[t] <= 1e12 * m.y[t])
        m.rows.add(m.d[t] + m.buy[t] <= 1e12 * (1 - m.y[t]))
    m.f = pyo.Objective(expr=sum(price[t] * m.buy[t] for t in range(4)))
    results = solve(m)
    assert [y.value for y in m.y.values()] == [0, 0, 1, 0] and m.f() == pytest.approx(25.7e6)
    assert 25.7e6 * (1 - 1e-4) <= results.problem.lower_bound <= 25.7e6 * (1 + 1e-9)


def test_an_equality_that_only_looks_like_a_name_is_not_convex():
    """z = x² is pressed upwards, so it makes the model concave."""
    m = whole([0, 0], lambda x, z: x - z, lambda x, z: [z == x**2], [(-2, 3), (None, None)], [0])
    results = solve(m)
    assert m.f() == near(-6) and not results.golikov.convex and results.golikov.bound <= -6


def test_a_name_that_its_bound_holds_up_leaves_the_gap_open():
    """With z >= x², x = 0 and z = 3 would give 3. As it is written, x = 2 gives 4.2."""
    m = whole([0, 0], lambda x, z: z + x / 10, lambda x, z: [z == x**2], [(0, 5), (3, None)], [0])
    results = solve(m)
    assert values(m) == near([2, 4]) and results.problem.lower_bound <= 4.2 + 1e-8
    assert ("This is proved" in results.solver.message) == (results.problem.lower_bound > 4.19)


def test_a_callback_only_sees_whole_numbers():
    seen, table = (
        set(),
        [[(a - 4) ** 2 + 2 * (b - 2) ** 2 + a * b / 2 for b in range(7)] for a in range(7)],
    )
    m = whole([1, 5, 0.0], bounds=[(0, 6), (0, 6), (None, None)], integers=[0, 1])
    m.look_up = pyo.ExternalFunction(
        lambda a, b, x: seen.update([a, b]) or table[a][b] + (x - a) ** 2
    )
    m.f = pyo.Objective(expr=m.look_up(*m.x.values()))
    solve(m)
    assert m.f() == near(4) and seen <= set(range(7))


def test_further_starts_find_the_best_sines():
    m = whole([1] * 3, lambda *x: -sum(map(pyo.sin, x)), lambda *x: [sum(x) == 21], [(1, 21)] * 3)
    least = min(
        -sum(map(math.sin, (a, b, 21 - a - b))) for a in range(1, 20) for b in range(1, 21 - a)
    )
    solve(m, starts=2)
    assert m.f() == near(least)


def test_a_local_conflict_does_not_end_the_search():
    """From x = 0 the row has a dip that never reaches its limit, unless n is 9."""
    m = whole([0, 0], lambda n, x: n + x**2, bounds=[(0, 9), (-1, 1)], integers=[0])
    m.c.add(m.x[1] ** 2 + (m.x[0] - 1) ** 2 / 99 - 9 * pyo.exp(-9 * (m.x[0] - 9) ** 2) <= -1)
    solve(m)
    assert values(m) == near([9, 0])


def test_no_whole_number_fits():
    results = run(m := whole([7], lambda n: n, lambda n: [(n - 2.5) ** 2 <= 0.1]))
    assert (
        results.solver.termination_condition == "infeasible" and results.golikov.explanation.proved
    )
    assert "can be met if the integers may be fractional" in results.solver.message
    assert values(m) == [7] and m.x[0].bounds == (None, None) and not m.x[0].fixed


def test_a_conflict_of_the_relaxation_is_named():
    results = run(m := whole([7, 1], lambda a, b: a, lambda a, b: [a + b >= 3, a <= 9, a + b <= 2]))
    explanation = results.golikov.explanation
    assert explanation.proved and {row.name for row, _ in explanation.constraints} == {
        "c[0]",
        "c[2]",
    }
    assert "even if the integers may be fractional" in results.solver.message and values(m) == [
        7,
        1,
    ]


def test_linear_rows_refute_a_nonconvex_model():
    m = whole([0] * 30, lambda *x: pyo.sin(sum(x)), lambda *x: [2 * sum(x) == 31], [(0, 1)] * 30)
    assert run(m).golikov.explanation.proved


@pytest.mark.parametrize(
    "rows, condition",
    [
        (lambda n, x: [x >= 0], "unbounded"),
        (lambda n, x: [n <= 3], "unbounded"),
        (lambda n, x: [x == 0, n**2 <= 10], "optimal"),
    ],
)
def test_unbounded(rows, condition):
    m = whole([0, 0], lambda n, x: x - n, rows, integers=[0])
    assert run(m).solver.termination_condition == condition


def test_the_users_values_are_the_first_candidate():
    m = knapsack(30)
    m.x.set_values({k: k % 2 for k in range(30)})
    results = run(m, max_nodes=0)
    assert (
        results.solver.termination_condition == "maxIterations"
        and "max_nodes" in results.solver.message
    )
    assert values(m) == [k % 2 for k in range(30)] and results.problem.upper_bound == near(m.f())


@pytest.mark.parametrize("power", [2, 0.9])
def test_a_limit_loads_the_best_point(power):
    start = (m := knapsack(40, power)).f()
    results = run(m, max_nodes=12)
    assert results.solver.termination_condition == "maxIterations" and results.golikov.nodes <= 13
    assert set(values(m)) == {0, 1} and results.problem.lower_bound < m.f() < start


@pytest.mark.parametrize("option", [{"rel_gap": 1.0}, {"abs_gap": 1e9}])
def test_a_wide_gap_ends_the_search(option):
    assert solve(knapsack(40), **option).golikov.nodes < 50


def test_kinks_and_complementarity_are_lifted_in_each_subproblem():
    m = whole([0, 0, 0], lambda n, x, y: abs(x - n) + abs(y - 1) + (n - 1.6) ** 2, integers=[0])
    m.x[0].bounds = 0, 3
    m.apart = Complementarity(expr=complements(m.x[1] >= 0, m.x[2] >= 0))
    solve(m)
    assert values(m) == near([2, 2, 0])


def test_a_choice_at_which_the_model_is_undefined_is_passed_over():
    solve(m := whole([0], lambda n: n - 2.2 * pyo.log(n), bounds=[(0, 5)]))
    assert values(m) == [2]
    with pytest.raises(EvaluationError, match="log"):
        run(whole([0], lambda n: pyo.log(n - 9), bounds=[(0, 5)]))


@pytest.mark.parametrize(
    "domain, bounds, cause",
    [({1, 2, 5}, None, "weighted sum"), (pyo.Integers, (0.2, 0.8), "none lies between")],
)
def test_bad_domains_are_refused(domain, bounds, cause):
    m = machines()
    m.bad = pyo.Var(within=domain, bounds=bounds)
    m.c.add(m.bad <= m.x[1])
    with pytest.raises(ModelError, match=f"'bad'.*{cause}"):
        run(m)


def test_the_log_shows_the_search(capsys):
    pyo.SolverFactory("golikov").solve(whole([9], lambda n: (n - 2.4) ** 2), tee=True)
    lines = [line.split() for line in io.StringIO(capsys.readouterr().out)]
    assert ["nodes", "best", "bound", "gap", "seconds", "found", "by"] in lines
    ((best, bound, gap),) = (line[1:4] for line in lines if line[-1:] == ["end"])
    assert (best, gap) == ("1.60000000e-01", "0.00%") and 0.16 - 2e-9 < float(bound) <= 0.16


def test_a_sweep_takes_integers():
    table = sweep(machines(), {"demand": [10, 20]}, ["x[0]", "f"], progress=False)
    assert [(row["x[0]"], row["f"]) for row in table] == [(1, near(80)), (2, near(160))]


def test_the_command_takes_integers(tmp_path):
    (m := machines()).write(str(tmp_path / "m.nl"))
    assert main([str(tmp_path / "m"), "wantsol=8"]) == 0
    results = pyo.SolverFactory("golikov").solve(str(tmp_path / "m.nl"))
    assert sorted(v["Value"] for v in results.solution(0).variable.values()) == near([2, 10])
    pyo.SolverFactory("asl:golikov").solve(m)
    assert values(m) == near([2, 10])


def test_a_convex_model_without_integers_has_a_bound():
    results = solve(make([0.0], lambda x: -pyo.exp(x) + 2 * x, sense=pyo.maximize))
    best = 2 * math.log(2) - 2
    assert best <= results.problem.upper_bound == near(
        best
    ) and results.problem.lower_bound == near(best)


def test_an_integer_that_is_only_in_a_complementarity():
    m = whole([0, 0], lambda x, n: (x - 1.4) ** 2, bounds=[(None, None), (0, 3)], integers=[1])
    m.tied = Complementarity(expr=complements(m.x[0] - m.x[1] >= 0, m.x[0] + 1 >= 0))
    solve(m)
    assert values(m) == near([1, 1])


@pytest.mark.parametrize("mean", [lambda x, y: pyo.sqrt(x * y), lambda x, y: x**0.5 * y**0.5])
def test_a_mean_at_zero_gives_no_false_tangent(mean):
    """The user's values are x = y = 0, where the slopes come out as 0. Switching on gains 2 - 1."""
    m = whole(
        [0] * 3, lambda n, x, y: n - mean(x, y), bounds=[(0, 1), (0, 9), (0, 9)], integers=[0]
    )
    m.c.add(m.x[1] + m.x[2] <= 4 * m.x[0])
    assert solve(m).problem.lower_bound <= -1 + 1e-8 and m.f() == near(-1)


def test_the_best_integers_are_tried_from_several_points():
    """From x = 0.1 the slope leads to 0. The least x cos x is at the root of cot x = x near 3.4256."""
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 7), initialize=0.1), pyo.Var(within=pyo.Binary, initialize=0)
    m.cost = pyo.Objective(expr=m.x * pyo.cos(m.x) + m.n)
    solve(m)
    assert m.x.value == pytest.approx(3.425618)
