"""Choose a reactor and a way to purify its product, each by a Disjunction.

A is converted to B by a first-order reaction. A stirred tank is cheap to buy, and a tube converts more
in the same volume. What is left of A may be recycled through a column, or purged.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_golikov  # noqa: F401

RATE, DEMAND = 0.4, 10.0  # 1/h, and kmol/h of B

m = pyo.ConcreteModel()
m.fresh, m.feed = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(10, 50))  # kmol/h of A
m.conversion, m.volume = pyo.Var(bounds=(0.05, 0.98)), pyo.Var(bounds=(1, 400))
m.reactor_cost, m.column_cost = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 200))
m.demand = pyo.Constraint(expr=m.feed * m.conversion == DEMAND)
damkoehler = RATE * m.volume / m.feed

m.tank, m.tube, m.column, m.purge = Disjunct(), Disjunct(), Disjunct(), Disjunct()
m.tank.law = pyo.Constraint(expr=m.conversion == damkoehler / (1 + damkoehler))
m.tank.cost = pyo.Constraint(expr=m.reactor_cost >= 10 + 2 * m.volume**0.6)
m.tube.law = pyo.Constraint(expr=m.conversion == 1 - pyo.exp(-damkoehler))
m.tube.cost = pyo.Constraint(expr=m.reactor_cost >= 25 + 3 * m.volume**0.6)
m.column.recycle = pyo.Constraint(expr=m.fresh == DEMAND)
m.column.cost = pyo.Constraint(expr=m.column_cost >= 8 + 0.8 * (m.feed - DEMAND))
m.purge.once_through = pyo.Constraint(expr=m.fresh == m.feed)
m.reactor, m.recovery = Disjunction(expr=[m.tank, m.tube]), Disjunction(expr=[m.column, m.purge])
m.cost = pyo.Objective(expr=6 * m.fresh + m.reactor_cost + m.column_cost)

results = pyo.SolverFactory("golikov").solve(m, tee=True)
pyo.assert_optimal_termination(results)
chosen = [unit.name for unit in (m.tank, m.tube, m.column, m.purge) if unit.indicator_var.value]
print(f"{' and '.join(chosen)}: conversion {m.conversion.value:.3f}, cost {m.cost():.2f}")
