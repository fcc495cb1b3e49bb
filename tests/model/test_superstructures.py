"""Disjunctions, logic and tables as engineers write them, with no big M."""

import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo import dae
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import minimize_scalar

from pyomo_golikov import sensitivity
from pyomo_golikov.solver.branch.rows import conditional

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The plugin silences them.
LAWS = [
    lambda u, f: u,
    lambda u, f: u * u / 3,
    lambda u, f: f.log(u),
    lambda u, f: f.log(1 + u / 30),
    lambda u, f: -f.sqrt(u - 1),
    lambda u, f: 1 / (u - 2),
    lambda u, f: u * f.log(u),
    lambda u, f: f.sin(2 * u),
    lambda u, f: u**0.6,
]


def random_superstructure(seed):
    """Return a model of three units with three ways each, and its least cost on a grid.

    A way confines the unit's flow, and gives its cost through a Var of its own. The flows meet a demand.
    """
    random, m, grid = np.random.default_rng(seed), pyo.ConcreteModel(), np.arange(0, 4.01, 0.125)
    unit = float(10.0 ** random.choice([0, 0, -4, 5]))
    m.flow = pyo.Var(range(3), bounds=(0, 4 * unit if random.integers(2) else None))
    m.price, m.way, tables = (
        pyo.Var(range(3)),
        Disjunct(range(3), range(3)),
        np.full((3, len(grid)), np.inf),
    )
    for (k, _), way in m.way.items():
        law, (fixed, rate) = LAWS[random.integers(len(LAWS))], random.uniform(-2, 3, 2).tolist()
        low, high = sorted(random.choice(grid[::4], 2).tolist()) if random.integers(3) else (0, 0)
        way.own, way.rows = pyo.Var(), pyo.ConstraintList()
        way.rows.add((low * unit, m.flow[k], high * unit))
        way.rows.add(way.own == law(m.flow[k] / unit, pyo))
        way.rows.add(m.price[k] >= fixed + rate * way.own)
        costs = np.where((low <= grid) & (grid <= high), fixed + rate * law(grid, np), np.inf)
        tables[k] = np.minimum(tables[k], np.where(np.isfinite(costs), costs, np.inf))
    m.one = Disjunction(range(3), rule=lambda m, k: list(m.way[k, :]))
    m.demand = pyo.Constraint(expr=sum(m.flow.values()) >= (demand := random.integers(7)) * unit)
    m.f = pyo.Objective(expr=sum(m.price.values()))
    is_enough = sum(np.meshgrid(grid, grid, grid)) >= demand
    return m, sum(np.meshgrid(*tables))[is_enough].min()


@pytest.mark.parametrize("probes", [100, 4])
@settings(max_examples=settings().max_examples // 6)
@given(seed=st.integers(0, 10**6))
def test_no_bound_cuts_off_a_point_of_a_superstructure(seed, probes):
    m, least = random_superstructure(seed)
    with (
        pytest.MonkeyPatch.context() as patch
    ):  # With few probes, the units are probed side by side.
        patch.setattr(conditional.ConditionalRows, "_most_probes", probes)
        results = run(m, max_nodes=60)
    assert not results.problem.lower_bound > least + 1e-6
    if "This is proved" in results.solver.message and least < math.inf:
        assert m.f() <= least + 1e-4 * abs(least) + 1e-6


def test_a_train_of_idaes_tanks():
    """Equal tanks in series are found from their balances, c - c' = k τ c'², for each count of them."""
    pytest.importorskip("idaes")
    m = runpy.run_path(str(Path(__file__).parents[2] / "examples/reactor_train.py"))["build"](4)
    solve(m)
    tanks = [built.tank for built in m.fs.built.values() if built.indicator_var.value]
    rate = (
        3.132e6 * math.exp(-43000 / (8.314462618 * 304.2)) / 1e-3
    )  # The heat of reaction adds 1.1 K.

    def cost(*between):
        steps = itertools.pairwise([100, *between, 2])
        return sum(2 + 200 * ((a - b) / (rate * b * b)) ** 0.7 for a, b in steps)

    def best_with(first):
        return minimize_scalar(lambda c: cost(first, c), bounds=(2, first)).fun

    least = minimize_scalar(best_with, bounds=(2, 100)).fun
    assert len(tanks) == 3 and m.cost() == pytest.approx(least, 5e-3)
    assert (
        m.fs.built[3].tank.volume[0].value == 2e-3
    )  # The tank that is not built keeps its values.


def test_a_discretised_tube_in_a_disjunct():
    m = make([None, None], lambda outlet, price: price, bounds=[(0, 0.5), (0, 5)])
    m.tube, m.bypass = tube, bypass = Disjunct(), Disjunct()
    tube.z = dae.ContinuousSet(bounds=(0, 1))
    tube.x = pyo.Var(tube.z)
    tube.slope = dae.DerivativeVar(tube.x)
    tube.decay = pyo.Constraint(tube.z, rule=lambda b, z: b.slope[z] == -2 * b.x[z])
    tube.x[0].fix(1)
    tube.end, tube.costs = (
        pyo.Constraint(expr=m.x[0] == tube.x[1]),
        pyo.Constraint(expr=m.x[1] == 1),
    )
    pyo.TransformationFactory("dae.collocation").apply_to(tube, wrt=tube.z, nfe=4, ncp=3)
    bypass.end = pyo.Constraint(expr=m.x[0] == 1)
    m.choice = Disjunction(expr=[tube, bypass])
    solve(m)
    assert values(m) == near([math.exp(-2), 1], 1e-4)


def plant():
    """Building earns 6 log(v) - 4 - rate v, which is greatest at v = 6/rate."""
    m = make([None] * 3, lambda v, output, cost: cost - 2 * output, bounds=[(0, None)] * 3)
    m.rate, (v, output, cost) = pyo.Param(initialize=1, mutable=True), m.x.values()
    built = [v >= 1, output <= 3 * pyo.log(v), cost == 4 + m.rate * v]
    m.build = Disjunction(expr=[built, [v == 0, output == 0, cost == 0]])
    return m


def test_a_re_solve_reuses_the_model_and_starts_from_the_last_choice(capsys):
    m, solver = plant(), pyo.SolverFactory("golikov")
    solver.solve(m)
    assert m.f() == near(10 - 6 * math.log(6))
    assert sensitivity(m, [m.rate]).derivative(m.x[0], m.rate) == near(-6, 1e-4)
    m.rate = 0.9
    solver.solve(m)
    m.rate = 0.5
    assert solver.solve(m, tee=True).golikov.reused and m.x[0].value == near(12, 1e-4)
    assert "your values" in capsys.readouterr().out
    m.rate = 2
    assert solver.solve(m).golikov.reused and values(m) == near([0, 0, 0])
    m.build.disjuncts[1].indicator_var.fix(False)
    assert solver.solve(m) and m.x[0].value == near(3, 1e-4)


def test_a_re_solve_sees_a_changed_count():
    m = make(
        [None] * 3, lambda *x: sum((k + 1) * one for k, one in enumerate(x)), bounds=[(0, 9)] * 3
    )
    m.on, m.count = pyo.BooleanVar(range(3)), pyo.Param(initialize=1, mutable=True)
    m.runs = pyo.LogicalConstraint(range(3), rule=lambda m, k: m.on[k].implies(m.x[k] >= 2))
    m.enough = pyo.LogicalConstraint(expr=pyo.atleast(m.count, m.on))
    solver = pyo.SolverFactory("golikov")
    for m.count, cost in (1, 2), (3, 12), (2, 6):
        solver.solve(m)
        assert m.f() == near(cost)


@pytest.mark.parametrize(
    "rule, x",
    [
        (lambda x, on: on.equivalent_to(x >= 3.5) & on, 3.5),
        (lambda x, on: (x >= 2).implies(on) & ~on, 2),
        (lambda x, on: pyo.lor(x <= 0, x >= 4), 4),
        (lambda x, on: pyo.lnot(pyo.inequality(2.5, x, 4)), 2.5),
        (lambda x, on: pyo.lor(x == 1, x == 7) & on, 1),
        (lambda x, on: pyo.xor(x >= 1, x * x >= 4), 2),
    ],
)
def test_logic_may_hold_inequalities(rule, x):
    m = make([None], lambda x: (x - 3) ** 2, bounds=[(0, None)])
    m.on = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=rule(m.x[0], m.on))
    solve(m)
    assert values(m) == near([x], 1e-4)


def test_an_inequality_that_must_be_false_is_false_at_the_answer():
    m = make([None], lambda x: -x, bounds=[(0, 9)])
    m.rule = pyo.LogicalConstraint(expr=pyo.lnot(m.x[0] >= 4))
    assert solve(m) and 3.999 < m.x[0].value < 4


def test_a_table_bounds_its_own_argument():
    """The least is 35/9, at x = 10/3 on the first piece, whose slope is 1/3."""
    m = make([None], bounds=[(0, None)])
    m.table = PiecewiseLinearFunction(points=[0, 9, 25, 64], function=math.sqrt)
    m.f = pyo.Objective(expr=m.table(m.x[0]) + 0.01 * (m.x[0] - 20) ** 2)
    assert solve(m).problem.upper_bound == near(35 / 9)


def test_many_units_without_bounds_are_closed_by_few_solves():
    """Each unit earns the most at a flow of its price, and runs if that beats its fixed cost of 8."""
    prices, m = np.linspace(1.03, 6.03, 150).tolist(), pyo.ConcreteModel()
    m.flow, m.cost = (pyo.Var(range(150), bounds=(0, None)) for _ in "ab")

    def ways(m, k):
        runs = [m.flow[k] <= 9, m.cost[k] >= 8 + m.flow[k] ** 2 / 2]
        return [runs, [m.flow[k] == 0, m.cost[k] == 0]]

    m.unit = Disjunction(range(150), rule=ways)
    m.f = pyo.Objective(expr=sum(m.cost[k] - prices[k] * m.flow[k] for k in m.flow))
    results = solve(m, max_nodes=50)
    assert m.f() == pytest.approx(sum(min(0, 8 - price**2 / 2) for price in prices), rel=1e-4)
    assert "This is proved" in results.solver.message


@pytest.mark.parametrize("units", [1, 100])
def test_three_disjuncts_bound_a_var_together(units):
    """A concave cost is least at an end of a range, and here it is 3 - 0.9*8 + 8**0.5 at a flow of 8."""
    m = pyo.ConcreteModel()
    m.flow, m.price = (pyo.Var(range(units), bounds=(0, None)) for _ in "ab")

    def ways(m, k):
        return [
            [m.flow[k] <= most, m.price[k] >= price] for most, price in [(0, 0), (2, 1), (8, 3)]
        ]

    m.unit = Disjunction(range(units), rule=ways)
    m.f = pyo.Objective(expr=sum(m.price[k] - 0.9 * m.flow[k] + m.flow[k] ** 0.5 for k in m.flow))
    results = run(m, max_nodes=3)
    assert -10 * units < results.problem.lower_bound <= units * (3 - 7.2 + 8**0.5) + 1e-6


def test_a_linear_model_takes_no_newton_step():
    """Two lots of 7 fall short of 16, and the rest costs 3 for each unit, which is the dual."""
    m = make(
        [None] * 2, lambda n, x: 10 * n + 3 * x, lambda n, x: [7 * n + x >= 16], [(0, None)] * 2
    )
    m.x[0].domain = pyo.Integers
    assert (
        not solve(m).golikov.newton_steps
        and values(m) == near([2, 2])
        and m.dual[m.c[0]] == near(3)
    )


def test_the_path_of_a_search_does_not_depend_on_the_clock():
    def path():
        m, _ = random_superstructure(3)
        details = run(m, max_nodes=40, time_limit=next(limits)).golikov
        return details.nodes, details.newton_steps, [found.objective for found in details.solutions]

    limits = iter([100, 1e6])
    assert path() == path()
