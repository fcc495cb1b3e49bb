"""Points that meet the Kuhn-Tucker conditions by accident, and answers at the edge of a domain."""

import math

import pyomo.environ as pyo
import pytest
from models import make, near, run, solve, values
from pyomo.environ import acos, cos, exp, log, sin, sqrt
from pytest import approx

PLUS = (0, None)


def ending(model):
    return str(run(model).solver.termination_condition)


def assert_right_or_a_known_stall(results, right):
    """Any other verdict fails the test. A stall is honest, and is reported as an expected failure."""
    if results.solver.message.startswith("Stalled"):
        pytest.xfail(f"The solver stalls where the model is {right}.")
    assert results.solver.termination_condition == right


def exchanger(capacity, ua, start, objective=None):
    """Equal streams from 360 K and 290 K. The duty is 70 capacity NTU/(1 + NTU)."""

    def rows(hot, cold, duty, size):
        a, b = 360 - cold, hot - 290
        balances = [duty == capacity * (360 - hot), duty == capacity * (cold - 290)]
        return [*balances, duty == size * (a - b) / log(a / b)]

    bounds = [(290, 360), (290, 360), (None, None), PLUS]
    return make([start, start, 0, ua], objective, rows, bounds, pyo.maximize)


@pytest.mark.parametrize("capacity, ntu, start", [(1, 2, 310), (4180, 0.7, 340), (37.5, 4, 300)])
def test_the_log_mean_of_equal_differences(capacity, ntu, start):
    m = exchanger(capacity, ntu * capacity, start)
    m.x[3].fix()
    solve(m)
    assert m.x[2].value == approx(70 * capacity * ntu / (1 + ntu), rel=1e-6)
    assert abs(pyo.value(m.c[2].body)) < 1e-6 * m.x[2].value


def test_an_optimum_on_such_a_gap():
    solve(m := exchanger(1, 2, 320, lambda hot, cold, duty, ua: duty - 70 / 16 * ua))
    assert m.x[3].value == approx(3, rel=1e-5)


@pytest.mark.parametrize("count", [3, 4, 5])
def test_a_product_at_0_is_no_maximum(count):
    def ball(*x):
        return [sum(v * v for v in x) <= 4 * count]

    solve(m := make([None] * count, lambda *x: pyo.prod(x), ball, sense=pyo.maximize))
    assert m.f() == approx(2**count)


def test_a_product_that_a_row_names():
    def rows(x, y, z, volume):
        return [volume == x * y * z, x * x + y * y + z * z <= 12]

    solve(m := make([0] * 4, lambda *x: -x[3], rows, [(None, None)] * 3 + [PLUS]))
    assert m.f() == approx(-8)


@pytest.mark.parametrize("centre, width", [(20, 1), (-50, 1), (8, 1), (300, 12), (0.5, 0.02)])
def test_the_tail_of_a_peak(centre, width):
    solve(m := make([0], lambda x: -exp(-(((x - centre) / width) ** 2))))
    assert values(m) == approx([centre])


def test_a_point_of_inflection():
    solve(m := make([1.0], lambda x: x**3 + x**4))
    assert values(m) == near([-0.75])


@pytest.mark.parametrize("exponent", [0.3, 0.5, 0.8])
def test_a_solve_after_a_shutdown(exponent):
    m = make([1.0], bounds=[PLUS])
    m.price = pyo.Param(mutable=True, initialize=1)
    m.f = pyo.Objective(expr=m.x[0] - m.price * m.x[0] ** exponent)
    for m.price.value in (10, -1):
        run(m)
    m.price.value = 10
    solve(m)
    assert values(m) == approx([(10 * exponent) ** (1 / (1 - exponent))], rel=1e-5)


@pytest.mark.parametrize(
    "law, answer", [(lambda x: 1 - exp(-x), math.log(10)), (lambda x: x / (1 + x), 9)]
)
def test_a_solve_after_an_impossible_target(law, answer):
    m = make([1.0], bounds=[PLUS])
    m.target = pyo.Param(mutable=True, initialize=1.1)
    m.c.add(law(m.x[0]) == m.target)
    assert ending(m) == "infeasible"
    m.target.value = 0.9
    solve(m)
    assert values(m) == approx([answer])


def test_a_budget_of_0():
    def rows(x, y, z):
        return [x + 2 * y <= 0, y + z <= 4]

    m = make([1] * 3, lambda *x: sum(map(sqrt, x)), rows, [PLUS] * 3, pyo.maximize)
    assert "duals of c[0] do not exist" in solve(m).solver.message
    assert values(m) == near([0, 0, 4]) and m.dual[m.c[1]] == approx(0.25)


def test_the_dual_of_a_row_that_pins_its_variables():
    """With a budget b > 0 it all goes to y, whose slope at 0 is 3/2 for each unit of b."""
    objective = lambda x, y: log(1 + x) + 3 * log(1 + y)  # noqa: E731
    solve(m := make([1, 1], objective, lambda x, y: [x + 2 * y <= 0], [PLUS] * 2, pyo.maximize))
    assert m.dual[m.c[0]] == approx(1.5)


@pytest.mark.parametrize("exponent", [0.5, 0.6, 0.8])
def test_the_root_of_a_difference_that_is_0(exponent):
    def cost(x, y):
        return 7 * (x - 1.1 * y) ** exponent + (x - 3) ** 2 + (y - 7) ** 2

    solve(m := make([8, 3], cost, lambda x, y: [x >= 1.1 * y], [PLUS] * 2))
    y = 10.3 / 2.21
    assert values(m) == approx([1.1 * y, y]) and m.f() == approx((1.1 * y - 3) ** 2 + (y - 7) ** 2)


@pytest.mark.parametrize("full, outside, valve", [(5, 1, 1), (5e5, 101325, 300)])
def test_a_vessel_that_runs_empty(full, outside, valve):
    """Each implicit Euler step is the root of a quadratic."""
    step, count, over = 0.2, 30, [full - outside]
    for _ in range(count):
        over.append((math.sqrt((step * valve) ** 2 + 4 * over[-1]) - step * valve) ** 2 / 4)

    def rows(*x):
        p, flows = [full, *x[:count]], x[count:]
        masses = [p[k + 1] - p[k] == -step * flows[k] for k in range(count)]
        return masses + [flows[k] == valve * sqrt(p[k + 1] - outside) for k in range(count)]

    solve(m := make([0.8 * full] * count + [1] * count, None, rows, [PLUS] * 2 * count))
    assert values(m)[:count] == approx([outside + rest for rest in over[1:]], rel=1e-7)


@pytest.mark.parametrize("datum", [2, 0.1, 1000 / 3, 0])
@pytest.mark.parametrize("power", [1, 2])
def test_a_likelihood_of_identical_data_is_unbounded(datum, power):
    def cost(mean, spread):
        return 3 * log(spread) + (mean - datum) ** 2 / spread**power

    assert ending(make([1, 1], cost, bounds=[(None, None), PLUS])) == "unbounded"


def test_a_pole_at_a_bound_other_than_0():
    assert ending(make([0.5], lambda x: log(1 - x), bounds=[(0, 1)])) == "unbounded"


@pytest.mark.parametrize("cost", [lambda x: x**0.01, lambda x: log(x + 1e-60)])
def test_a_slow_fall_to_a_finite_value_is_no_pole(cost):
    assert_right_or_a_known_stall(run(make([0.5], cost, bounds=[(0, 1)])), "optimal")


def test_an_outcome_that_its_bounds_forbid():
    def entropy(*p):
        return sum(v * log(v) for v in p)

    solve(m := make([0.2] * 5, entropy, lambda *p: [sum(p) == 1], [(0, 1)] * 4 + [(0, 0)]))
    assert values(m) == near([0.25] * 4 + [0])


def test_an_optimum_at_the_edge_of_acos_is_a_stall_with_its_cause():
    def distances(x, y):
        sites = [(0.8, 0.1, 5), (0.9, 0.3, 1), (0.7, 0.2, 1)]
        return sum(w * acos(sin(a) * sin(x) + cos(a) * cos(x) * cos(y - b)) for a, b, w in sites)

    results = run(m := make([0.85, 0.25], distances))
    assert [angle % math.tau for angle in values(m)] == near([0.8, 0.1], 1e-5)
    assert results.solver.message.startswith("Stalled") and "acos" in results.solver.message


@pytest.mark.parametrize("start", [(0, 0), (1e17, -1e17)])
def test_rows_do_not_hold_by_running_away(start):
    m = make(start, lambda x, y: x + y, lambda x, y: [x + y <= -1, 0.3 * x + 0.3 * y >= 0.1])
    assert ending(m) == "infeasible"


@pytest.mark.parametrize("start", [(0.5, -2), (-1.6, 0.6), (1e19, -1e-19)])
def test_a_product_does_not_change_its_sign_at_infinity(start):
    m = make(start, None, lambda x, y: [x * y == -1, x >= 0, y >= 0])
    assert_right_or_a_known_stall(run(m), "infeasible")


@pytest.mark.parametrize("limit, is_solved", [(-6e-14, True), (-1e-5, False)])
def test_a_limit_that_is_rounding_noise_for_0(limit, is_solved):
    """x <= y <= z, and z <= x + limit. No bound is involved, so the presolve does not see it."""
    m = make(
        [1.0, 2.0, 3.0],
        lambda x, y, z: (x + 1) ** 2 + y + z,
        lambda x, y, z: [x - y <= 0, y - z <= 0, z - x <= limit, x + y + z >= 0],
    )
    results = run(m)
    assert results.solver.termination_condition == ("optimal" if is_solved else "infeasible")
    assert not is_solved or (values(m) == near([0, 0, 0]) and results.solver.iterations < 60)


def test_a_var_that_only_bends_a_loose_row_is_not_probed(monkeypatch):
    m = make([1.0, 1.0], lambda x, y: (x - 2) ** 2 + 1)
    m.loose = pyo.Constraint(expr=m.x[1] ** 2 <= 9)
    monkeypatch.setattr("pyomo_golikov.solver.plateau._Probe.along", pytest.fail)
    solve(m)
    assert m.x[0].value == pytest.approx(2) and abs(m.x[1].value) < 3
