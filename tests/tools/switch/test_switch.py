"""`as_ipopt`, and what scripts that were written for Ipopt expect."""

import logging
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from idaes.core.solvers.homotopy import homotopy
from idaes.core.util.diagnostics_tools.convergence_analysis import IpoptConvergenceAnalysis
from models import hs71, make, near, solve, values
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

from pyomo_golikov import as_ipopt


def ours(solver):
    return any(kind.__module__.startswith("pyomo_golikov") for kind in type(solver).__mro__)


def who_answers():
    return [ours(pyo.SolverFactory(name)) for name in ("ipopt", "ipopt_v2")] + [
        ours(NewFactory("ipopt"))
    ]


def python(*words, cwd=None):
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_switches_may_overlap():
    first, second = as_ipopt().start(), as_ipopt().start()
    first.stop()
    first.stop()
    assert all(who_answers())
    second.stop()
    assert not any(who_answers())
    assert all(as_ipopt()(who_answers)())


def test_packages_that_are_imported_inside_get_ipopt_back():
    script = """
import pyomo.environ as pyo, pyomo_golikov
def who():
    return [type(pyo.SolverFactory(name)).__module__[:13] for name in ("ipopt", "ipopt-watertap")]
with pyomo_golikov.as_ipopt():
    import idaes.core.solvers, watertap.core.solvers
    assert who() == ["pyomo_golikov"] * 2, who()
assert who() == ["pyomo.solvers", "watertap_solv"], who()
"""
    python("-c", script)


def test_an_unchanged_script(tmp_path):
    (tmp_path / "beside.py").write_text("import pyomo.environ as pyo")
    (tmp_path / "script.py").write_text(
        "import sys; from beside import pyo\n"
        "print(__name__, sys.argv[1:], pyo.SolverFactory('ipopt').__module__[:13])"
    )
    for words, cwd in ([tmp_path / "script.py"], None), (["-m", "script"], tmp_path):
        printed = python("-m", "pyomo_golikov", *words, "-v", cwd=cwd)
        assert printed == "__main__ ['-v'] pyomo_golikov\n"


def test_idaes_reads_the_true_number_of_steps():
    steps = solve(hs71()).solver.iterations
    with as_ipopt():
        m = hs71()
        read = IpoptConvergenceAnalysis(m)._run_ipopt_with_stats(m, pyo.SolverFactory("ipopt"))
    assert read[1] == steps


def test_homotopy():
    m = make([1.0, 1.0], rows=lambda x, y: [y == x * x])
    m.x[0].fix()
    with as_ipopt():
        ending, progress, _ = homotopy(m, [m.x[0]], [20])
    assert (ending, progress, values(m)) == ("optimal", 1, near([20, 400]))


def test_one_notice_in_a_process(caplog):
    with caplog.at_level(logging.INFO, "pyomo_golikov"):
        solve(hs71(), ma97_small=1e-9)
        solve(hs71(), ma97_small=1e-9)
    assert caplog.text.count("ma97_small") == 1


def test_suffixes_by_keyword_and_stale_flags():
    m = make([0, 2], lambda x, y: (x - 3) ** 2 + y, lambda x, y: [x <= 1])
    m.del_component(m.dual)
    m.x[1].fix()
    results = pyo.SolverFactory("golikov").solve(m, suffixes=["du.*"])
    m.solutions.store_to(results)
    assert results.solution(0).constraint["c[0]"]["Dual"] == near(-4)
    assert [x.stale for x in m.x.values()] == [False, True]


def test_suffixes_loaded_late():
    m = make([0], lambda x: (x - 2) ** 2, bounds=[(None, 1)])
    results = NewFactory("golikov").solve(m, load_solutions=False)
    m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results.solution_loader.load_import_suffixes()
    assert m.ipopt_zU_out[m.x[0]] == near(-2) and values(m) == [0]


def test_an_nl_file_in_place_of_a_model(tmp_path):
    make([0], lambda x: (x - 2) ** 2).write(str(tmp_path / "m.nl"))
    results = pyo.SolverFactory("golikov").solve(str(tmp_path / "m.nl"))
    assert results.solution(0).variable["v0"]["Value"] == near(2)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_linear_solvers(factory):
    assert factory("golikov").has_linear_solver("ma27")
    assert not factory("golikov").has_linear_solver("abacus")
