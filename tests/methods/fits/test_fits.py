"""Sums of squares. Expected values come from NumPy's and SciPy's linear algebra, or from exact data."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, run, solve, values
from pytest import approx

from pyomo_golikov import SensitivityError, covariance

SEEDS = st.integers(0, 10**6)


def linear(matrix, data, form=lambda m, e: e**2, bounds=(None, None), rows=False):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(matrix.shape[1]), bounds=bounds)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.two = pyo.Param(mutable=True, initialize=2.0)
    fitted = [sum(float(a) * m.x[j] for j, a in enumerate(row)) for row in matrix]
    if rows:
        m.y = pyo.Var(range(len(data)))
        m.law = pyo.Constraint(range(len(data)), rule=lambda m, k: m.y[k] == fitted[k])
    terms = ((m.y if rows else fitted)[k] - float(value) for k, value in enumerate(data))
    m.f = pyo.Objective(expr=sum(form(m, e) for e in terms))
    return m


def in_years(degree):
    """Powers of the year, the same space in a good basis, and data."""
    t = np.linspace(1990, 2020, 40)
    basis = np.polynomial.chebyshev.chebvander((t - 2005) / 15, degree)
    return np.vander(t, degree + 1), basis, np.sin((t - 1990) / 4)


def least(basis, data):
    return np.sum((basis @ np.linalg.lstsq(basis, data, rcond=None)[0] - data) ** 2)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize(
    "form, weight",
    [
        (lambda m, e: e**2, 1),
        (lambda m, e: e * e, 1),
        (lambda m, e: (e + 0.5 - 0.5) * (e + 0.5 - 0.5), 1),
        (lambda m, e: m.two * e**2 / 3, 2 / 3),
        (lambda m, e: (e / m.two) ** 2, 1 / 4),
        (lambda m, e: e**2 / m.two**2, 1 / 4),
    ],
)
def test_a_quartic_in_calendar_years(form, weight, rows):
    powers, basis, data = in_years(4)
    results = solve(m := linear(powers, data, form, rows=rows))
    error = abs(m.f() / (weight * least(basis, data)) - 1)
    assert error < 1e-4 and error < 10 * results.golikov.objective_error


def test_a_variable_that_names_the_sum():
    powers, basis, data = in_years(4)
    m = linear(powers, data)
    m.total = pyo.Var()
    m.named = pyo.Constraint(expr=m.total == m.f.expr)
    m.f.set_value(-m.total)
    m.f.sense = pyo.maximize
    solve(m)
    assert m.total.value == approx(least(basis, data), rel=1e-4)


def test_a_fit_that_rounding_hides_is_a_stall():
    powers, _, data = in_years(7)
    results = run(linear(powers, data))
    assert results.solver.termination_condition != "optimal"
    assert "Centre the data" in results.solver.message


def test_a_narrow_valley_is_no_optimum_without_rewrites_either():
    powers, basis, data = in_years(4)
    results = run(m := linear(powers, data), rewrite=False)
    is_optimal = results.solver.termination_condition == "optimal"
    assert is_optimal == (m.f() == approx(least(basis, data), rel=1e-4))


@pytest.mark.parametrize("equal", [False, True])
def test_a_constrained_cubic_in_years(equal):
    powers, basis, data = in_years(3)
    m = linear(powers, data)
    at = sum(float(a) * m.x[j] for j, a in enumerate(powers[7]))
    m.limit = pyo.Constraint(expr=at == 0.2 if equal else at <= 0.2)
    system = np.block([[2 * basis.T @ basis, basis[7:8].T], [basis[7:8], np.zeros((1, 1))]])
    *best, price = np.linalg.solve(system, np.append(2 * basis.T @ data, 0.2))
    solve(m)
    assert m.f() == approx(np.sum((basis @ best - data) ** 2), rel=1e-6)
    assert m.dual[m.limit] == approx(-price, rel=1e-3)


@given(SEEDS)
@settings(max_examples=25)
def test_bounds_agree_with_nonnegative_least_squares(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 9)
    matrix = random.normal(size=(3 * count, count)) * 10 ** random.uniform(-4, 4, count)
    data, lengths = random.normal(size=3 * count), np.linalg.norm(matrix, axis=0)
    best = scipy.optimize.nnls(matrix, data)[0]
    solve(m := linear(matrix, data, bounds=(0, None)))
    assert values(m) * lengths == approx(best * lengths, abs=1e-7)
    slopes = 2 * matrix.T @ (matrix @ best - data)
    assert [m.rc[var] for var in m.x.values()] / lengths == approx(slopes / lengths, abs=1e-6)


@pytest.mark.parametrize("rows", [False, True])
def test_a_thermistor_from_a_start_that_is_decades_off(rows):
    """Meyer's law R = a exp(b/(T + c)), whose valley is long and curved."""
    answer, temperatures = [5.6e-3, 6180.0, 345.0], np.arange(50.0, 130, 5).tolist()
    data = [answer[0] * np.exp(answer[1] / (t + answer[2])) for t in temperatures]

    def law(x):
        return [x[0] * pyo.exp(x[1] / (t + x[2])) for t in temperatures]

    def squares(*x):
        return sum((y - d) ** 2 for y, d in zip(x[3:] or law(x), data, strict=True))

    def named(*x):
        return [y == fitted for y, fitted in zip(x[3:], law(x), strict=False)]

    solve(m := make([2, 4e5, 2.5e4] + rows * data, squares, named))
    assert values(m)[:3] == approx(answer, rel=1e-7)


def test_parameters_that_the_data_do_not_determine_are_named():
    matrix = np.random.default_rng(0).normal(size=(12, 4))
    matrix[:, 3] = matrix[:, 0] + matrix[:, 1]
    results = solve(m := linear(matrix, data := np.arange(12.0)))
    assert m.f() == approx(least(matrix, data))
    loose = sorted(var.name for var, _ in results.golikov.explanation.variables)
    assert loose == ["x[0]", "x[1]", "x[3]"]
    with pytest.raises(SensitivityError, match=r"do not determine x\[0\], x\[1\], x\[3\]"):
        covariance(m, [m.x])


def test_new_weights_are_seen_by_the_next_solve():
    m = make([0.0])
    m.w = pyo.Param(mutable=True, initialize=1.0)
    m.f = pyo.Objective(expr=m.w * (m.x[0] - 4) ** 2 + m.x[0] ** 2 + (m.x[0] + 1) ** 2)
    for m.w.value in (1.0, 8.0, -1.0):
        solve(m)
        assert m.x[0].value == approx((4 * m.w.value - 1) / (m.w.value + 2))


@pytest.mark.parametrize("rows", [False, True])
def test_covariance_of_a_regression(rows):
    random = np.random.default_rng(1)
    matrix, data = random.normal(size=(20, 3)), random.normal(size=20)
    solve(m := linear(matrix, data, rows=rows))
    inverse = np.linalg.inv(matrix.T @ matrix)
    assert covariance(m, [m.x]) == approx(inverse * least(matrix, data) / 17)
    assert covariance(m, [m.x], scale=False) == approx(inverse)
    if rows:
        assert covariance(m, [m.y[5]], scale=False) == approx(matrix[5] @ inverse @ matrix[5])


def test_a_parameter_on_its_bound_has_no_variance():
    matrix = np.column_stack([np.ones(8), np.arange(8.0)])
    solve(m := linear(matrix, data := 9 - np.arange(8.0), bounds=(0, None)))
    assert covariance(m, [m.x]) == approx(np.diag([np.var(data, ddof=1) / 8, 0]))


def test_covariance_needs_a_sum_of_squares():
    solve(m := make([1.0], lambda x: pyo.exp(x) - 2 * x))
    with pytest.raises(SensitivityError, match="not a sum of squares"):
        covariance(m, [m.x])
