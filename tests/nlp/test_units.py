"""Right answers whatever the units. The expected values are derived by hand or planted."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo.environ import exp, log
from pytest import approx

from pyomo_golikov import diagnose

PLUS = (0, None)
TIMES = np.linspace(60, 3600, 20) * 2.5e6
KELVIN = np.linspace(300, 400, 12)
TINY_AND_HUGE = {
    "a trace that is magnified": (
        [0.1, 1], None, lambda x, y: [x == 1e-9, y == 1e9 * x], [(0, 1), PLUS], [1e-9, 1]),
    "water, from its answer": (
        [1e-7] * 2, None, lambda h, oh: [h * oh == 1e-14, h == oh], [PLUS] * 2, [1e-7] * 2),
    "water, from 1": (
        [1, 1], None, lambda h, oh: [h * oh == 1e-14, h == oh], [PLUS] * 2, [1e-7] * 2),
    "a square nanometre": ([1], None, lambda x: [x * x == 1e-18], [PLUS], [1e-9]),
    "a diffusivity": (
        [1e-9], lambda d: sum((exp(-t * d) - math.exp(-t * 4e-10)) ** 2 for t in TIMES),
        lambda d: [], [PLUS], [4e-10]),
    "a tiny constant, from 1": ([1], lambda k: (k - 1e-9) ** 2, lambda k: [], [PLUS], [1e-9]),
    "a raw likelihood": ([0.5], lambda p: -(p**60) * (1 - p) ** 140, lambda p: [], [(0, 1)], [0.3]),
    "Arrhenius": (
        [1e12, 9e4],
        lambda a, e: sum(
            (a * exp(-e / 8.314 / t) - 3e11 * math.exp(-8.2e4 / 8.314 / t)) ** 2 for t in KELVIN),
        lambda a, e: [], None, [3e11, 8.2e4]),
    "a trace species that the objective cannot feel": (
        [0.5, 0.5], lambda x, y: x * log(x) + 25 * x + (y - 2) ** 2, lambda x, y: [],
        [PLUS] * 2, [math.exp(-26), 2]),
    "a start on a cliff": (
        [200, 1], lambda x, y: exp(x) - math.e * x + (y - 3) ** 2, lambda x, y: [], None, [1, 3]),
}  # fmt: skip


@pytest.mark.parametrize("name", TINY_AND_HUGE)
def test_values_are_right_in_their_own_size(name):
    *model, answer = TINY_AND_HUGE[name]
    results = solve(m := make(*model))
    assert values(m) == approx(answer, rel=1e-6, abs=0)
    assert results.golikov.value_error < 1e-4 and results.golikov.objective_error < 1e-8


def test_the_dual_of_a_trace():
    rows = lambda x, y: [x + y == 1, y == 1e-10]  # noqa: E731
    solve(m := make([0.5] * 2, lambda x, y: x * log(x) + y * log(y), rows, [(1e-15, 1)] * 2))
    assert m.dual[m.c[1]] == approx(math.log(1e-10), rel=1e-7)


def test_many_small_products_do_not_add_up_to_a_gap():
    variance = np.geomspace(2e-5, 2e-3, 500)
    risk = lambda *w: sum(v * x * x for v, x in zip(variance, w, strict=True))  # noqa: E731
    solve(m := make([1 / 500] * 500, risk, lambda *w: [sum(w) == 1], [PLUS] * 500))
    assert m.f() * (1 / variance).sum() == near(1, 1e-8)


def planted(seed, decades):
    """A convex model with a known solution and duals, in which every unit is random."""
    random, chance = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    n, rows = random.integers(3, 8), random.integers(1, 6)
    best, slopes = random.uniform(0.5, 2, n), random.normal(size=(rows, n))
    active = (np.arange(rows) < n - 2) & (random.random(rows) < 0.7)
    equal = active & (random.random(rows) < 0.5)
    p, slack = active * random.uniform(0.5, 2, rows), ~active * random.uniform(0.5, 2, rows)
    tilt = -p @ slopes + (np.arange(n) == 0)  # x[0] rests on its bound, with the multiplier 1
    lower = np.where(np.arange(n) == 0, best, 0.0)
    start = best * random.uniform(1, 3, n) * (random.random() < 0.7)
    unit, factor, cost = (10.0 ** chance.uniform(-decades, decades, k) for k in (n, rows, 1))

    def bowl(x, tilt, bend):
        moves = [v / u - b for v, u, b in zip(x, unit, best, strict=True)]
        return sum(a * d + bend * d * d for a, d in zip(tilt, moves, strict=True))

    def constraints(*x):
        for i in range(rows):
            body = factor[i] * bowl(x, slopes[i], 0.0 if equal[i] else 0.1)
            yield body == 0 if equal[i] else body <= factor[i] * slack[i]

    bounds = [(low, None) for low in (lower * unit).tolist()]
    m = make((start * unit).tolist(), lambda *x: cost[0] * bowl(x, tilt, 1.0), constraints, bounds)
    steps = solve(m).solver.iterations
    assert np.array(values(m)) / unit == near(best)
    assert np.array([m.dual[c] for c in m.c.values()]) * factor / cost == near(-p)
    return steps


@given(st.integers(0, 10**6))
def test_units_change_neither_values_nor_duals_nor_much_the_steps(seed):
    assert planted(seed, 9) <= 2 * planted(seed, 0) + 10


@given(st.integers(0, 10**6))
def test_a_misleading_scaling_factor_does_no_harm(seed):
    m = make([3.0, 0.2], lambda x, y: x + 4 * y, lambda x, y: [x * y >= 1], [PLUS] * 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    factors = 10 ** np.random.default_rng(seed).uniform(-9, 9, 4)
    m.scaling_factor.update(zip([m.x[0], m.x[1], m.c[0], m.f], factors.tolist(), strict=True))
    solve(m)
    assert [*values(m), m.dual[m.c[0]]] == near([2, 0.5, 2])


def test_a_maximum_is_not_taken_for_a_minimum():
    """Three discs in a box. Without starts they coincide, and no gradient parts them."""

    def rows(r, *c):
        for (a, b), (u, v) in itertools.combinations(zip(c[::2], c[1::2], strict=True), 2):
            yield (a - u) ** 2 + (b - v) ** 2 >= 4 * r * r
        for centre, side in zip(c, [10, 8] * 3, strict=True):
            yield from (centre >= r, centre + r <= side)

    solve(m := make([None] * 7, lambda r, *c: -r * r, rows, [PLUS] + [(0, 10), (0, 8)] * 3))
    assert m.x[0].value > 2


def test_rounding_far_out_does_not_make_a_conflict_unbounded():
    m = make([None] * 2, lambda x, y: y, lambda x, y: [y >= x, y <= x - 1])
    assert run(m).solver.termination_condition == "infeasible"


@pytest.mark.parametrize(
    "objective, rows, bounds",
    [
        (lambda x: -x, lambda x: [], [(0, 1e16)]),
        (lambda x: -x, lambda x: [2 * x <= 2e16], None),
        (lambda x: 1e-16 * x * x - 2 * x, lambda x: [], None),
    ],
)
def test_a_long_way_is_not_a_ray(objective, rows, bounds):
    solve(m := make([1.0], objective, rows, bounds))
    assert values(m) == approx([1e16])


@pytest.mark.parametrize(
    "fixed, condition",
    [([1e9 + 0.1, 0.2, 1e9 + 0.3], "optimal"), ([1e-10, 2e-10, 4e-10], "infeasible")],
)
def test_a_constant_row_is_judged_by_its_terms(fixed, condition):
    m = make([*fixed, 0], lambda a, b, c, x: (x - 3) ** 2, lambda a, b, c, x: [a + b == c])
    for k in range(3):
        m.x[k].fix()
    assert run(m).solver.termination_condition == condition


def test_the_gradient_leads_where_rounding_hides_the_gains():
    def cost(y, *x):
        return sum(3 - 4 * v for v in x) + sum((v * v + y * y) ** 2 for v in x)

    solve(m := make([1.0] * 5001, cost), max_iter=30)
    assert values(m) == near([0] + [1] * 5000)


def test_a_square_model_ends_at_the_root_near_its_start():
    """A chemostat. Its other root is washout, with no cells."""

    def balances(food, cells):
        growth = food / (1e-3 + food)
        return [(growth - 0.5) * cells == 0, 0.5 * (5e-3 - food) == 2 * growth * cells]

    results = solve(m := make([1.01e-3, 1.98e-3], None, balances, [PLUS] * 2))
    assert values(m) == approx([1e-3, 2e-3], rel=1e-9) and results.solver.iterations <= 3


@pytest.mark.parametrize("start", [[0, 1], [1, 0]])
def test_a_start_that_solves_the_model_stays(start):
    """Both corners are local minima, each in a basin that is narrower than `bound_push`."""
    cost = lambda x, y: -exp(-300 * x) - exp(-300 * y) + (x - y) ** 2  # noqa: E731
    solve(m := make(start, cost, lambda x, y: [x + y == 1], [PLUS] * 2))
    assert values(m) == near(start, 1e-9)


def test_a_flat_start_is_left_for_a_better_point():
    m = make([0, 0, 0, 1], lambda x, y, z, w: -x * y * z + (w - 1) ** 2, bounds=[(0, 2)] * 4)
    solve(m)
    assert values(m) == near([2, 2, 2, 1])


@pytest.mark.parametrize("bounds", [None, [(0, 10)] * 3])
def test_what_the_data_do_not_determine_is_named(bounds):
    def misfit(a, b, c):
        return sum((a * b * t + c - (6 * t + 1 + 0.1 * (-1) ** t)) ** 2 for t in range(6))

    results = solve(make([1, 2, 0], misfit, bounds=bounds))
    assert {var.name for var, _ in results.golikov.explanation.variables} == {"x[0]", "x[1]"}
    assert "barely determines" in results.solver.message and results.golikov.value_error > 0.01


def test_diagnose_shows_the_sizes():
    report = diagnose(make([None] * 2, None, lambda x, y: [x == 1e-9, y == 1e15 * x]))
    assert [math.log10(size) for _, size in report.sizes] == near([-9, 6], 0.5)
    assert "x[0] (" in dict(report.rows())["Sizes"]


def test_a_start_that_only_stands_for_zero_is_no_ground_for_infeasibility():
    """A reactor makes 90 of a product whose concentration starts at 1e-8."""
    m = make(
        [0, 1, 1e-8, 5e4, 1e5],
        rows=lambda made, flow, product, water, pressure: [
            made == 90,
            made == flow * product,
            flow * water == 5e4,
            water == 5e4,
            pressure == 1e5,
        ],
        bounds=[(None, None)] + [(0, None)] * 4,
    )
    solve(m)
    assert m.x[2].value == near(90)


def test_a_smaller_trace_in_the_start_costs_no_more_steps():
    def steps_from(trace):
        m = make(
            [1e5, trace, 1e3, 2e4],
            lambda p, a, b, q: (a - 300) ** 2 / 1e4 + (p / 1e5 - 2) ** 2,
            lambda p, a, b, q: [a + b == 1e3, q == p * b / 5e3],
            [(1e4, 1e6)] + [PLUS] * 3,
        )
        results = solve(m)
        assert values(m) == approx([2e5, 300, 700, 2.8e4])
        return results.solver.iterations

    assert steps_from(1e-20) <= steps_from(1e-6) + 2


@pytest.mark.parametrize("smoothing", [1e-4, 1e-6])
def test_what_a_smooth_maximum_leaves_of_its_terms_is_no_size(smoothing):
    def rows(p, t, excess, q):
        above = t - 500
        return [excess == (above + pyo.sqrt(above**2 + smoothing**2)) / 2, q == p * t / 300]

    m = make([1e5, 400, 0, 1e5], lambda p, t, excess, q: t + excess, rows, [PLUS] * 4)
    assert {var.name: size for var, size in diagnose(m).sizes}.get("x[2]", 1.0) > 1e-7
