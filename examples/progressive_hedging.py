"""A two-stage programme by mpi-sppy's progressive hedging.

Run it with: mpiexec -n 2 python -m mpi4py progressive_hedging.py
"""

import pyomo.environ as pyo
from mpi4py import MPI
from mpisppy.opt.ph import PH
from mpisppy.utils import sputils

import pyomo_golikov  # noqa: F401

DEMAND = {"low": 2.0, "usual": 3.0, "high": 4.0, "peak": 6.0}


def scenario(name):
    """Build capacity now. Output grows with its square root, and a shortfall is bought dearly."""
    m = pyo.ConcreteModel(name)
    m.capacity = pyo.Var(bounds=(0.1, 50), initialize=1)
    m.bought = pyo.Var(bounds=(0, None))
    m.supply = pyo.Constraint(expr=pyo.sqrt(m.capacity) + m.bought >= DEMAND[name])
    m.cost = pyo.Objective(expr=0.3 * m.capacity + m.bought + m.bought**2)
    sputils.attach_root_node(m, 0.3 * m.capacity, [m.capacity])
    m._mpisppy_probability = 1 / len(DEMAND)
    return m


options = {
    "solver_name": "golikov",
    "PHIterLimit": 500,
    "defaultPHrho": 0.02,
    "convthresh": 1e-7,
    "verbose": False,
    "display_progress": False,
    "display_timing": False,
    "iter0_solver_options": {},
    "iterk_solver_options": {},
}
hedging = PH(options, list(DEMAND), scenario)
_, hedged, _ = hedging.ph_main()

if MPI.COMM_WORLD.Get_rank() == 0:
    whole = sputils.create_EF(list(DEMAND), scenario)
    pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(whole))
    print(f"progressive hedging {hedged:.4f}, extensive form {pyo.value(whole.EF_Obj):.4f}")
