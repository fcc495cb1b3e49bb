import pyomo.environ as pyo
import pytest
from models import hs71, make, near, solve, values

from pyomo_golikov import ModelError, SensitivityError, sensitivity


def split(sense=1):
    m = make([0, 0], lambda x, y: sense * (x * x + 2 * y * y), sense=sense)
    m.b = pyo.Param(initialize=3, mutable=True)
    m.c.add(m.x[0] + m.x[1] == m.b)
    m.c.add(m.x[0] <= 2.5)
    return m


@pytest.mark.parametrize("sense", [1, -1])
def test_by_hand(sense):
    solve(m := split(sense))
    found = sensitivity(m, m.b)
    slopes = [found[item, m.b] for item in (m.x[0], m.x[1], m.f, m.c[0])]
    assert slopes == near([2 / 3, 1 / 3, 4 * sense, 4 / 3 * sense])
    assert found.inverse_reduced_hessian([m.x[0]]).item() == near(sense / 6)
    small, large = found.estimate([(m.b, 3.3)]), found.estimate([(m.b, 6)])
    assert small.values[m.x[0]] == near(2.2) and not small.active_set_changes
    assert large.active_set_changes == [(m.c[1], "becomes active")]


def test_against_finite_differences():
    m = hs71()
    m.p, m.w = pyo.Param(range(3), initialize=1.0, mutable=True), pyo.Var(initialize=1.0)
    m.w.fix()
    m.x[0].setlb(m.p[0] ** 2)
    m.c[0] = m.x[0] * m.x[1] * m.x[2] * m.x[3] ** m.w >= 25 * m.p[1]
    m.f = m.f.expr + pyo.tanh(m.p[2] - 1) * m.x[1] ** 2

    def state():
        solve(m, tol=1e-11)
        return [*values(m), m.f(), m.dual[m.c[0]], m.dual[m.c[1]]]

    state()
    found = sensitivity(m, [m.p, m.w])
    for parameter in (*m.p.values(), m.w):
        sides = []
        for value in (1 + 1e-5, 1 - 1e-5, 1):
            parameter.set_value(value)
            sides.append(state())
        slopes = [(a - b) / 2e-5 for a, b in zip(*sides[:2], strict=True)]
        assert [found[item, parameter] for item in (*m.x.values(), m.f, *m.c.values())] == near(
            slopes, 1e-4
        )


@pytest.mark.parametrize(
    "row, cause",
    [(lambda x, y: x <= 2, "multiplier of 0"), (lambda x, y: 2 * x + 2 * y == 6, "dependent")],
)
def test_undefined(row, cause):
    m = split()
    m.c.add(row(*m.x.values()))
    solve(m)
    with pytest.raises(SensitivityError, match=cause):
        sensitivity(m, m.b)


def test_a_model_that_has_changed_since():
    solve(m := split())
    m.b = 1
    with pytest.raises(ModelError, match="Solve it first"):
        sensitivity(m, m.b)
