"""Find the best blend in Haverly's pooling problem, and prove that it is the best.

Crudes A and B are mixed in a pool. The pool and crude C are blended into two products, each with a
limit on its sulphur. The best profit is 400 (Haverly, ACM SIGMAP Bulletin 25, 1978).
"""

import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401

cost, sulphur = {"A": 6, "B": 16, "C": 10}, {"A": 3, "B": 1, "C": 2}
price, limit, demand = {"X": 9, "Y": 15}, {"X": 2.5, "Y": 1.5}, {"X": 100, "Y": 200}

m = pyo.ConcreteModel()
m.feed = pyo.Var(["A", "B"], bounds=(0, 300))
m.from_pool, m.from_c = (pyo.Var(list(price), bounds=(0, 200)) for _ in range(2))
m.quality = pyo.Var(bounds=(1, 3), initialize=3)  # the pool's sulphur, in per cent

pooled = sum(m.from_pool.values())
made = {k: m.from_pool[k] + m.from_c[k] for k in price}
m.mass = pyo.Constraint(expr=sum(m.feed.values()) == pooled)
m.mixing = pyo.Constraint(expr=sum(sulphur[k] * m.feed[k] for k in m.feed) == m.quality * pooled)
m.market, m.purity = pyo.Constraint(list(price)), pyo.Constraint(list(price))
for k in price:
    m.market[k] = made[k] <= demand[k]
    m.purity[k] = m.quality * m.from_pool[k] + sulphur["C"] * m.from_c[k] <= limit[k] * made[k]
spent = sum(cost[k] * m.feed[k] for k in m.feed) + cost["C"] * sum(m.from_c.values())
m.profit = pyo.Objective(expr=sum(price[k] * made[k] for k in price) - spent, sense=pyo.maximize)

solver = pyo.SolverFactory("golikov")
solver.solve(m)
print(f"The local solution has a profit of {m.profit():.1f} at {m.quality.value:.2f}% sulphur.")

results = solver.solve(m, options={"prove": True})
print(results.solver.message)
print(f"The best has a profit of {m.profit():.1f} at {m.quality.value:.2f}% sulphur.")
