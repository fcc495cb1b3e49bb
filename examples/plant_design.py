"""Simulate a plant, free a few Vars, add a specification and optimise, without losing the steady state.

Three stirred tanks turn A into the product B, which decays into C. Unreacted A is partly recycled.
"""

import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401

FEED = {"A": 10.0, "B": 0.0, "C": 0.0}  # mol/s
DENSITY = 1e4  # mol/m3
TANKS = [1, 2, 3]

m = pyo.ConcreteModel()
m.flow = pyo.Var([0, *TANKS], list(FEED), bounds=(0, None), initialize=3)  # mol/s, 0 is the mixer
m.volume = pyo.Var(TANKS, bounds=(0.1, 20))  # m3
m.temperature = pyo.Var(bounds=(300, 380))  # K
m.recycled = pyo.Var(bounds=(0, 0.9))  # This is the share of the unreacted A.


def rate(tank, species, factor, activation):
    fraction = m.flow[tank, species] / sum(m.flow[tank, :])
    return factor * pyo.exp(-activation / m.temperature) * DENSITY * fraction * m.volume[tank]


@m.Constraint(list(FEED))
def mixer(m, species):
    back = m.recycled * m.flow[3, "A"] if species == "A" else 0
    return m.flow[0, species] == FEED[species] + back


@m.Constraint(TANKS, list(FEED))
def balance(m, tank, species):
    first, second = rate(tank, "A", 2e4, 6000), rate(tank, "B", 3e6, 8500)
    made = {"A": -first, "B": first - second, "C": second}[species]
    return m.flow[tank, species] == m.flow[tank - 1, species] + made


solver = pyo.SolverFactory("golikov")
m.volume.fix(1)
m.temperature.fix(320)
m.recycled.fix(0.2)
pyo.assert_optimal_termination(solver.solve(m))
print(f"simulated: {m.flow[3, 'B'].value:.2f} mol/s of B")

for var in m.volume, m.temperature, m.recycled:
    var.unfix()
m.wanted = pyo.Param(initialize=9, mutable=True)
m.production = pyo.Constraint(expr=m.flow[3, "B"] >= m.wanted)
heating = 0.02 * (m.temperature - 300) * sum(m.flow[0, :])
m.cost = pyo.Objective(expr=sum(3 * m.volume[tank] ** 0.7 for tank in TANKS) + heating)
pyo.assert_optimal_termination(solver.solve(m))
print(f"optimised: cost {m.cost():.3f} at {m.temperature.value:.1f} K")

# No plant can make this much B. The answer is still a steady state, and says what it misses.
m.wanted = 9.95
print(solver.solve(m).solver.message)
