"""Commit three generators over six hours. Their costs are convex, so the answer is proved."""

import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401

DEMAND = [150, 300, 520, 600, 380, 200]  # MW
# Each has its least and most power, its costs for 1, P and P², and the cost of a start.
GENERATORS = {
    "coal": (100, 350, 500, 10.0, 0.004, 900),
    "gas": (50, 250, 200, 16.0, 0.008, 200),
    "peaker": (10, 120, 40, 28.0, 0.020, 30),
}

m = pyo.ConcreteModel()
hours = range(len(DEMAND))
m.on, m.start = (pyo.Var(list(GENERATORS), hours, within=pyo.Binary) for _ in range(2))
m.power = pyo.Var(list(GENERATORS), hours, bounds=(0, None))
m.balance = pyo.Constraint(hours, rule=lambda m, t: sum(m.power[:, t]) == DEMAND[t])
m.limits, costs = pyo.ConstraintList(), []
for name, (least, most, idle, linear, square, starting) in GENERATORS.items():
    for t in hours:
        on, power = m.on[name, t], m.power[name, t]
        m.limits.add(power >= least * on)
        m.limits.add(power <= most * on)
        m.limits.add(m.start[name, t] >= on - (m.on[name, t - 1] if t else 0))
        costs.append(idle * on + linear * power + square * power**2 + starting * m.start[name, t])
m.cost = pyo.Objective(expr=sum(costs))
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("golikov").solve(m, tee=True)
pyo.assert_optimal_termination(results)
for t in hours:
    running = ", ".join(name for name in GENERATORS if m.on[name, t].value)
    print(f"hour {t}: price {m.dual[m.balance[t]]:5.2f} with {running}")
print(f"cost {m.cost():.1f}, and no plan costs less than {results.problem.lower_bound:.1f}")
