import multiprocessing
import os
import pickle
import subprocess
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from models import make, near, run, solve

from pyomo_golikov import OptionError

# The stationary points of x⁴ - 4x² + x, of which the outer two are minima.
BEST, _, OTHER = np.sort(np.roots([4, 0, -8, 1]))


def wells():
    """The row holds y at 1, with the dual 2y/3y² = 2/3."""
    return make([1.5, 2], lambda x, y: x**4 - 4 * x * x + x + y * y, lambda x, y: [y**3 >= 1])


def test_one_start_is_the_default():
    assert not solve(m := wells()).golikov.solutions
    assert m.x[0].value == near(OTHER)


def test_the_best_is_loaded_with_its_duals_and_another_can_be():
    best, other = solve(m := wells(), starts=12).golikov.solutions
    assert m.x[0].value == near(BEST) and m.dual[m.c[0]] == near(2 / 3)
    assert best.objective < other.objective and 2 <= best.count + other.count <= 12
    other.load()
    assert m.x[0].value == near(OTHER) and pyo.value(m.f) == near(other.objective)


@pytest.mark.parametrize("start", [-2, 2])
def test_of_equally_good_solutions_the_one_from_the_models_own_values_is_loaded(start):
    """The minima at 0.3 ± √2 are mirror images, but for a tilt as small as rounding."""
    m = make([start], lambda x: (x - 0.3) ** 4 - 4 * (x - 0.3) ** 2 + 1e-13 * x)
    assert len(solve(m, starts=12).golikov.solutions) == 2
    assert m.x[0].value == near(0.3 + np.copysign(np.sqrt(2), start))


def test_a_large_constant_in_the_objective_makes_no_tie():
    (m := wells()).f.expr += 1e9
    solve(m, starts=12)
    assert m.x[0].value == near(BEST)


def _counts(**options):
    found = solve(wells(), starts=12, **options).golikov.solutions
    return [(round(one.objective, 6), one.count) for one in found]


@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
)
def test_workers_find_what_one_process_finds(pool):
    with pool(2) as executor:
        assert _counts(executor=executor, seed=5) == _counts(seed=5)


def test_a_pool_that_has_broken_loses_no_start():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        executor.submit(os._exit, 1).exception()
        assert _counts(executor=executor, seed=5) == _counts(seed=5)


@pytest.mark.parametrize("kind", ["kernel", "nl"])
def test_workers_without_a_concrete_model(kind, tmp_path):
    if kind == "kernel":
        model = kernel.block()
        x = model.x = kernel.variable(value=1.5)
        model.f = kernel.objective(x**4 - 4 * x * x + x + 1)
    else:
        wells().write(model := str(tmp_path / "wells.nl"))
    with ThreadPoolExecutor(1) as executor:
        options = {"starts": 12, "executor": executor}
        results = pyo.SolverFactory("golikov").solve(model, options=options)
    assert results.golikov.solutions[0].objective == near(BEST**4 - 4 * BEST**2 + BEST + 1)


def test_a_convex_model_needs_one_start():
    found = solve(make([3], lambda x: pyo.exp(x) - x), starts=50).golikov.solutions
    assert [one.count for one in found] == [1]


def test_the_time_limit_ends_the_search_with_what_it_has():
    results = solve(wells(), starts=10**5, time_limit=2)
    assert "of the 100000 asked for" in results.solver.message


def test_a_model_with_kinks():
    solve(m := make([1.0], lambda x: abs(x * x - 1) + x / 2), starts=8)
    assert m.x[0].value == near(-1)


def test_progress_is_shown_and_results_can_be_pickled(capsys):
    results = pyo.SolverFactory("golikov").solve(wells(), tee=True, options={"starts": 4})
    assert "Start 4 of 4" in capsys.readouterr().out
    copied = pickle.loads(pickle.dumps(results.golikov)).solutions
    assert [one.count for one in copied] == [one.count for one in results.golikov.solutions]


def test_from_the_command(tmp_path):
    wells().write(str(tmp_path / "wells.nl"))
    text = subprocess.check_output(["golikov", tmp_path / "wells.nl", "starts=12"], text=True)
    assert "2 distinct solutions" in text


@pytest.mark.parametrize("options", [{"starts": 0}, {"seed": -1}, {"executor": 4}])
def test_bad_options(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        run(wells(), **options)
