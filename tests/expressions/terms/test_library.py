"""Functions from compiled AMPL libraries."""

import shutil
import subprocess
from pathlib import Path

import pyomo.environ as pyo
import pytest
from models import make, near, run, solve, values

from pyomo_golikov import EvaluationError, ModelError

AMPL_HEADERS = Path("/usr/include/ampl-netlib-solvers")
LIBRARY = """
#include "funcadd.h"
static real shifted(arglist *al) {  /* (x - length of the string)^2 */
    real d = al->ra[0];
    for (const char *c = al->sa[0]; *c; c++) d -= 1;
    if (al->derivs) al->derivs[0] = 2 * d;
    if (al->hes) al->hes[0] = 2;
    return d * d;
}
static real valley(arglist *al) {  /* x + n/x for x > 0 and a constant n; it has no Hessian */
    real n = al->ra[0], x = al->ra[1];
    if (x <= 0) al->Errmsg = "x must be positive";
    else if (al->derivs && !(al->dig && al->dig[0])) al->Errmsg = "'n must be constant";
    else if (al->hes) al->Errmsg = "\\"no second derivatives";
    if (al->Errmsg) return 0;
    if (al->derivs) al->derivs[1] = 1 - n / (x * x);
    return x + n / x;
}
static real off(arglist *al, real centre) {
    real d = al->ra[0] - centre;
    if (al->derivs) al->derivs[0] = 2 * d;
    if (al->hes) al->hes[0] = 2;
    return d * d;
}
static real informed(arglist *al) { return off(al, *(real *)al->funcinfo); }
static int ascending(const void *a, const void *b, void *v) { return *(int *)a - *(int *)b; }
static real served(arglist *al) {  /* its centre is 1.5, by way of four of the solver's services */
    AmplExports *ae = al->AE;
    int digits[] = {5, 1};
    char *text = TempMem(al->TMI, 8);
    qsortv(digits, 2, sizeof(int), ascending, 0);
    sprintf(text, "%d.%d", digits[0], digits[1]);
    return off(al, strtod(text, 0));
}
static real seven = 7;
void funcadd(AmplExports *ae) {
    addfunc("informed", informed, 0, 1, &seven);
    addfunc("served", served, 0, 1, 0);
    addfunc("shifted", shifted, FUNCADD_STRING_ARGS, 2, 0);
    addfunc("valley", valley, 0, 2, 0);
}
"""


@pytest.fixture
def library(tmp_path):
    if not (AMPL_HEADERS.exists() and shutil.which("cc")):
        pytest.skip("needs funcadd.h and cc")
    path = str(tmp_path / "functions.so")
    command = ["cc", "-shared", "-fPIC", f"-I{AMPL_HEADERS}", "-xc", "-", "-o", path]
    subprocess.run(command, input=LIBRARY, text=True, check=True)
    return path


def test_a_library_is_told_what_is_constant_and_its_errors_are_heeded(library):
    m = make([9.0, 4.0])  # Newton's first step ends at x < 0
    m.call = pyo.ExternalFunction(library=library, function="valley")
    m.f = pyo.Objective(expr=m.call(m.x[1], m.x[0]))
    m.x[1].fix()
    solve(m)
    assert values(m) == near([2, 4])
    m.x[0].fix(-1)
    with pytest.raises(EvaluationError, match="x must be positive"):
        run(m)


@pytest.mark.parametrize("name", ["golikov", "asl:golikov"])
def test_compiled_function_library(name, library):
    m = make([0.0])
    m.call = pyo.ExternalFunction(library=library, function="shifted")
    m.f = pyo.Objective(expr=m.call("water", m.x[0]))
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(m))
    assert values(m) == near([5])


@pytest.mark.parametrize("solver", ["golikov", "asl:golikov"])
@pytest.mark.parametrize("name, centre", [("informed", 7), ("served", 1.5)])
def test_a_function_gets_all_of_its_arglist(library, solver, name, centre):
    m = make([0.0])
    m.call = pyo.ExternalFunction(library=library, function=name)
    m.f = pyo.Objective(expr=m.call(m.x[0]))
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert values(m) == near([centre])


def test_a_call_with_fixed_arguments_gets_it_too(library):
    m = make([0.0, 4.0])
    m.call = pyo.ExternalFunction(library=library, function="informed")
    m.c.add(m.x[0] == m.call(m.x[1]))
    m.x[1].fix()
    solve(m)
    assert values(m) == near([9, 4])


@pytest.mark.parametrize("path, cause", [(None, "none was found"), ("nowhere.so", "nowhere.so")])
def test_a_missing_library_is_named(path, cause):
    m = make([1.0])
    m.steam = pyo.ExternalFunction(library=path, function="enthalpy")
    m.c.add(m.steam(m.x[0]) == 1)
    with pytest.raises(ModelError, match=f"'steam' needs 'enthalpy'.*{cause}"):
        run(m)
    assert values(m) == [1]


def test_a_missing_function_is_named(library):
    m = make([1.0])
    m.call = pyo.ExternalFunction(library=library, function="hill")
    m.c.add(m.call(m.x[0]) == 1)
    with pytest.raises(ModelError, match="'hill'.*only has.*valley"):
        run(m)
