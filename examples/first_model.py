"""Hock and Schittkowski's problem 71, with its duals."""

import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401  (registers the name 'golikov')

model = pyo.ConcreteModel()
model.x = x = pyo.Var([1, 2, 3, 4], bounds=(1, 5), initialize={1: 1, 2: 5, 3: 5, 4: 1})
model.cost = pyo.Objective(expr=x[1] * x[4] * (x[1] + x[2] + x[3]) + x[3])
model.product = pyo.Constraint(expr=x[1] * x[2] * x[3] * x[4] >= 25)
model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("golikov").solve(model, tee=True)
pyo.assert_optimal_termination(results)
print("x =", [round(x[i].value, 6) for i in x])
for constraint in (model.product, model.sphere):
    print(f"dual of {constraint.name}: {model.dual[constraint]:.7f}")
