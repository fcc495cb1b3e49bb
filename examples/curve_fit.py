"""Fit the oxygen demand of a water sample, y = ultimate * (1 - exp(-rate * t)), with standard errors.

The six measurements are from Box, Hunter and Hunter, "Statistics for Experimenters" (1978), as in
NIST's reference fit BoxBOD. NIST certifies 213.80941 +- 12.354515 and 0.54723749 +- 0.10455993.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_golikov import covariance

demand = {1: 109, 2: 149, 3: 149, 5: 191, 7: 213, 10: 224}  # mg/l, by day

m = pyo.ConcreteModel()
m.ultimate, m.rate = pyo.Var(initialize=1), pyo.Var(initialize=1)
m.squares = pyo.Objective(
    expr=sum((m.ultimate * (1 - pyo.exp(-m.rate * t)) - y) ** 2 for t, y in demand.items())
)
pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(m))

parameters = [m.ultimate, m.rate]
for var, error in zip(parameters, np.sqrt(covariance(m, parameters).diagonal()), strict=True):
    print(f"{var.name} = {var.value:.8g} +- {error:.8g}")
