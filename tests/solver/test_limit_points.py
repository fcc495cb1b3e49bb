"""The tip of a cone and a point on its way to infinity are no solutions, unless nothing is lower."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values
from scipy.optimize import least_squares

FEW = settings(max_examples=settings().max_examples // 6)


def test_a_tip_that_is_the_minimum_stays():
    """On both halves of the cone, the terms in x outweigh that in y."""
    m = make([1, 0.3], lambda x, y: x + 0.5 * y, lambda x, y: [y**2 <= x**2], [(0, 5), (-5, 5)])
    solve(m)
    assert values(m) == near([0, 0], 1e-3)


@FEW
@given(st.floats(-0.8, 0.8), st.floats(0.5, 3))
def test_a_run_goes_on_through_the_tip(slope, start):
    """The least of x + slope y + x² + y² is at (-1/2, -slope/2), in the cone's other half."""
    m = make([start, 0], lambda x, y: x + slope * y + x * x + y * y, lambda x, y: [y**2 <= x**2])
    solve(m)
    assert values(m) == near([-0.5, -slope / 2], 1e-4)


@FEW
@given(st.floats(-0.6, -0.2), st.sampled_from([-20.0, 20.0]))
def test_a_fit_does_not_end_at_infinity(rate, size):
    times = np.array([-3.0, -2, -1, 1, 2, 3])
    data = 70 + size * np.exp(rate * times) + 0.3 * np.cos(7 * times)
    pairs = list(zip(times.tolist(), data.tolist(), strict=True))
    m = make([None] * 3, lambda a, b, k: sum((a + b * pyo.exp(k * t) - y) ** 2 for t, y in pairs))
    best = least_squares(lambda p: p[0] + p[1] * np.exp(p[2] * times) - data, [70, size, rate])
    solve(m)
    assert m.f() == pytest.approx(2 * best.cost, rel=1e-6)


def test_a_fit_whose_best_curve_is_a_line_says_so():
    """The data bend upwards, and no V t/(K + t) with K >= 0 does."""
    m = make(
        [1, 1],
        lambda v, k: sum((v * t / (k + t) - t - 0.05 * t * t) ** 2 for t in range(1, 7)),
        bounds=[(0, None)] * 2,
    )
    results = run(m)
    assert results.solver.termination_condition != "optimal"
    assert "infinity" in results.solver.message


def test_a_level_valley_far_away_is_still_optimal():
    m = make([1, 1], lambda a, b: (a * b - 1e12) ** 2 / 1e24 + 1)
    solve(m)
    assert m.f() == near(1)


@pytest.mark.parametrize("named", [False, True])
def test_a_steep_function_of_a_vanished_norm_has_its_own_value(named):
    def root(x, y):
        return pyo.sqrt(pyo.sqrt((x - 2) ** 2 + 3 * (y + 1) ** 2))

    m = make([None] * 3, lambda x, y, z: (z + 1) ** 2 + (0 if named else root(x, y)))
    m.c.add(m.x[2] == (root(m.x[0], m.x[1]) if named else 0))
    solve(m)
    assert m.f() == near(1, 1e-7) and pyo.value(m.c[0].body) == near(0, 1e-8)
