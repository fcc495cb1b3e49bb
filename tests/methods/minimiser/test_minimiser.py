"""Problem (4) on quadratics, whose minimisers are known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain import form_of
from pytest import approx

from pyomo_golikov.methods.minimiser.minimiser import Minimiser
from pyomo_golikov.methods.minimiser.subproblem import Subproblem
from pyomo_golikov.methods.paper.phi import Penalty, Phi1

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the driver silences them


def step_of(minimiser):
    return minimiser.step(minimiser.linearised())


def minimiser_at(form, x, p=(), tau=1.0, mu=0.1):
    penalty = Penalty([(slice(0, form.m), Phi1())], np.array(p, float), np.full(form.m, tau))
    subproblem, point = Subproblem(form, penalty, mu), form.from_user(np.array(x, float))
    it = subproblem.iterate(point, np.zeros(form.m), form.bounds.distance(point.x))
    it.y, it.z = it.slope.copy(), mu / it.d
    return Minimiser(subproblem, it)


@given(st.integers(0, 10**6))
def test_one_step_minimises_a_quadratic_h(seed):
    random = np.random.default_rng(seed)
    c, a, (b, p) = random.normal(size=3), random.normal(size=3), random.normal(size=2)
    tau = 10 ** random.uniform(-1, 6)
    form = form_of([np.eye(3), np.zeros((3, 3))], [c, a], [(b, b)])
    minimiser = minimiser_at(form, np.zeros(3), [p], tau)
    step = step_of(minimiser)
    best = np.linalg.solve(np.eye(3) + tau * np.outer(a, a), -c - p * a + tau * b * a)
    assert (step.length, step.shift) == (1, 0)
    assert minimiser.it.point.x == approx(best, abs=1e-7)
    assert minimiser.it.y == approx(minimiser.it.slope)


def test_a_step_reports_the_bound_that_cut_it_short():
    minimiser = minimiser_at(form_of([[[0]]], [[10]], lower=0.0), [1.0])
    step = step_of(minimiser)
    assert step.blocked and step.length < 0.1 and step.predicted > 0
    for _ in range(10):
        step_of(minimiser)
    assert minimiser.it.point.x == approx([0.1 / 10], rel=1e-4)  # mu over the slope


@pytest.mark.parametrize("earlier_steps, length", [(0, 1), (1, 0)])
def test_only_a_first_step_is_taken_on_trust_where_the_filter_has_no_room(earlier_steps, length):
    """Meeting x + x²/2 = y²/2 costs more than the move to y = 1 gains, and that move bends the row."""
    form = form_of([np.diag([1, 1e-8]), np.diag([1, -1])], [[1e3, -1e-8], [1, 0]], [(0, 0)])
    minimiser = minimiser_at(form, [-1e-9, 0], [0], tau=1e15)
    minimiser.steps = earlier_steps
    assert step_of(minimiser).length == length
    assert minimiser.it.point.x[1] == approx(length, abs=1e-3)


def test_negative_curvature_gets_a_shift():
    assert step_of(minimiser_at(form_of([[[-1]]], [[1]]), [0.0])).shift > 1


@given(st.integers(0, 10**6), st.integers(-8, 8))
def test_the_shift_follows_the_size_of_the_hessian(seed, decades):
    """By Gershgorin's theorem, a shift of the infinity norm is always enough."""
    random = np.random.default_rng(seed)
    half, slope = random.normal(size=(3, 3)), random.normal(size=3)
    hessian = half + half.T
    hessian[0, 0] = -1
    plain, scaled = (
        step_of(minimiser_at(form_of([k * hessian], [k * slope]), np.zeros(3))).shift / k
        for k in (1.0, 10.0**decades)
    )
    assert scaled == approx(plain) and 0 < plain < 1.51 * np.linalg.norm(hessian, np.inf)


def test_a_step_that_only_the_shift_has_ended_goes_on():
    minimiser = minimiser_at(form_of([[[-1]]], [[0]], lower=-100.0, upper=100.0), [1.0], mu=1e-6)
    step = step_of(minimiser)
    assert step.size < 10 and 50 < minimiser.it.point.x[0] < 100


def test_a_huge_estimate_of_a_multiplier_is_not_taken():
    """The row 1e-3 x = 0 holds x against a slope of 10. The ridge halves y = -1e4."""
    form = form_of([[[0]], [[0]]], [[10], [1e-3]], [(0, 0)])
    minimiser = minimiser_at(form, [0.0], [-1.0])
    minimiser.estimate_multipliers()
    assert minimiser.it.y == approx([-1.0])


def test_a_saddle_is_found_and_a_minimum_is_none():
    assert minimiser_at(form_of([np.diag([1, 2])], [[0, 0]]), [0, 0]).find_saddle() is None
    saddle = minimiser_at(form_of([np.diag([1, -2])], [[0, 0]]), [0, 0]).find_saddle()
    assert saddle.way_out.point.f < -0.1
