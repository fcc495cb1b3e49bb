"""The paper's five methods on one convex problem, with τ fixed. Writes methods.png."""

import pyomo.environ as pyo

from pyomo_golikov import plot_convergence, theorem3


def build():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=pyo.exp(m.x) + (m.y - 2) ** 2 + m.z**4 + m.z**2)
    m.plane = pyo.Constraint(expr=m.x + m.y + m.z == 2)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    return m


runs = {}
for method in ("simple", "seidel", "newton", "corrected", "level"):
    model = build()
    options = {"method": method, "fixed_tau": True, "tau": 2, "inner_tol": 1e-11, "phi_eq": "phi2"}
    runs[method] = pyo.SolverFactory("golikov").solve(model, options=options)
    print(f"{method:10}{model.cost():.7f} in {len(runs[method].golikov.history)} outer steps")
print(theorem3(model, phi_eq="phi2"))
plot_convergence(runs).savefig("methods.png")
