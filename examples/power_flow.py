"""AC optimal power flow on a made-up grid of three buses. The duals are the prices of power."""

import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401

LOAD = {1: 0.0, 2: 0.4 + 0.1j, 3: 1.2 + 0.3j}  # per unit
PRICE = {1: 20.0, 2: 35.0}  # of the generators at these buses
LINES = {(1, 2): (0.02 + 0.10j, 1.0), (1, 3): (0.03 + 0.12j, 0.7), (2, 3): (0.02 + 0.08j, 1.0)}
ENDS = LINES | {(j, i): data for (i, j), data in LINES.items()}  # impedance, rating

m = pyo.ConcreteModel()
m.volts = pyo.Var(list(LOAD), bounds=(0.95, 1.05), initialize=1)
m.angle = pyo.Var(list(LOAD), initialize=0)
m.angle[1].fix(0)
m.p, m.q = pyo.Var(list(PRICE), bounds=(0, 2)), pyo.Var(list(PRICE), bounds=(-1, 1))


def flow(i, j):
    """Real and reactive power into the line at its end i."""
    y, both, delta = 1 / ENDS[i, j][0], m.volts[i] * m.volts[j], m.angle[i] - m.angle[j]
    along, across = m.volts[i] ** 2 - both * pyo.cos(delta), both * pyo.sin(delta)
    return y.real * along - y.imag * across, -y.imag * along - y.real * across


def balance(bus, part, generation, load):
    leaving = sum(flow(i, j)[part] for i, j in ENDS if i == bus)
    return (generation[bus] if bus in PRICE else 0) - leaving == load


m.real = pyo.Constraint(list(LOAD), rule=lambda m, i: balance(i, 0, m.p, LOAD[i].real))
m.reactive = pyo.Constraint(list(LOAD), rule=lambda m, i: balance(i, 1, m.q, LOAD[i].imag))
m.rating = pyo.Constraint(
    list(ENDS), rule=lambda m, i, j: sum(f**2 for f in flow(i, j)) <= ENDS[i, j][1] ** 2
)
m.cost = pyo.Objective(expr=sum(PRICE[i] * m.p[i] for i in PRICE))
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(m))
for bus in LOAD:
    print(f"bus {bus}: {m.volts[bus].value:.3f} pu, price {m.dual[m.real[bus]]:.2f}")
