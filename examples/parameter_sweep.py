"""The lightest can of each volume, under a limit on its height. Writes parameter_sweep.png."""

import math

import pyomo.environ as pyo
from matplotlib import pyplot

from pyomo_golikov import sweep


def build():
    m = pyo.ConcreteModel()
    m.volume = pyo.Param(initialize=1, mutable=True)
    m.radius = pyo.Var(bounds=(0, None), initialize=1)
    m.height = pyo.Var(bounds=(0, 1.5), initialize=1)
    m.holds = pyo.Constraint(expr=math.pi * m.radius**2 * m.height == m.volume)
    m.area = pyo.Objective(expr=2 * math.pi * m.radius * (m.radius + m.height))
    return m


# For a cluster, add executor=distributed.Client("tcp://scheduler:8786").
rows = sweep(build, {"volume": [k / 10 for k in range(1, 61)]}, ["radius", "height", "area"])
print(rows[9])
for name in ("radius", "height"):
    pyplot.plot([row["volume"] for row in rows], [row[name] for row in rows], label=name)
pyplot.xlabel("volume")
pyplot.legend()
pyplot.savefig("parameter_sweep.png")
