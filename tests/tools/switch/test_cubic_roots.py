"""The roots of cubic equations of state, against the factors that the cubics were built from."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from idaes.models.properties.modular_properties.eos.ceos_common import cubic_roots_available
from models import make, near

from pyomo_golikov import as_ipopt
from pyomo_golikov.tools.switch.roots import cubic_root

SIDES = pytest.mark.parametrize("side", [-1.0, 1.0], ids=["liquid", "vapour"])
ROOTS, GAPS = st.floats(-2, 2), st.floats(0.1, 2)


@SIDES
@given(ROOTS, GAPS, GAPS)
def test_the_outer_of_three_real_roots(side, middle, below, above):
    _, *args = np.poly([middle - below, middle, middle + above])
    assert cubic_root(side, args, 0)[0] == near(middle + (above if side > 0 else -below))


@SIDES
@given(ROOTS, ROOTS, GAPS)
def test_a_single_real_root_serves_both_phases(side, root, real, imaginary):
    _, *args = np.poly([root, complex(real, imaginary), complex(real, -imaginary)]).real
    assert cubic_root(side, args, 0)[0] == near(root)


def test_a_small_root_keeps_its_digits():
    _, *args = np.poly([1e-9, 0.3, 0.99])
    assert cubic_root(-1.0, args, 0)[0] == pytest.approx(1e-9, rel=1e-12, abs=0)


@SIDES
@given(ROOTS, st.floats(0.5, 2), st.floats(0.5, 2))
def test_derivatives_match_differences(side, middle, below, above):
    args, step = np.poly([middle - below, middle, middle + above])[1:], 1e-6
    _, first, second = cubic_root(side, list(args), 2)
    for j, move in enumerate(step * np.eye(3)):
        up, down = (cubic_root(side, list(args + way * move), 1) for way in (1, -1))
        assert first[j] == pytest.approx((up[0] - down[0]) / (2 * step), rel=1e-4, abs=1e-6)
        column = np.subtract(up[1], down[1])[: j + 1] / (2 * step)
        assert second[j * (j + 1) // 2 :][: j + 1] == pytest.approx(column, rel=1e-4, abs=1e-5)


def test_idaes_sees_them_as_long_as_the_switch_lasts():
    """z³ - 6z² + 11z + d has the highest root 3 for d = -6."""
    before, m = cubic_roots_available(), make([-5.9])
    m.root = pyo.ExternalFunction(library=None, function="cubic_root_h")
    m.c.add(m.root(-6, 11, m.x[0]) == 3)
    with as_ipopt():
        assert cubic_roots_available()
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    assert m.x[0].value == near(-6) and cubic_roots_available() == before
