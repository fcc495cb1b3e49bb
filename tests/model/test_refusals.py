"""What is not a nonlinear programme is refused by name."""

import pyomo.environ as pyo
import pytest
from models import hs71, near, run, solve, values
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_golikov import ModelError


def _valueless(m):
    m.bad = pyo.Param(mutable=True)
    m.c.add(m.bad * m.x[0] <= 9)


def _derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.v = pyo.Var(m.t)
    m.bad = DerivativeVar(m.v)


def _integral(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.bad = Integral(m.t, rule=lambda m, t: t * m.x[0])


def _variable(m, **keywords):
    m.bad = pyo.Var(**keywords)
    m.c.add(m.bad <= m.x[0])


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda m: _variable(m, bounds=(2, 1)), "above its upper"),
        (lambda m: m.add_component("bad", pyo.Objective(expr=m.x[0])), "objective"),
        (_valueless, "no value"),
        (_derivative, "discretise"),
        (_integral, "discretise"),
    ],
)
def test_bad_models_are_refused_by_name(spoil, cause):
    m = hs71()
    spoil(m)
    with pytest.raises(ModelError, match=cause) as caught:
        run(m)
    assert "bad" in str(caught.value)
    assert values(m) == [1, 5, 5, 1]


def test_abstract_model():
    with pytest.raises(ModelError, match="create_instance"):
        run(pyo.AbstractModel())


@pytest.mark.parametrize(
    "indices, rule",
    [((), lambda m, t: m.height * t**2), (([1, 2],), lambda m, i, t: m.height * t**2)],
)
def test_an_integral_may_be_declared_after_the_discretisation(indices, rule):
    """On four intervals, the trapezoidal rule gives 11/32 for t² from 0 to 1."""
    m = pyo.ConcreteModel()
    m.t, m.height = ContinuousSet(bounds=(0, 1)), pyo.Var()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.area = Integral(*indices, m.t, wrt=m.t, rule=rule)
    m.target = pyo.Constraint(expr=next(iter(m.area.values())) == 11)
    solve(m)
    assert m.height.value == near(32)
