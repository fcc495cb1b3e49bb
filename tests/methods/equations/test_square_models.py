"""Square models, with the kinds of trouble that flowsheets have."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import make, run, solve, values
from pytest import approx
from scipy import optimize

POSITIVE = (0, None)


def square(start, rows, bounds=None):
    return make(start, None, rows, bounds)


@pytest.mark.parametrize("ka", [1e-5, 1e-10, 1e-13])
def test_traces_keep_their_digits(ka):
    """A weak acid in water: the charge balance is one equation in [H+]."""
    kw, total = 1e-14, 0.1

    def rows(h, oh, a, ha):
        return [h * oh == kw, h * a == ka * ha, a + ha == total, h == a + oh]

    solve(m := square([1] * 4, rows, [POSITIVE] * 4))
    h = optimize.brentq(lambda h: h - kw / h - ka * total / (ka + h), 1e-8, 1, xtol=1e-30)
    assert values(m)[:3] == approx([h, kw / h, ka * total / (ka + h)], rel=1e-7, abs=0)


@pytest.mark.parametrize("start", [1e-20, 1e-9, 1.0, 1e6])
def test_the_size_of_the_start_is_no_guide(start):
    """Three extraction stages, which each leave a fifth of the solute."""

    def rows(*x):
        left, taken = (7.0, *x[:3]), x[3:]
        balances = [left[k] == left[k + 1] + taken[k] for k in range(3)]
        return balances + [taken[k] / left[k + 1] == 4 for k in range(3)]

    solve(m := square([start] * 6, rows, [(1e-30, None)] * 6))
    assert values(m)[:3] == approx([7 / 5, 7 / 25, 7 / 125], rel=1e-8)


@pytest.mark.parametrize("least", [1e-22, 1e-12])
def test_a_tiny_lower_bound_stands_for_zero(least):
    def rows(feed, out, heat):
        return [feed == 0, out == 0.4 * feed, heat == 300 * (2 + out)]

    solve(m := square([1, 1, 1], rows, [(least, None)] * 3))
    assert values(m) == approx([0, 0, 600], abs=1e-8)
    assert min(values(m)) > least  # IDAES warns of a value on its bound


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_a_miss_that_could_be_measured_is_infeasible(unit):
    m = square([unit] * 2, lambda x, y: [x + y == unit, x - y == 1.01 * unit], [POSITIVE] * 2)
    assert run(m).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("start", [(10, 0.1), (1, 1)])
def test_a_seeded_culture_does_not_wash_out(start):
    """Monod growth at a dilution rate of 0.2, so that the substrate settles at 2 * 0.2/(1 - 0.2)."""

    def rows(s, x):
        growth = s / (2 + s) * x
        return [0.2 * (10 - s) == 2 * growth, 0.2 * (1e-6 - x) + growth == 0]

    solve(m := square(start, rows, [POSITIVE] * 2))
    assert values(m) == approx([0.5, 4.75], rel=1e-5)


def test_a_trace_of_a_phase_grows_to_the_real_split():
    """Without any liquid, its composition is free and the equilibrium holds trivially."""
    k, feed = (2.0, 0.5), (0.5, 0.5)

    def rows(*unknowns):
        liquid, vapour, x, y = (unknowns[i : i + 2] for i in range(0, 8, 2))
        for i in range(2):
            yield liquid[i] + vapour[i] == feed[i]
            yield x[i] * sum(liquid) == liquid[i]
            yield y[i] * sum(vapour) == vapour[i]
            yield y[i] == k[i] * x[i]

    solve(m := square([1e-9, 2e-9, 0.5, 0.5, 0.3, 0.7, 0.5, 0.5], rows))
    assert values(m)[4:] == approx([1 / 3, 2 / 3, 2 / 3, 1 / 3])


def test_a_double_root_meets_the_absolute_tolerance():
    results = solve(m := square([2, 1], lambda x, y: [1e9 * (x - 1) ** 2 == 0, y == 3 * x]))
    assert 1e9 * (values(m)[0] - 1) ** 2 <= 1e-4
    assert abs(values(m)[0] - 1) <= 10 * results.golikov.value_error


def test_a_part_without_a_root_is_not_solved():
    m = square([1, 1], lambda x, y: [pyo.exp(x) == 2, y**2 + 1 == 0])
    assert run(m).solver.termination_condition == "infeasible"
    assert values(m) == approx([math.log(2), 0], abs=1e-3)


def test_a_good_start_takes_few_steps():
    def rows(*x):
        return [x[k] ** 3 + x[k] - x[k - 1] == 1 for k in range(len(x))]

    results = solve(m := square([1.01] * 50, rows))
    assert values(m) == approx([1] * 50, rel=1e-9) and results.solver.iterations <= 4


@given(st.integers(0, 10**6))
def test_a_recycle_is_solved_in_any_units_and_order(seed):
    """A ring of tanks with a second-order reaction, whose feeds are made to fit known contents."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 7))
    known, rate = random.uniform(1, 2, n), random.uniform(1, 5, n)
    feed = known + rate * known**2 - 0.9 * np.roll(known, 1)
    unit, weight = 10 ** random.uniform(-6, 6, n), 10 ** random.uniform(-4, 4, n)

    def rows(*x):
        c = [x[k] / unit[k] for k in range(n)]
        balances = [feed[k] + 0.9 * c[k - 1] - c[k] - rate[k] * c[k] ** 2 for k in range(n)]
        return [weight[k] * balances[k] == 0 for k in random.permutation(n)]

    solve(m := square(unit * 10 ** random.uniform(-2, 2, n), rows, [POSITIVE] * n))
    assert values(m) == approx(known * unit, rel=1e-7)
