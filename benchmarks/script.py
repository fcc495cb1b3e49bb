"""Time a small script from the start of Python to its end, beside the same script with Ipopt."""

import os
import statistics
import subprocess
import sys
import time

TURNS = 9
SCRIPT = """
import pyomo.environ as pyo
{imports}
m = pyo.ConcreteModel()
m.x = pyo.Var(range(4), bounds=(1, 5), initialize=3)
a, b, c, d = m.x.values()
m.cost = pyo.Objective(expr=a * d * (a + b + c) + c)
m.product = pyo.Constraint(expr=a * b * c * d >= 25)
m.sphere = pyo.Constraint(expr=a * a + b * b + c * c + d * d == 40)
pyo.assert_optimal_termination(pyo.SolverFactory("{solver}").solve(m))
"""


def seconds(solver: str) -> float:
    code = SCRIPT.format(solver=solver, imports="import pyomo_golikov" * (solver == "golikov"))
    # An installed package has its byte code, so this one must be allowed to keep its own.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)
    return time.perf_counter() - began


turns = [(seconds("golikov"), seconds("ipopt")) for _ in range(TURNS)]
ours, theirs = map(statistics.median, zip(*turns, strict=True))
print(f"golikov {ours:.2f} s, ipopt {theirs:.2f} s, ratio {ours / theirs:.2f}")
