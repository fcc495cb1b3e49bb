"""Verdicts on points that are given, not found."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain import form_of

from pyomo_golikov.methods.minimiser.subproblem import Iterate
from pyomo_golikov.methods.multipliers.judging.certificate import is_certificate
from pyomo_golikov.methods.multipliers.judging.optimality import kuhn_tucker_errors
from pyomo_golikov.methods.multipliers.judging.unbounded import runaway
from pyomo_golikov.nlp.feasibility import out_of_reach
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.status import Status
from pyomo_golikov.nlp.verdict.proof import is_proof

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the driver silences them
INF, FLAT = np.inf, np.zeros((2, 2))


def iterate(form, x, y):
    point = form.from_user(np.array(x, float))
    it = Iterate(point, point.g, form.bounds.distance(point.x))
    it.y, it.z = np.array(y, float), np.zeros(form.bounds.count)
    return it


@given(st.floats(-12, 3), st.sampled_from(["nothing", "value", "dual"]))
def test_optimal_does_not_depend_on_the_size_of_the_answer(decades, wrong):
    """The least (x² + y²)/2 with x + y = 2b is at x = y = b, with the multiplier -b."""
    b = 10**decades
    form = form_of([np.eye(2), FLAT], [[0, 0], [1, 1]], [(2 * b, 2 * b)])
    it = iterate(
        form, [b * (1 + 1e-5 * (wrong == "value")), b], [-b * (1 + 1e-5 * (wrong == "dual"))]
    )
    errors = kuhn_tucker_errors(form, it, (np.zeros(2), np.zeros(1)))
    assert errors.optimal(Options()) == (wrong == "nothing")


@pytest.mark.parametrize("constant, optimal", [(0.0, True), (1e-18, False)])
def test_only_a_row_without_a_constant_may_vanish(constant, optimal):
    form = form_of([[[0]], [[2]]], [[0], [0]], [(constant, constant)])
    errors = kuhn_tucker_errors(form, iterate(form, [1e-5], [0]), (np.array([-5e-6]), np.zeros(1)))
    assert errors.optimal(Options()) == optimal


@pytest.mark.parametrize("gap, proved", [(1.0, True), (-1.0, False)])
def test_a_farkas_certificate(gap, proved):
    form = form_of([FLAT] * 3, [[0, 0], [1, -1], [-1, 1]], [(-INF, 0), (-INF, -gap)])
    assert is_certificate(form, iterate(form, [0, 0], [1, 1])) == proved


@pytest.mark.parametrize("demand, proved", [(3e-9, True), (1.5e-9, False)])
def test_a_row_that_the_bounds_put_out_of_reach(demand, proved):
    form = form_of([FLAT] * 2, [[0, 0], [1, 1]], [(demand, INF)], 0.0, 1e-9)
    assert (out_of_reach(form.problem, np.zeros(2)) is not None) == proved


@pytest.mark.parametrize("upper, status", [(INF, Status.UNBOUNDED), (1e18, None)])
def test_a_ray_must_not_end_at_a_bound(upper, status):
    form = form_of([[[0]]], [[-1]], upper=upper)
    first, far = (form.from_user(np.array([x])) for x in (0.0, 1e15))
    assert runaway(form, first, far) is status


@pytest.mark.parametrize(
    "slope, upper, proved", [(0, INF, True), (-1e-9, INF, False), (-1e-9, 1, True)]
)
def test_a_proof_trusts_no_size(slope, upper, proved):
    """x <= 0 and x >= 1 + slope y conflict, unless y can go far enough."""
    rows = [[0, 0], [1, 0], [-1, slope]]
    form = form_of([FLAT] * 3, rows, [(-INF, 0), (-INF, -1)], upper=upper)
    assert is_proof(form.problem, np.zeros(2), np.array([0.0, 1, 1])) == proved
