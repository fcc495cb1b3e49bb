"""Values and derivatives against Pyomo's own evaluation and its finite differences."""

from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from models import make, near, solve, values
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_golikov import ModelError
from pyomo_golikov.expressions.walk import batch, walk, writer
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.reading.components import find_components

# Each is defined and smooth for every real argument that the random trees produce.
UNARY = [
    pyo.sin, pyo.cos, pyo.atan, pyo.tanh, pyo.asinh, lambda a: -a, lambda a: a**2, lambda a: a / 3,
    lambda a: pyo.exp(pyo.sin(a)), lambda a: pyo.log(1 + a * a), lambda a: pyo.log10(2 + pyo.cos(a)),
    lambda a: pyo.sqrt(1 + a**2), lambda a: pyo.tan(pyo.sin(a)), lambda a: pyo.sinh(pyo.cos(a)),
    lambda a: pyo.cosh(pyo.sin(a)), lambda a: pyo.asin(pyo.sin(a) / 2), lambda a: 2 ** pyo.sin(a),
    lambda a: pyo.acos(pyo.cos(a) / 2), lambda a: pyo.atanh(pyo.sin(a) / 2), lambda a: pyo.sin(a) ** 3,
    lambda a: pyo.acosh(2 + a * a), lambda a: abs(pyo.sin(a) - 2), lambda a: (2 + pyo.sin(a)) ** -1.5,
    lambda a: a * pyo.floor(pyo.sin(a) / 4 + 2.5) + pyo.ceil(pyo.cos(a) / 4 + 0.5),
]  # fmt: skip
BINARY = [
    lambda a, b: a + b, lambda a, b: a - 2 * b, lambda a, b: a * b, lambda a, b: a / (2 + pyo.sin(b)),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b), lambda a, b: pyo.sin(a + b + a * b + 1 + a + b),
    lambda a, b: MaxExpression((pyo.sin(a) + 3, pyo.cos(b))) * MinExpression((pyo.sin(a), b * b + 2)),
    lambda a, b: pyo.Expr_if(pyo.sin(a) >= 2, pyo.exp(a), a * b),
]  # fmt: skip


def derivatives(model):
    compiled = CompiledModel(find_components(model))
    problem = compiled.problem()
    functions, n = problem.functions, len(problem.start)
    weights = np.cos(np.arange(len(compiled.rows)))

    def at(x):
        with np.errstate(all="ignore"):
            point = functions.at(x)
            first, second = point.jacobian(), point.hessian(weights)
        where = functions.jacobian_rows, functions.jacobian_columns
        lower = sp.coo_array((second, (functions.hessian_rows, functions.hessian_columns)), (n, n))
        hessian = lower.toarray() + np.tril(lower.toarray(), -1).T
        return point.values, sp.coo_array((first, where), (len(weights), n)).toarray(), hessian

    return compiled, problem.start, weights, at


def check(model):
    compiled, x, weights, at = derivatives(model)

    def by_pyomo(point):
        for var, value in zip(compiled.variables, point, strict=True):
            var.value = float(value)
        return np.array([model.f(), *(pyo.value(row.body) for row in compiled.rows[1:])])

    found, jacobian, hessian = at(x)
    assert found == pytest.approx(by_pyomo(x), rel=1e-10, abs=1e-10)
    for k, step in enumerate(1e-6 * np.eye(len(x))):
        slope = (by_pyomo(x + step) - by_pyomo(x - step)) / 2e-6
        assert jacobian[:, k] == pytest.approx(slope, rel=1e-5, abs=1e-5)
        curvature = weights @ (at(x + step)[1] - at(x - step)[1]) / 2e-6
        assert hessian[k] == pytest.approx(curvature, rel=1e-4, abs=1e-4)


def random_model(seed, rows, copies):
    random = np.random.default_rng(seed)
    m = make(random.uniform(-1, 1, 5).tolist())
    m.x[4].fix()
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.named = pyo.Expression(pyo.Any)

    def tree(draw, leaves, depth):
        pick = draw.random()
        if depth == 0 or pick < 0.1:
            return leaves[draw.integers(len(leaves))]
        if pick < 0.5:
            return UNARY[draw.integers(len(UNARY))](tree(draw, leaves, depth - 1))
        node = BINARY[draw.integers(len(BINARY))](*(tree(draw, leaves, depth - 1) for _ in "ab"))
        return m.named.add(len(m.named), node) if pick > 0.9 else node

    m.f = pyo.Objective(expr=sum(x * x for x in m.x.values()))
    for row in range(rows):
        for _ in range(copies):  # the same shape with other leaves
            a, b, c, d, e = (m.x[k] for k in random.permutation(5))
            leaves = [a, b, m.p * c, d + 0.7, (e * e + 1) ** m.p]
            m.c.add(tree(np.random.default_rng([seed, row]), leaves, 3) + a <= 0)
    return m


@given(st.integers(0, 10**6), st.sampled_from([(2, 1), (1, 12), (20, 1)]))
def test_random_expressions(seed, size):
    check(random_model(seed, *size))


@given(st.integers(0, 10**6), st.sampled_from([(1, 12), (4, 4)]), st.sampled_from([1, 3]))
def test_random_expressions_walked_in_batches(seed, size, few):
    m = random_model(seed, *size)
    shared = m.x[0] + m.x[1] * m.x[2]
    for k in range(4):
        m.c.add(
            k * shared + pyo.sin(shared) * m.x[k] - m.x[3] * m.x[k] / (k + 1) + m.p <= m.x[k] * 2
        )
    with (
        mock.patch.object(walk, "MANY_OUTPUTS", 2),
        mock.patch.object(batch, "SMALLEST_BATCH", few),
        mock.patch.object(writer, "MANY_TERMS", 5),
    ):
        check(m)


def test_an_error_among_many_like_rows_names_its_own():
    m = make([1.0] * 1000)
    m.e = pyo.Expression(range(1000), rule=lambda m, k: m.x[k] + 1)
    m.rows = pyo.Constraint(range(1000), rule=lambda m, k: pyo.exp(m.e[k]) * m.x[k] <= 3)
    m.e[617].set_value(None)
    with pytest.raises(ModelError, match=r"In constraint 'rows\[617\]'.*'e\[617\]' has no value"):
        solve(m)


def test_many_different_shapes_become_few():
    assert len(CompiledModel(find_components(random_model(0, 400, 1))).program.shapes) < 80


@pytest.mark.parametrize("overlap", [True, False])
def test_functions_of_long_sums(overlap):
    n, width = (80, 70) if overlap else (1000, 50)
    starts = [k % 10 if overlap else 10 * k for k in range(90)]
    m = make([0.01] * n, lambda *x: sum(sum(x[k : k + width]) ** 2 for k in starts))
    compiled, x, _, at = derivatives(m)
    order = np.array([var.index() for var in compiled.variables])
    table = np.array([(k <= order) & (order < k + width) for k in starts], float)
    assert np.allclose(at(x)[2], 2 * table.T @ table)


def test_deep_nesting():
    def nested(x):
        e = x
        for _ in range(10_000):
            e = pyo.sqrt(e * e + 1e-4)  # in all, sqrt(x² + 1)
        return e

    _, x, _, at = derivatives(make([1.0], nested))
    assert [part.item() for part in at(x)] == near([2**0.5, 2**-0.5, 2**-1.5])


def test_deeply_nested_sums():
    def recurrence(*x):
        e = x[0] ** 2
        for var in x[1:]:
            e = 0.999 * e + var + 1
        return e

    compiled, x, _, at = derivatives(m := make([1.0] * 3000, recurrence))
    ages = np.array([2999 - var.index() for var in compiled.variables])
    value, jacobian, _ = at(x)
    assert value == near([m.f()]) and jacobian[0] == near(0.999**ages * (1 + (ages == 2999)))


def test_long_sum():
    m = make([0.0] * 100_000, lambda *x: pyo.quicksum((v - 1) ** 2 for v in x))
    solve(m)
    assert np.allclose(values(m), 1)


@pytest.mark.parametrize("double", [lambda e: 0.25 * e + 0.75 * e, lambda e: pyo.sqrt(e * e)])
def test_chain_of_shared_expressions(double):
    m = make([3.0])
    m.e = pyo.Expression(range(101))
    m.e[0] = m.x[0] ** 2 + 1
    for k in range(100):
        m.e[k + 1] = double(m.e[k])
    m.f = pyo.Objective(expr=m.e[100] - 2 * m.x[0])
    solve(m)
    assert values(m) == near([1])


def test_the_untaken_branch_may_be_undefined():
    solve(m := make([-3.0], lambda x: pyo.Expr_if(x >= 0, pyo.sqrt(x) * pyo.log(x), (x + 1) ** 2)))
    assert values(m) == near([-1])


def test_mutable_exponent_on_a_negative_base():
    m = make([-3.0])
    m.p = pyo.Param(initialize=2, mutable=True)
    m.f = pyo.Objective(expr=m.x[0] ** m.p + 2 * m.x[0])
    solve(m)
    assert values(m) == near([-1])


def test_a_hessian_too_dense_to_hold_is_refused():
    m = make([0.0] * 30_000, lambda *x: pyo.quicksum(x) ** 2)
    with pytest.raises(ModelError, match="objective 'f'.*limit is 40,000,000"):
        solve(m, rewrite=False)
