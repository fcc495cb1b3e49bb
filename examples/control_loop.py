"""Model predictive control of a tank's level, re-solved at each step. Writes control_loop.png."""

import pyomo.environ as pyo
from matplotlib import pyplot

import pyomo_golikov  # noqa: F401

STEP, HORIZON, TARGET = 0.25, 20, 2.0

m = pyo.ConcreteModel()
m.measured = pyo.Param(initialize=0.5, mutable=True)
m.level = pyo.Var(range(HORIZON + 1), bounds=(0, 3), initialize=1)
m.inflow = pyo.Var(range(HORIZON), bounds=(0, 2))
m.start = pyo.Constraint(expr=m.level[0] == m.measured)
m.tank = pyo.Constraint(
    range(HORIZON),
    rule=lambda m, k: m.level[k + 1] == m.level[k] + STEP * (m.inflow[k] - pyo.sqrt(m.level[k])),
)
m.cost = pyo.Objective(
    expr=sum(
        (m.level[k + 1] - TARGET) ** 2 + 0.1 * (m.inflow[k] - TARGET**0.5) ** 2 for k in m.inflow
    )
)

solver = pyo.SolverFactory("golikov")  # the same object each time, so that it can reuse its work
levels, inflows = [m.measured.value], []
for k in range(60):
    m.measured = levels[-1]
    pyo.assert_optimal_termination(solver.solve(m))
    inflows.append(m.inflow[0].value)
    spill = 0.6 if k == 30 else 0.0  # which the controller does not foresee
    levels.append(levels[-1] + STEP * (inflows[-1] - levels[-1] ** 0.5) - spill)

print(f"final level {levels[-1]:.4f}")
pyplot.plot(levels, label="level")
pyplot.stairs(inflows, label="inflow", baseline=None)
pyplot.xlabel("step")
pyplot.legend()
pyplot.savefig("control_loop.png")
