"""What a script loads. Each test needs a Python of its own."""

import subprocess
import sys
import textwrap

import pytest


def python(code):
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(code)], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split()


def test_the_import_only_registers_the_names():
    loaded = python("import sys, pyomo.environ, pyomo_golikov; print(*sys.modules)")
    assert not {"scipy.sparse", "networkx", "tqdm", "pyomo_golikov.solver"} & set(loaded)


def test_a_solve_loads_no_tool_and_leaves_pyomo_its_scipy():
    *loaded, half = python("""
        import sys, pyomo.environ as pyo, pyomo_golikov
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=2)
        m.f, m.c = pyo.Objective(expr=m.x + m.y), pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
        pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(m))
        print(*sys.modules)
        from pyomo.common.dependencies import scipy
        print(scipy.stats.norm.cdf(0))
        """)
    assert not {"scipy.stats", "networkx", "tqdm", "pyomo_golikov.tools.sweep"} & set(loaded)
    assert half == "0.5"


def test_the_imports_leave_the_garbage_collector_as_it_was():
    frozen, is_enabled, is_collected = python("""
        import gc, weakref, pyomo.environ as pyo
        before, model = gc.get_freeze_count(), weakref.ref(pyo.ConcreteModel())
        import pyomo_golikov
        print(gc.get_freeze_count() - before, end=" ")
        gc.collect()
        gc.freeze()
        pyo.SolverFactory("golikov")
        assert gc.get_freeze_count() > before
        print(gc.isenabled(), model() is None)
        """)
    assert (frozen, is_enabled, is_collected) == ("0", "True", "True")


@pytest.mark.parametrize("name", ["_AMPLEXPORTS", "_ARGLIST"])
def test_a_private_name_that_moves_costs_only_compiled_functions(name):
    (x,) = python(f"""
        import pyomo.environ as pyo, pyomo.core.base.external as external
        del external.{name}
        import pyomo_golikov
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.f = pyo.Objective(expr=(m.x - 3) ** 2)
        pyo.SolverFactory("golikov").solve(m)
        print(m.x.value)
        """)
    assert float(x) == pytest.approx(3)


def test_workers_get_the_functions_of_a_notebook():
    """There `__main__` has no file, so a worker cannot import what the user has defined."""
    ends = python("""
        import concurrent.futures as futures, multiprocessing
        import pyomo.environ as pyo, pyomo_golikov
        def rule(m): return pyo.sin(3 * m.x) + 0.1 * (m.x - m.p) ** 2
        def build():
            m = pyo.ConcreteModel()
            m.x, m.p = pyo.Var(bounds=(-5, 5)), pyo.Param(initialize=0, mutable=True)
            m.f = pyo.Objective(rule=rule)
            return m
        with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            options = {"starts": 3, "executor": pool}
            results = pyo.SolverFactory("golikov").solve(build(), options=options)
            (row,) = pyomo_golikov.sweep(build, {"p": [1]}, ["x"], executor=pool, progress=False)
        print(results.solver.termination_condition, row["status"])
        """)
    assert ends == ["optimal", "optimal"]
