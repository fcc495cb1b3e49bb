"""Fit y = a exp(-b t) to noisy data, with standard errors."""

import numpy as np
import pyomo.environ as pyo

from pyomo_golikov import sensitivity

times = np.linspace(0, 4, 40)
data = 2.5 * np.exp(-1.3 * times) + np.random.default_rng(1).normal(0, 0.02, len(times))

m = pyo.ConcreteModel()
m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=1)
m.squares = pyo.Objective(
    expr=sum((m.a * pyo.exp(-m.b * t) - y) ** 2 for t, y in zip(times, data, strict=True))
)
pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(m))

variance = m.squares() / (len(times) - 2)
covariance = 2 * variance * sensitivity(m).inverse_reduced_hessian([m.a, m.b])
for var, error in zip((m.a, m.b), np.sqrt(covariance.diagonal()), strict=True):
    print(f"{var.name} = {var.value:.3f} +- {error:.3f}")
