"""Minimise the integral of x² + u² with dx/dt = u and x(0) = 1. The optimum is tanh(1)."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_golikov  # noqa: F401

m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 1))
m.x, m.u, m.spent = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
m.dx, m.dspent = DerivativeVar(m.x), DerivativeVar(m.spent)
m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
m.spending = pyo.Constraint(m.t, rule=lambda m, t: m.dspent[t] == m.x[t] ** 2 + m.u[t] ** 2)
m.x[0].fix(1)
m.spent[0].fix(0)
m.cost = pyo.Objective(expr=m.spent[1])
pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=3)

pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(m))
print(f"cost {m.cost():.7f}")
