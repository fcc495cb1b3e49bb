"""How a step's time and the memory grow with size, and how soon an overloaded grid is explained."""

import logging
import tracemalloc

import one_thread  # noqa: F401  (before NumPy)

# isort: split
import families
import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401

TURNS = 5


def solve(model, **options):
    return pyo.SolverFactory("golikov").solve(model, options={"reuse": False, **options}).solver


def cost(build, n: int) -> tuple[float, int]:
    """Seconds for one step, and the peak of the bytes that Python and NumPy allocate."""
    model = build(n)
    start = [(var, var.value) for var in model.component_data_objects(pyo.Var)]

    def run(steps: int):
        for var, value in start:
            var.set_value(value, skip_validation=True)
        return solve(model, max_iter=steps)

    # The difference of two times is noisy, so each is the least of several.
    turns = [(run(0), run(3000)) for _ in range(TURNS)]
    set_up, whole = (min(found.time for found in runs) for runs in zip(*turns, strict=True))
    tracemalloc.start()
    run(3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (whole - set_up) / turns[0][1].iterations, peak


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
