"""A line through data with outliers. Absolute deviations ignore them, and squares do not."""

import numpy as np
import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401  (registers the name 'golikov')

times = np.linspace(0, 10, 101)
readings = 2 * times + 1 + np.random.default_rng(0).normal(0, 0.02, len(times))
readings[::10] += 30  # a sensor that sticks

for name, loss in ("squares", lambda e: e**2), ("absolute deviations", abs):
    model = pyo.ConcreteModel()
    model.slope, model.offset = pyo.Var(initialize=0), pyo.Var(initialize=0)
    errors = (model.slope * t + model.offset - y for t, y in zip(times, readings, strict=True))
    model.loss = pyo.Objective(expr=sum(map(loss, errors)))
    pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(model))
    print(f"{name}: slope {model.slope.value:.1f}, offset {model.offset.value:.1f}")
