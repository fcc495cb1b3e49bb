"""What the search proves of nonconvex models, and what it says if it cannot."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo.mpec import Complementarity, complements
from trees import expression, problem_of

from pyomo_golikov import EvaluationError, sweep
from pyomo_golikov.plugin.ampl.command import main
from pyomo_golikov.solver.branch import frontier

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The plugin silences them.
LOWER_VALLEY = -3.513905  # This is x⁴ - 3x² + x at the root -1.30084 of its slope.


def two_valleys(bounds=(-3, 3)):
    return make([2], lambda x: x**4 - 3 * x**2 + x, bounds=[bounds])


def whole(m, *places):
    for k in places:
        m.x[k].domain = pyo.Integers
    return m


def is_proved(results):
    return "This is proved" in results.solver.message


def random_model(seed):
    """Return a model of random terms in two Vars of any units, and a fine grid over its bounds."""
    random = np.random.default_rng(seed)
    units, factor = 10.0 ** random.choice([0, 0, -6, 6], 2), 10.0 ** random.choice([0, 0, -6, 6])
    low = random.integers(-3, 2, 2)
    high, integers = low + random.integers(1, 5, 2), np.flatnonzero(random.random(2) < 0.3)
    units[integers] = 1.0
    ends = np.array([low * units, high * units]).T.tolist()
    m = whole(make([None, None], bounds=list(map(tuple, ends))), *integers.tolist())
    leaves = [m.x[k] / float(units[k]) for k in (0, 1)]
    leaves += [leaves[0] - leaves[1] + 0.3, 2 * leaves[1] + 0.7]
    terms = [
        expression(own, leaves, random.integers(1, 4)) for own in random.integers(10**9, size=3)
    ]
    axes = [
        np.arange(a, b + 1.0) if k in integers else a + (b - a) * (np.arange(40) + 0.5**0.5) / 40
        for k, (a, b) in enumerate(ends)
    ]
    grid = np.array(np.meshgrid(*axes)).reshape(2, -1).T
    # This well is so narrow that only the point of the grid at its centre shows it.
    centre = (grid[random.integers(len(grid))] / units).tolist()
    well = pyo.exp(-1e6 * sum((leaves[k] - centre[k]) ** 2 for k in (0, 1)))
    depth = float(random.choice([0, 5]))
    m.f = pyo.Objective(expr=float(factor) * (terms[0] + terms[1] + leaves[0] - depth * well))
    m.c.add(terms[2] + leaves[1] <= float(random.uniform(-1, 4)))
    return m, grid, factor


def best_on(m, grid):
    """Return the least objective among the points at which Pyomo finds the constraint met."""
    (other := m.clone()).x.set_values({0: 0, 1: 1}, skip_validation=True)
    # The values tell which Var a column is.
    order = (problem := problem_of(other)).start.astype(int)
    table = np.array([problem.functions.at(x[order]).values for x in grid])
    (places,) = (np.isfinite(table).all(axis=1) & (table[:, 1] < m.c[0].ub - 1e-9)).nonzero()
    for x in grid[places[table[places, 0].argsort()]]:
        other.x.set_values(dict(enumerate(x.tolist())), skip_validation=True)
        try:
            if other.c[0].body() <= m.c[0].ub and abs(value := float(other.f())) < 1e12:
                return value
        except (ArithmeticError, ValueError, TypeError):
            pass
    return math.inf


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**9))
def test_no_bound_cuts_off_a_point_of_a_fine_grid(seed):
    m, grid, factor = random_model(seed)
    best = best_on(m, grid)
    try:
        results = run(m, prove=True, max_nodes=150, max_iter=100)
    except EvaluationError:  # No start was defined, which claims nothing.
        return
    slack = 1e-6 * (abs(best) + factor)
    assert not (results.golikov.explanation.proved and best < math.inf)
    assert not results.problem.lower_bound > best + slack
    if is_proved(results) and best < math.inf:
        assert results.problem.upper_bound <= best + 1e-4 * abs(best) + slack


def test_the_lower_valley_is_only_found_on_request():
    results = solve(m := two_valleys())
    assert m.x[0].value > 0 and "prove=True" in results.solver.message and not results.golikov.nodes
    results = solve(m, prove=True)
    assert m.f() == near(LOWER_VALLEY) and is_proved(results)
    assert LOWER_VALLEY * (1 + 1.01e-4) <= results.problem.lower_bound <= LOWER_VALLEY


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_a_narrow_well_is_found_in_any_units(unit):
    def depth(x):
        return (x / unit - 1) ** 2 - 40 * pyo.exp(-1e8 * (x / unit - 6.3) ** 2)

    m = make([0], depth, bounds=[(0, 10 * unit)])
    assert is_proved(solve(m, prove=True)) and m.f() == near(5.3**2 - 40)


def test_a_negative_base_keeps_its_whole_powers():
    m = whole(make([1, 1], lambda x, n: x**n, bounds=[(-2, 3), (1, 4)]), 1)
    assert solve(m, prove=True).problem.lower_bound <= -8 + 1e-6 and m.f() == near(-8)


def test_entropy_is_bounded_down_to_zero():
    """The least x log x + 2x(1 - x) is at the root 0.064421 of log x + 3 - 4x."""
    m = make([0.9], lambda x: x * pyo.log(x) + 2 * x * (1 - x), bounds=[(0, 1)])
    assert is_proved(solve(m, prove=True)) and m.x[0].value == near(0.064421, 1e-3)


def test_a_pole_on_a_bound_is_no_obstacle():
    """The least 1/(1 - x) - 9x² is at the root 0.72275 of 18x(1 - x)² = 1."""
    m = make([0], lambda x: 1 / (1 - x) - 9 * x**2, bounds=[(0, 1)])
    assert is_proved(solve(m, prove=True)) and m.x[0].value == near(0.72275, 1e-3)


def test_an_optimum_at_a_jump_is_proved_without_duals():
    """The cost falls towards x = 2, where the next step is added."""
    m = make([0.3], lambda x: pyo.ceil(x) + (x - 2.6) ** 2, bounds=[(0, 4)])
    assert is_proved(solve(m, prove=True)) and 2.36 - 1e-9 <= m.f() <= 2.36 * (1 + 1e-4)


def test_a_local_conflict_gets_a_point_or_a_proof():
    def dip(depth):
        def rows(x, y):
            return [
                x**2 + y**2 + x * y - depth * pyo.exp(-1e4 * ((x - 2) ** 2 + (y + 1) ** 2)) <= -1
            ]

        return make([0.1, 0.1], lambda x, y: x, rows, [(-5, 5)] * 2)

    assert run(dip(5)).solver.termination_condition == "infeasible"
    solve(m := dip(5), prove=True)
    assert values(m) == near([2, -1], 1e-2)
    assert not run(dip(3.5)).golikov.explanation.proved
    results = run(dip(3.5), prove=True)
    assert (
        results.solver.termination_condition == "infeasible" and results.golikov.explanation.proved
    )


def with_a_function():
    m = two_valleys()
    m.drag = pyo.ExternalFunction(lambda x: x)
    m.f.expr += m.drag(m.x[0])
    return m


def with_a_complementarity():
    m = make([1, 0], lambda x, y: (x - 1) ** 2 + (y - 1) ** 2, bounds=[(0, 2)] * 2)
    m.apart = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
    return m


@pytest.mark.parametrize(
    "build, words",
    [
        (with_a_function, "external function drag"),
        (with_a_complementarity, "complementarity apart"),
        (lambda: two_valleys((-3, None)), "both bounds on x[0]"),
        (
            lambda: make([2], lambda x: (x - 2) ** 2 + pyo.sin(x) / x, bounds=[(-1, 4)]),
            "near x[0] =",
        ),
    ],
)
def test_what_stands_in_the_way_is_named(build, words, monkeypatch):
    monkeypatch.setattr("pyomo_golikov.solver.branch.turns.PATIENCE", 300)
    message = solve(build(), prove=True).solver.message
    assert "not proved" in message and words in message


def test_a_full_queue_stops_growing_and_loses_nothing(monkeypatch):
    def build():
        return make(
            [0, 0],
            lambda x, y: pyo.sin(9 * x * y) + pyo.cos(7 * x + 5 * y) + (x + y * y) / 7,
            bounds=[(-4, 4)] * 2,
        )

    longest, replace = [], frontier.Frontier.replace

    def watched(self, *args, **keywords):
        replace(self, *args, **keywords)
        longest.append(len(self._heap))

    monkeypatch.setattr(frontier.Frontier, "replace", watched)
    best = solve(build(), prove=True).problem.upper_bound
    assert max(longest) > 4
    monkeypatch.setattr(frontier, "MOST_BYTES", 2 * frontier.NODE_BYTES)
    longest.clear()
    results = solve(build(), prove=True)
    assert (
        max(longest) <= 2 and is_proved(results) and results.problem.upper_bound == near(best, 2e-4)
    )


def test_every_interface_takes_the_option(tmp_path):
    m = two_valleys()
    m.shift = pyo.Param(initialize=0, mutable=True)
    m.f.expr += m.shift
    (row,) = sweep(m, {"shift": [1]}, ["f"], options={"prove": True}, progress=False)
    assert row["f"] == near(LOWER_VALLEY + 1)
    m.write(str(tmp_path / "m.nl"))
    assert main([str(tmp_path / "m.nl"), "-AMPL", "prove=yes"]) == 0
    lines = (tmp_path / "m.sol").read_text().splitlines()
    assert float(lines[lines.index("bestbound") + 1].split()[1]) == near(LOWER_VALLEY, 4e-4)
    m.bestbound = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("asl:golikov").solve(m, options={"prove": "yes"})
    assert m.bestbound[m.f] == near(LOWER_VALLEY, 4e-4)
    factory = pytest.importorskip("pyomo.contrib.solver.common.factory").SolverFactory
    results = factory("golikov").solve(two_valleys(), solver_options={"prove": True})
    assert results.objective_bound == near(LOWER_VALLEY, 4e-4)


def test_four_units_with_economies_of_scale_take_a_few_nodes():
    """Of the 16 choices, the best fills the second unit and gives the rest to the fourth."""
    price, rate = [10, 14, 7, 20], [2, 0.8, 3.2, 0.1]
    m = make(
        [None] * 8,
        lambda *x: sum(5 * x[4 + k] + price[k] * x[k] ** 0.6 + rate[k] * x[k] for k in range(4)),
        lambda *x: [sum(x[:4]) >= 130, *(x[k] <= 100 * x[4 + k] for k in range(4))],
        [(0, 100)] * 4 + [(0, 1)] * 4,
    )
    results = solve(whole(m, 4, 5, 6, 7))
    assert (
        m.f() == near(448.8464, 1e-4) and is_proved(results) and results.golikov.newton_steps <= 500
    )


def test_runs_times_size_meets_an_order_exactly():
    """The order is 401 * 617, and both are prime."""
    m = make(
        [None] * 2,
        lambda n, s: 50 * n + s,
        lambda n, s: [n * s == 401 * 617],
        [(1, None), (150, 900)],
    )
    assert is_proved(solve(whole(m, 0, 1))) and values(m) == [401, 617]


def test_searches_over_integers_without_bounds_end():
    def rising(*d):
        return [sum(1 / one for one in d) == 1, *(d[k] + 1 <= d[k + 1] for k in range(4))]

    solve(m := whole(make([None] * 5, None, rising, [(1, None)] * 5), *range(5)))
    assert sum(1 / d for d in values(m)) == near(1, 1e-7)
    m = make([None] * 2, lambda n, x: n, lambda n, x: [x * n / (1 + n) >= 1.2], [(1, None), (0, 1)])
    assert run(whole(m, 0)).golikov.explanation.proved
    m = make([None] * 2, lambda a, b: a, lambda a, b: [a * a - 2 * b * b == 0], [(1, None)] * 2)
    assert not run(whole(m, 0, 1), tol=1e-14, acceptable_tol=1e-14).golikov.solutions


def test_the_rounding_of_huge_terms_stays_inside_a_limit():
    for need in np.linspace(1.4e13, 1.5e13, 12).tolist():
        m = make([0, 0], lambda n, x: n + (x / 1e8) ** 2, bounds=[(0, None)] * 2)
        m.c.add(263163422.2672115 * m.x[0] + m.x[1] >= need)
        solve(whole(m, 0))
        assert m.c[0].lslack() >= 0
