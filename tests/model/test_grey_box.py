"""ExternalGreyBoxBlock, beside the same equations written out in Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from models import make, near, solve, values
from pyomo.contrib.pynumero.examples.external_grey_box.react_example.reactor_model_outputs import (
    ReactorConcentrationsOutputModel,
)
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)

from pyomo_golikov import EvaluationError, ModelError, sensitivity


class Circle(ExternalGreyBoxModel):
    """a² + b² = 4, with the output a b and the objective (a - 3)²."""

    def input_names(self):
        return ["a", "b"]

    def equality_constraint_names(self):
        return ["circle"]

    def output_names(self):
        return ["product"]

    def has_objective(self):
        return True

    def set_input_values(self, x):
        self.a, self.b = x

    def evaluate_equality_constraints(self):
        return np.array([self.a**2 + self.b**2 - 4])

    def evaluate_outputs(self):
        return np.array([self.a * self.b])

    def evaluate_objective(self):
        return (self.a - 3) ** 2

    def evaluate_jacobian_equality_constraints(self):
        return sp.coo_matrix([[2 * self.a, 2 * self.b]])

    def evaluate_jacobian_outputs(self):
        return sp.coo_matrix([[self.b, self.a]])

    def evaluate_grad_objective(self):
        return np.array([2 * (self.a - 3), 0])


class CircleWithHessian(Circle):
    asked = 0

    def set_equality_constraint_multipliers(self, y):
        (self.y,) = y

    def set_output_constraint_multipliers(self, w):
        (self.w,) = w

    def evaluate_hessian_equality_constraints(self):
        self.asked += 1
        return sp.coo_matrix(2 * self.y * np.eye(2))

    def evaluate_hessian_outputs(self):
        return sp.coo_matrix([[0, 0], [self.w, 0]])

    def evaluate_hessian_objective(self):
        return sp.coo_matrix([[2, 0], [0, 0]])


def boxed(box):
    m = make([1.0, 0.0, 0.0], lambda a, b, p: -p, lambda a, b, p: [p <= 1.5])
    m.box = ExternalGreyBoxBlock()
    m.box.set_external_model(box, inputs=[m.x[0], m.x[1]], outputs=[m.x[2]])
    return m


@pytest.mark.parametrize("kind", [Circle, CircleWithHessian])
@pytest.mark.parametrize("fixed", [False, True])
def test_as_if_written_out(kind, fixed):
    plain = make(
        [1.0, 0.0, 0.0],
        lambda a, b, p: (a - 3) ** 2 - p,
        lambda a, b, p: [p <= 1.5, a * a + b * b == 4, a * b - p == 0],
    )
    m = boxed(box := kind())
    for model in (plain, m):
        if fixed:
            model.x[1].fix(0.5)
        solve(model)
    assert values(m) == near(values(plain))
    duals = m.dual[m.box]
    assert [m.dual[m.c[0]], *duals.values()] == near([plain.dual[c] for c in plain.c.values()])
    assert list(duals) == ["box.circle", "box.output_constraints[product]"]
    assert kind is Circle or fixed or box.asked  # a square model needs no Hessian


def test_pyomos_reactor():
    """The figures are those that Pyomo's own test of this example expects of CyIpopt."""
    m = pyo.ConcreteModel()
    m.reactor = ExternalGreyBoxBlock(external_model=ReactorConcentrationsOutputModel())
    for name, value in ("k1", 5 / 6), ("k2", 5 / 3), ("k3", 1 / 6000), ("caf", 10000):
        m.reactor.inputs[name].fix(value)
    m.gain = pyo.Objective(expr=m.reactor.outputs["cb"], sense=pyo.maximize)
    solve(m)
    assert [m.reactor.inputs["sv"](), m.gain()] == pytest.approx([1.34381, 1072.4372], rel=1e-4)


def test_faults_name_the_block():
    m = boxed(box := Circle())
    box.evaluate_outputs = lambda: {}["lost"]
    with pytest.raises(EvaluationError, match="'box': it raised KeyError"):
        solve(m)
    box.evaluate_outputs = lambda: np.zeros(2)
    with pytest.raises(ModelError, match="'box' returned the shape"):
        solve(m)
    assert values(m) == [1, 0, 0]


def test_sensitivities_are_refused():
    solve(m := boxed(Circle()))
    with pytest.raises(ModelError, match="grey box 'box'"):
        sensitivity(m)


class Unweighted(ExternalGreyBoxModel):
    """log(a) - a/2, whose Hessian leaves out the multiplier."""

    def input_names(self):
        return ["a"]

    def output_names(self):
        return ["gain"]

    def set_input_values(self, values):
        (self.a,) = values

    def set_output_constraint_multipliers(self, _):
        pass

    def evaluate_outputs(self):
        return np.array([np.log(self.a) - self.a / 2])

    def evaluate_jacobian_outputs(self):
        return sp.coo_matrix([[1 / self.a - 0.5]])

    def evaluate_hessian_outputs(self):
        return sp.coo_matrix([[-1 / self.a**2]])


def test_a_hessian_that_ignores_the_multipliers_is_not_used():
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Unweighted())
    m.box.inputs["a"].value, m.box.inputs["a"].lb = 1, 0.1
    m.f = pyo.Objective(expr=m.box.outputs["gain"], sense=pyo.maximize)
    assert solve(m).solver.iterations < 15 and m.box.inputs["a"].value == near(2)


def test_a_search_does_not_take_the_rows_of_a_box_for_linear():
    """With a b >= 1 on the circle, the largest a has a² = 2 + √3."""
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Circle())
    m.box.inputs.set_values({"a": 1.6, "b": 1.0})
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 3))
    m.enough = pyo.Constraint(expr=m.box.outputs["product"] >= m.n)
    solve(m)
    assert m.n.value == 1 and m.box.inputs["a"].value == near((2 + 3**0.5) ** 0.5, 1e-5)
