"""Real packages that call a solver by name."""

import pandas
import pyomo.environ as pyo
from models import HS71_OPTIMUM, hs71, make, near, solve, values
from pyomo.contrib.parmest import parmest
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from pyomo_golikov import as_ipopt


def test_multistart():
    m = make([1.5], lambda x: (x * x - 1) ** 2 + 0.1 * (x + 1) ** 2, bounds=[(-2, 2)])
    pyo.SolverFactory("multistart").solve(m, solver="golikov", iterations=25)
    assert values(m) == near([-1])


def test_gdpopt():
    m = make([0, 0], lambda x, y: (x - 3) ** 2 + y * y, bounds=[(-5, 5)] * 2)
    x, y = m.x.values()
    m.either = Disjunction(expr=[[x * x + y * y <= 1], [(x - 3) ** 2 + (y - 2) ** 2 <= 1]])
    pyo.SolverFactory("gdpopt.enumerate").solve(m, nlp_solver="golikov")
    assert values(m) == near([3, 1], 1e-5)


def test_mpec():
    """The follower's best reply is y = max(x - 1, 0), so the leader minimises (x - 3)² + (x - 1)²."""
    m = make([0, 0], lambda x, y: (x - 3) ** 2 + y * y)
    x, y = m.x.values()
    m.pair = Complementarity(expr=complements(y >= 0, y - x + 1 >= 0))
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    solve(m)
    assert values(m) == near([2, 1], 1e-5)


def test_scale_model():
    m = hs71()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[1], 10), (m.c[0], 0.1)])
    transformation = pyo.TransformationFactory("core.scale_model")
    solve(scaled := transformation.create_using(m))
    transformation.propagate_solution(scaled, m)
    assert [m.f(), m.dual[m.c[0]]] == near([HS71_OPTIMUM, 0.5522937])


def test_mindtpy_through_the_switch():
    m = make([0, 0], lambda x, k: -x - 1.1 * k, lambda x, k: [x * x + k * k <= 10], [(0, 5)] * 2)
    m.x[1].domain = pyo.Integers
    m.del_component(m.dual)
    real = pyo.SolverFactory.get_class("ipopt")
    with as_ipopt():
        pyo.SolverFactory("mindtpy").solve(m, mip_solver="appsi_highs", nlp_solver="ipopt")
    assert values(m) == near([6**0.5, 2], 1e-5)
    assert pyo.SolverFactory.get_class("ipopt") is real


def test_the_switch_covers_the_new_interface():
    with as_ipopt():
        for solver in (pyo.SolverFactory("ipopt_v2"), NewFactory("ipopt")):
            solver.solve(m := make([0.0], lambda x: (x - 2) ** 2))
            assert values(m) == near([2]) and solver.name == "golikov"
    assert NewFactory("ipopt").name == "ipopt"


class Decay(Experiment):
    def __init__(self, time):
        self.time = time

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.k, m.y = pyo.Var(initialize=1), pyo.Var()
        m.k.fix()
        m.law = pyo.Constraint(expr=m.y == pyo.exp(-m.k * self.time))
        m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
        m.experiment_outputs[m.y] = pyo.exp(-0.4 * self.time)
        m.unknown_parameters[m.k] = pyo.ComponentUID(m.k)
        return m


def test_parmest_through_the_switch():
    with as_ipopt():
        _, theta = parmest.Estimator([Decay(t) for t in (1, 2, 3)], obj_function="SSE").theta_est()
    assert pandas.Series(theta)["k"] == near(0.4)
