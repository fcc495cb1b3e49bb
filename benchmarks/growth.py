"""How a step's time and the memory grow with size, and how soon an overloaded grid is explained."""

import logging
import tracemalloc

import one_thread  # noqa: F401  (before NumPy)

# isort: split
import families
import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401


def solve(model, **options):
    return pyo.SolverFactory("golikov").solve(model, options={"reuse": False, **options}).solver


def cost(build, n: int) -> tuple[float, int]:
    """Seconds for one step, and the peak of the bytes that Python and NumPy allocate."""
    model = build(n)
    start = [(var, var.value) for var in model.component_data_objects(pyo.Var)]
    runs = []
    for steps in (0, 3000, 3):
        for var, value in start:
            var.set_value(value, skip_validation=True)
        if steps == 3:
            tracemalloc.start()
        runs.append(solve(model, max_iter=steps))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (runs[1].time - runs[0].time) / runs[1].iterations, peak


logging.disable(logging.WARNING)
for family in (families.beam, families.rocket, families.reactor):
    small, large = cost(family, 500), cost(family, 5000)
    print(f"{family.__name__}: step x{large[0] / small[0]:.1f}, memory x{large[1] / small[1]:.1f}")

feasible, grid = solve(families.power_flow("1354_pegase")), families.power_flow("1354_pegase")
bus = max(grid.demand, key=lambda i: grid.demand[i].value)
grid.demand[bus] = 1000
overloaded = solve(grid)
print(f"bus {bus} overloaded: {overloaded.time / feasible.time:.1f} times the feasible solve")
print(overloaded.message)
