"""What is known of a term does not depend on how it is written, or on who asks."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve
from pyomo.gdp import Disjunction
from trees import FORMS, expression, problem_of

from pyomo_golikov import covariance, diagnose
from pyomo_golikov.nlp.context import Context
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.verdict.convex import is_convex
from pyomo_golikov.solver import door

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The plugin silences them.
seeds = given(st.integers(0, 10**9))


@settings(max_examples=200)
@seeds
def test_equal_spellings_are_one_node(seed):
    m = make([1, 1, 1])
    for spelling in range(3):
        m.c.add(expression(seed, list(m.x.values()), 3, spelling) <= 0)
    nodes, weights = problem_of(m).structure.graph(np.arange(1, 4)).outputs
    assert len(set(nodes)) == 1 and np.allclose(weights, weights[0], equal_nan=True)


@settings(max_examples=40)
@seeds
def test_another_spelling_gets_the_same_answer_and_claims(seed):
    found = []
    for spelling in range(3):
        m = make([1.2, 0.9], bounds=[(0.5, 2), (0.6, 3)])
        x, y = m.x.values()
        cost, limit = (
            expression(seed + k, [x, y, x + y / 2], 2, spelling, FORMS[:-3]) for k in (0, 1)
        )
        m.f = pyo.Objective(expr=cost + (x - 1) ** 2 + y**2)
        m.c.add(limit <= 2)
        report = diagnose(m)
        if report.undefined:
            return
        results = run(m)
        claims = [row.name for row in report.nonconvex], results.golikov.explanation.proved
        # Only in a convex model must every path lead to the same objective.
        is_settled = report.convex and pyo.check_optimal_termination(results)
        found.append((claims, is_settled, m.f() if is_settled else 0.0))
    assert found[1:] == [(*found[0][:2], near(found[0][2], 1e-5))] * 2


@pytest.mark.parametrize(
    "square", [lambda e: e() ** 2, lambda e: e() * e(), lambda e: 2 * e() * e() / 2]
)
def test_a_sum_of_distances(square):
    """The heaviest town outweighs the others, so the depot lies on it."""

    def cost(x, y):
        towns = (1, 1, 3), (2, 1, 1), (1, 2, 1)
        return sum(
            w * pyo.sqrt(square(lambda a=a: x - a) + square(lambda b=b: y - b)) for a, b, w in towns
        )

    assert solve(m := make([0.7, 0.4], cost)).golikov.convex and m.f() == near(2)


def test_every_measurement_counts_as_it_is_written():
    """For y = a t, the variance of a is SSR / (N - 1) / Σt². One point is repeated, and one has t = 0."""
    t, y = np.array([0.0, 1, 1, 2, 3]), np.array([0.3, 1.1, 1.1, 1.8, 3.2])
    m = make(
        [0.5],
        lambda a: sum(
            (yk - a * tk) * (yk - a * tk) for tk, yk in zip(t.tolist(), y.tolist(), strict=True)
        ),
    )
    solve(m)
    assert covariance(m, [m.x[0]])[0, 0] == pytest.approx(m.f() / 4 / (t @ t))


@pytest.mark.parametrize("function", [pyo.tanh, pyo.atan, pyo.asinh])
def test_the_range_of_any_function_proves_a_conflict(function):
    """No function passes 1.9 here, and y is at most 1."""
    m = make([0.3, 0.3], lambda x, y: x, lambda x, y: [function(x) * y >= 2], [(-3, 3), (-1, 1)])
    assert run(m).golikov.explanation.proved


def test_a_curved_row_bounds_a_var_for_a_disjunction():
    """The row confines x to [-2, 2], and 1 is the nearest allowed point to 0.2."""
    m = make([0], lambda x: (x - 0.2) ** 2, lambda x: [x**2 <= 4])
    m.side = Disjunction(expr=[[m.x[0] <= -1], [m.x[0] >= 1]])
    solve(m)
    assert m.f() == near(0.64)


@pytest.mark.parametrize(
    "rows, is_cone",
    [
        (lambda x, y, u, v: [x**2 + y**2 <= u**2], True),
        (lambda x, y, u, v: [u * u >= x * x + x * y + y * y + 1], True),
        (lambda x, y, u, v: [(x - 1) ** 2 + (x + y) ** 2 <= (2 * u + v + 1) ** 2], True),
        (lambda x, y, u, v: [x**2 + y**2 <= 2 * u * v], True),
        (lambda x, y, u, v: [u * v >= 1], True),
        (lambda x, y, u, v: [x**2 + u * (-v) <= -3], True),
        (lambda x, y, u, v: [x**2 <= y**2, y >= 0], True),
        (lambda x, y, u, v: [x**2 <= y**2], False),
        (lambda x, y, u, v: [x**2 <= u * y], False),
        (lambda x, y, u, v: [x**2 <= u**2 + 1], False),
        (lambda x, y, u, v: [x**2 + y <= u**2], False),
        (lambda x, y, u, v: [x**2 <= u**2 + v**2], False),
        (lambda x, y, u, v: [x**2 + u * v <= 1], False),
        (lambda x, y, u, v: [x**2 + 3 * x * y + y**2 <= u**2], False),
        (lambda x, y, u, v: [x**2 <= (u - 1) ** 2], False),
        (lambda x, y, u, v: [x**2 <= u * pyo.exp(v)], False),
        (lambda x, y, u, v: [x**2 + y**2 == u**2], False),
    ],
)
def test_cones_and_what_only_looks_like_one(rows, is_cone):
    assert (
        diagnose(make([1] * 4, lambda *x: sum(x), rows, [(-5, 5)] * 2 + [(0, 5)] * 2)).convex
        == is_cone
    )


@settings(max_examples=300)
@seeds
def test_a_quadratic_row_that_is_called_convex_has_a_convex_set(seed):
    random = np.random.default_rng(seed)
    boxes = np.array([(-2, 2), (0, 2), (0, 2), (-2, 0)])[random.integers(4, size=3)]
    m = make([0, 0, 0], lambda *x: sum(x), bounds=boxes.tolist())

    def affine():
        return random.choice([-1, 0, 0, 0, 1, 2], 3) @ np.array([*m.x.values()]) + int(
            random.integers(2)
        )

    m.c.add(affine() ** 2 + float(random.choice([-1, 0, 0, 1])) + m.x[0] * 0 <= affine() * affine())
    if is_convex(problem := problem_of(m)):
        points = random.uniform(problem.lower, problem.upper, (60, 3))
        inside = [x for x in points if problem.functions.at(x).values[1] <= problem.row_upper[1]]
        for a, b in zip(inside, inside[1:], strict=False):
            assert problem.functions.at((a + b) / 2).values[1] <= problem.row_upper[1] + 1e-9


def test_integers_in_a_cone_are_proved():
    """The nearest whole point to (1.4, 2.7) is (1, 3), which is 0.5 away."""
    m = make(
        [0, 0, 9],
        lambda x, y, t: t,
        lambda x, y, t: [(x - 1.4) ** 2 + (y - 2.7) ** 2 <= t**2],
        [(-9, 9)] * 2 + [(0, 20)],
    )
    m.x[0].domain = m.x[1].domain = pyo.Integers
    assert solve(m).problem.lower_bound == near(0.5, 1e-3) and m.f() == near(0.5)


def test_a_problem_is_data():
    """The least of a Σ(x - k)² over k = 0 to 3 is 5a, whatever becomes of the model."""
    m = make([0.3, 2], bounds=[(None, None), (1, 3)])
    m.a = pyo.Param(initialize=2.0, mutable=True)
    m.f = pyo.Objective(expr=sum(m.a * (m.x[0] - k) ** 2 for k in range(4)))
    m.c.add(pyo.cosh(m.x[1]) + abs(m.x[1]) <= m.a * 9)
    problem = problem_of(m)
    m.a, m.f.expr = -1.0, m.x[0]
    for own in problem, pickle.loads(pickle.dumps(problem)), pickle.loads(pickle.dumps(problem)):
        assert is_convex(own) and own.minimised_squares().weights.tolist() == [2] * 4
        assert door.solve(own, Context.silent(Options())).values[0] == near(10)
    assert b"pyomo." not in pickle.dumps(problem)
