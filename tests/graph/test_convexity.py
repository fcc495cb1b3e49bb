import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import hs71, make, near, run, solve
from pyomo.core.expr import MaxExpression, MinExpression

from pyomo_golikov import diagnose

BOXES = (-2, 2), (0, 3), (0.5, 3), (-3, -0.5), (-1, 0), (None, None), (0, None)
CHANCES = 0.4, 0.3, 0.1, 0.1, 0.1  # Most draws give a true perspective.
UNARY = pyo.exp, pyo.log, pyo.sqrt, abs, pyo.sin, pyo.cos, pyo.atan, pyo.tanh, pyo.cosh


def _expression(random, x, depth):
    if not depth:
        return x[random.integers(len(x))]
    a, b = (_expression(random, x, random.integers(depth)) for _ in "ab")
    number = float(random.choice([-3, -2, -1, -0.5, 0.5, 1.5, 2, 3, 4]))
    forms = [
        lambda: a + b,
        lambda: number * a + b,
        lambda: a + number,
        lambda: a * b,
        lambda: a / b,
        lambda: a**number,
        lambda: abs(number) ** a,
        lambda: a * pyo.log(a / b),
        lambda: pyo.sqrt(a**2 + b**2),
        lambda: pyo.log(pyo.exp(a) + pyo.exp(b)),
        lambda: a * a + number * a * b + b * b,
        lambda: MaxExpression((a, b)),
        lambda: MinExpression((a, b)),
        *(lambda f=f: f(a) for f in UNARY),
    ]
    return forms[random.integers(len(forms))]()


def _random_model(random):
    bounds = [BOXES[k] for k in random.integers(len(BOXES), size=2)]
    m = make([1, 1], bounds=bounds)
    ends = np.array(
        [(-4 if low is None else low, 4 if high is None else high) for low, high in bounds]
    )
    return m, _expression(random, list(m.x.values()), 3), ends


def _value(m, expression, point):
    m.x.set_values(dict(enumerate(point.tolist())), skip_validation=True)
    try:
        value = expression()
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return value if isinstance(value, float) and abs(value) < 1e12 else math.nan


@settings(max_examples=300)
@given(st.integers(0, 10**9), st.sampled_from([pyo.minimize, pyo.maximize]))
def test_what_is_called_convex_lies_below_its_chords(seed, sense):
    random = np.random.default_rng(seed)
    m, expression, ends = _random_model(random)
    m.f = pyo.Objective(expr=expression, sense=sense)
    _assert_below_chords(m, expression, sense, random.uniform(*ends.T, (40, 2, 2)))


def _assert_below_chords(m, expression, sense, chords):
    if diagnose(m).convex:
        for a, b in chords:
            left, middle, right = (sense * _value(m, expression, x) for x in (a, (a + b) / 2, b))
            assert not middle > (left + right) / 2 + 1e-9 * (1 + abs(left) + abs(right)), expression


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: x * x + x * y + y * y - x,
        lambda x, y: pyo.sqrt((x - 1) ** 2 + (y - 2) ** 2 + 1),
        lambda x, y: pyo.log(pyo.exp(x - y) + pyo.exp(2 * y)),
        lambda x, y: x * pyo.log(x) + y * pyo.log(y / x),
        lambda x, y: x**2 / y + y,
        lambda x, y: abs(x - 1) + MaxExpression((y, 2 - y)),
    ],
)
def test_a_convex_optimum_is_called_global(objective):
    results = solve(make([2, 2], objective, bounds=[(0.1, 5)] * 2))
    assert results.golikov.convex and "global" in results.solver.message


def test_diagnose_names_what_is_not_known_to_be_convex():
    m = make([1, 1], lambda x, y: x * x, lambda x, y: [x * x + y * y <= 4, x * x - y * y <= 1])
    assert diagnose(m).nonconvex == [m.c[1]] and "c[1]" in str(diagnose(m))
    assert not solve(hs71()).golikov.convex


def test_convexity_follows_the_data_of_a_re_solve():
    m = make([0.3], bounds=[(-1, 1)])
    m.a = pyo.Param(initialize=1, mutable=True)
    m.f = pyo.Objective(expr=m.a * m.x[0] ** 2)
    solver, said = pyo.SolverFactory("golikov"), []
    for m.a in (1, 2, 3, -1, 1):
        said.append(solver.solve(m).golikov.convex)
    assert said == [True, True, True, False, True]


@pytest.mark.parametrize(
    "rows, reason",
    [
        (lambda x, y: [x * x + y * y <= 1, x + y >= 4], "convex"),
        (lambda x, y: [abs(x) + abs(y) <= 1, pyo.exp(-x) <= 0.1], "convex"),
        (lambda x, y: [x * x + y * y <= 1, x * y >= 2], "ranges"),
    ],
)
def test_a_conflict_is_proved(rows, reason):
    results = run(make([0.5, 0.5], lambda x, y: x - y, rows), max_iter=200)
    assert results.solver.termination_condition == "infeasible"
    assert results.golikov.explanation.proved and reason in results.solver.message


def test_a_conflict_that_is_only_local_is_not_proved():
    """The row has a local minimum of 0.9 near x = 1, and holds near x = -1."""
    m = make([1.0], lambda x: x * x, lambda x: [(x * x - 1) ** 2 + x / 2 + 0.42 <= 0])
    solve(m)
    assert m.x[0].value < 0 and pyo.value(m.c[0].body) == near(0)


def _with_quotients(random, x, y):
    """Return a perspective or a saturating rate, or something that only looks like one."""

    def affine():
        a, b, c = random.choice([-2, -1, 0, 0, 0.5, 1, 3], 3).tolist()
        return a * x + b * y + c

    t, factor = affine(), float(random.choice([-2, 1, 1, 3]))
    if pyo.is_constant(t):
        t = y + t
    leaves = [affine() / t, affine() / (factor * t), (factor * t + 1) / t, affine() / (t + 1), x]
    inner = _expression(random, [leaves[k] for k in random.choice(5, 2, p=CHANCES)], 2)
    return inner * [t, factor * t, t + 1, t * t, 1][random.choice(5, p=CHANCES)] + affine()


@settings(max_examples=300)
@given(st.integers(0, 10**9), st.sampled_from([pyo.minimize, pyo.maximize]))
def test_quotients_that_are_called_convex_lie_below_their_chords(seed, sense):
    random = np.random.default_rng(seed)
    m, _, ends = _random_model(random)
    try:
        expression = _with_quotients(random, *m.x.values())
        m.f = pyo.Objective(expr=expression, sense=sense)
    except (ArithmeticError, ValueError, TypeError):  # A part has come out as an undefined number.
        return
    _assert_below_chords(m, expression, sense, random.uniform(*ends.T, (40, 2, 2)))


@pytest.mark.parametrize(
    "objective, is_convex",
    [
        (lambda x, y: -3 * x / (2 + x), True),
        (lambda x, y: (x + y) / (20 - x - y), True),
        (lambda x, y: (y + 1) * ((x / (y + 1)) ** 2 - pyo.log(1 + x / (y + 1))), True),
        (lambda x, y: 3 * x / (2 + x), False),
        (lambda x, y: -x / (2 + y), False),
        (lambda x, y: x / (x - 1), False),
        (lambda x, y: (y + 2) * pyo.exp(x / (y + 1)), False),
        (lambda x, y: (y - 1) * (x / (y - 1)) ** 2, False),
        (lambda x, y: (y + 1) * ((x / (y + 1)) ** 2 + x), False),
    ],
)
def test_saturating_rates_and_perspectives(objective, is_convex):
    assert diagnose(make([2, 2], objective, bounds=[(0.1, 5)] * 2)).convex == is_convex
