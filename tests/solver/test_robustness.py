"""One small model for each kind of difficulty. The answers are derived by hand."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo.environ import exp, log, sqrt

FREE, PLUS = (None, None), (0, None)
CASES = {
    "stalling line search": (
        [-2, 1, 1], lambda x, s, t: x, lambda x, s, t: [x * x - s == 1, x - t == 0.5],
        [FREE, PLUS, PLUS], [1, 0, 0.5]),
    "dependent rows": (
        [0, 0], lambda x, y: x * x + y * y, lambda x, y: [x + y == 2, 2 * x + 2 * y == 4], None, [1, 1]),
    "more equalities than variables": (
        [None] * 2, lambda x, y: x * x + y * y, lambda x, y: [x + y == 3, y - x == 1, x * y == 2],
        None, [1, 2]),
    "runaway multipliers": (
        [1, 1, 1], lambda x, y, s: x * x + 2 * y * y,
        lambda x, y, s: [x + y * y - s * s == 1, x * x + y * y == 1], None, [1, 0, 0]),
    "no interior": ([1, 1], lambda x, y: x - y, lambda x, y: [x + y <= 0], [PLUS] * 2, [0, 0]),
    "coefficients from 1e-8 to 1e8": (
        [0, 0], lambda x, y: 1e-8 * (x * x + y * y),
        lambda x, y: [1e-8 * x >= 2e-8, 1e8 * (y - x) == 1e8], None, [2, 3]),
    "huge first gradient": ([40], lambda x: exp(x) - x * math.e, lambda x: [], None, [1]),
    "zero gradient of a row": (
        [0, 0], lambda x, y: (x * x + 2 * y * y), lambda x, y: [x * x + y * y == 1], [PLUS, FREE], [1, 0]),
    "log of a free variable": ([None], lambda x: x * log(x), lambda x: [], None, [1 / math.e]),
    "powers behind rows": (
        [None] * 2, lambda x, y: -(x**0.3) * y**0.7, lambda x, y: [x + y <= 10, x >= 0, y >= 0],
        None, [3, 7]),
    "division by zero": ([0], None, lambda x: [1 / x == 4], None, [0.25]),
    "sqrt at zero": ([0], lambda x: x - 4 * sqrt(x), lambda x: [], None, [4]),
    "sqrt with its minimum at zero": ([None], lambda x: sqrt(x) + x, lambda x: [x >= 0], None, [0]),
    "norm at zero": (
        [0, 0], lambda x, y: sqrt(x * x + y * y), lambda x, y: [x + y == 2], None, [1, 1]),
    "far domains": (
        [None] * 2, lambda x, y: x - log(x - y - 50) - log(log(y)) + y / math.e - y, lambda x, y: [],
        None, [51 + math.e, math.e]),
    "domain of acos": ([5], None, lambda x: [pyo.acos(x - 2) == math.pi / 3], None, [2.5]),
}  # fmt: skip


@pytest.mark.parametrize("phi", ["phi5", "phi4"])
@pytest.mark.parametrize("name", CASES)
def test_hard_kinds(name, phi):
    *model, answer = CASES[name]
    solve(m := make(*model), phi=phi)
    assert values(m) == near(answer, 1e-3 if name == "runaway multipliers" else 1e-5)


def test_no_strict_complementarity():
    solve(m := make([3.0], lambda x: x * x, lambda x: [x >= 0]))
    assert m.f() == near(0, 1e-8)


def test_tiny_bounds():
    solve(m := make([None], lambda x: 1e11 * x, bounds=[(1e-12, 5e-12)]))
    assert 1e-12 <= m.x[0].value <= 1.000001e-12


@pytest.mark.parametrize(
    "objective, rows, optimum",
    [
        (lambda x, y: x**4 + y**4 - 2 * x * x - 2 * y * y, lambda x, y: [], -2),
        (lambda x, y: x * y, lambda x, y: [x * x + y * y <= 2], -1),
        (lambda x, y: y + x**4, lambda x, y: [y == -2 * x * x], -1),
    ],
)
def test_saddles_and_maxima_are_left(objective, rows, optimum):
    solve(m := make([0, 0], objective, rows))
    assert m.f() == near(optimum)


@pytest.mark.parametrize("start", [(10, 0), (10, 1e-12), (1e3, 1e-12), (1, 1e-30)])
@pytest.mark.parametrize("power", [1, 3])
def test_a_saddle_is_left_where_the_start_was_convex(start, power):
    """Both squares vanish at x^power = 3 and y² = 1. With y = 0 the least sum is 0.2."""
    m = make(start, lambda x, y: (x**power + y * y - 4) ** 2 + (2 * x**power + y * y - 7) ** 2)
    solve(m)
    assert m.f() == near(0)


@pytest.mark.parametrize("tiny", [1e-12, 1e-15])
def test_a_tiny_start_hides_no_saddle(tiny):
    """The data lie on 50 t² + 40 t + 60, so the fit is exact."""

    def objective(a, b, c):
        times = [k / 3 for k in range(12)]
        return sum(((a**3 - 50) * t * t + (b * b - 40) * t + c - 60) ** 2 for t in times)

    solve(m := make([10, tiny, None], objective))
    assert m.f() == near(0)


def test_a_saddle_at_the_end_of_a_long_step_is_left():
    """One step reaches (1, 0, 0), where only y = z leads down. The least is at x = 0, (y + z)² = 2."""

    def objective(x, y, z):
        return (x - 1) ** 2 + (x - 2) * (y + z) ** 2 + 9 * (y - z) ** 2 + (y + z) ** 4 / 2

    solve(m := make([3, 0, 0], objective))
    assert m.f() == near(-1)


def test_a_valid_start_is_respected():
    solve(m := make([-3.0], lambda x: x * x + 1 / x**2))
    assert values(m) == near([-1])


def test_bounds_are_never_crossed():
    seen = []
    m = make([0.9], bounds=[(0, 1)])
    m.call = pyo.ExternalFunction(lambda x: seen.append(x) or x, lambda *_: [1], lambda *_: [0])
    m.f = pyo.Objective(expr=100 * m.call(m.x[0]))
    solve(m)
    assert min(seen) >= 0 and max(seen) <= 1


@pytest.mark.parametrize("value, condition", [(1, "optimal"), (3, "infeasible")])
def test_all_variables_fixed(value, condition):
    m = make([value], lambda x: x, lambda x: [x * x <= 2])
    m.x.fix()
    assert run(m).solver.termination_condition == condition


@given(st.integers(0, 10**6))
def test_a_planted_kuhn_tucker_point_is_found(seed):
    random = np.random.default_rng(seed)
    n, rows = random.integers(1, 6), random.integers(1, 8)
    best, slopes = random.normal(size=n), random.normal(size=(rows, n))
    p = random.uniform(0.5, 2, rows) * (random.random(rows) < 0.5) * (np.arange(rows) < n)
    slack, scale = (p == 0) * random.uniform(0.5, 2, rows), 10.0 ** random.integers(-5, 6, rows)

    def bowl(x, tilt, bend):
        return sum(a * (v - b) + bend * (v - b) ** 2 for a, v, b in zip(tilt, x, best, strict=True))

    m = make(
        (5 * random.normal(size=n)).tolist(),
        lambda *x: bowl(x, -p @ slopes, 1.0),
        lambda *x: [scale[i] * bowl(x, slopes[i], 0.1) <= scale[i] * slack[i] for i in range(rows)],
    )
    solve(m)
    assert values(m) == near(best, 1e-4)


@given(st.integers(0, 10**6))
def test_a_planted_conflict_is_never_optimal(seed):
    random = np.random.default_rng(seed)
    gap, scale = 10.0 ** random.integers(-3, 2), 10.0 ** random.integers(-4, 5)
    m = make(
        random.normal(size=3).tolist(),
        lambda x, y, z: x + (z - 1) ** 2,
        lambda x, y, z: [scale * (x * x + y * y) <= scale * 2, x + y >= 2 + gap, z >= x],
    )
    results = run(m)
    assert results.solver.termination_condition == "infeasible"
    assert {row.name for row, _ in results.golikov.explanation.constraints} == {"c[0]", "c[1]"}


def test_a_thin_feasible_set_is_not_called_infeasible():
    """The nearest convex sequence to a sine: the multipliers are huge beside the violations."""
    t = np.linspace(0, 1, 3000)
    m = make(
        [0.0] * len(t),
        lambda *x: sum((v - b) ** 2 for v, b in zip(x, np.sin(np.pi * t), strict=True)),
        lambda *x: [x[k] - 2 * x[k + 1] + x[k + 2] >= 0 for k in range(len(t) - 2)],
    )
    solve(m)
    assert np.allclose(values(m), np.sin(np.pi * t).mean(), atol=0.02)


def test_a_start_far_inside_wide_bounds():
    """The first barrier is too weak for this scale, and each step would meet another bound."""
    n = 60
    m = make(
        [0.0] * n,
        lambda *x: sum((k + 1) * v for k, v in enumerate(x)),
        lambda *x: [sum(x) == 1e4 * n / 2],
        [(0, 1e4)] * n,
    )
    assert solve(m).solver.iterations < 40
    assert values(m) == near([1e4] * (n // 2) + [0] * (n // 2), 1e-3)


def test_a_saturated_start_gives_way_to_a_plain_point():
    """Three hits in four, so the chance is 3/4. At the start it rounds to 1."""

    def loss(b):
        chance = 1 / (1 + pyo.exp(-500 * b))
        return -3 * pyo.log(chance) - pyo.log(1 - chance)

    solve(m := make([1.0], loss))
    assert 500 * m.x[0].value == near(pyo.log(3))
