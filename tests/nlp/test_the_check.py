"""The one check, on points that are given and on engines that are made to lie."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import hs71, make, near, solve, values
from plain import form_of

from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.problem import Multipliers
from pyomo_golikov.nlp.status import Status
from pyomo_golikov.nlp.verdict import check as one
from pyomo_golikov.nlp.verdict.proof import is_proof
from pyomo_golikov.solver import smooth
from pyomo_golikov.solver.attempts import Attempt
from pyomo_golikov.solver.chain import at_start

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the driver silences them
INF, FLAT = np.inf, np.zeros((2, 2))


def verdict(x, y, lower=(0.0, 0.0), scale=1.0, **options):
    """For min (x² + y²)/2 with x + y >= 2 and x, y >= 0. The answer is (1, 1), with a multiplier of -1."""
    rows = [[0, 0], [scale, scale]]
    problem = form_of([np.eye(2), FLAT], rows, [(2 * scale, INF)], lower=0.0).problem
    multipliers = Multipliers(np.array([0, y / scale]), np.array(lower), np.zeros(2))
    return one.check(problem, np.array(x, float), multipliers, Options(**options))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    "x, y, lower, fault",
    [
        ((1, 1), -1, (0, 0), ""),
        ((0.99, 0.99), -0.99, (0, 0), one.VIOLATED),
        ((1.001, 1.001), -1.001, (0, 0), one.NOT_COMPLEMENTARY),
        ((1, 1), -0.5, (0.5, 0.5), one.NOT_COMPLEMENTARY),
        ((1.01, 0.99), -1, (0, 0), one.NOT_STATIONARY),
        ((0, 2), -2, (-2, 0), one.NOT_COMPLEMENTARY),  # A bound cannot pull.
        ((-1, 3), -1, (0, 0), one.UNDEFINED_FAULT),
        ((np.nan, 1), -1, (0, 0), one.UNDEFINED_FAULT),
    ],
)
def test_each_condition_is_checked_in_any_units(x, y, lower, fault, scale):
    assert verdict(x, y, lower, scale) == (Status.STALLED if fault else Status.OPTIMAL, fault)


def test_the_absolute_limits_apply_on_top_of_tol():
    short = 1 - 1e-9
    point = (short, short), -short
    assert verdict(*point).status is Status.OPTIMAL
    assert verdict(*point, constr_viol_tol=1e-10).status is Status.ACCEPTABLE
    assert verdict(*point, constr_viol_tol=1e-10, acceptable_iter=0).fault == one.VIOLATED


@pytest.mark.parametrize("build", [hs71, lambda: make([3], None, lambda x: [x**3 == 8])])
def test_a_false_proposal_goes_on_to_the_next_attempt(build, monkeypatch):
    right, m, attempts = build(), build(), smooth.attempts
    solve(right)

    def with_a_liar(task, *rest):
        yield Attempt(lambda task, *_: at_start(task.problem, Status.OPTIMAL), task)
        yield from attempts(task, *rest)

    monkeypatch.setattr(smooth, "attempts", with_a_liar)
    solve(m)
    assert values(m) == near(values(right))


@given(st.integers(0, 10**6), st.sampled_from([0, 1e-9, 1e-7, 1e-3]))
def test_weights_prove_a_conflict_only_if_no_far_point_mends_it(seed, tilt):
    """The weighted rows add up to 0 <= -1, but for a `tilt` that lets a far point meet them all."""
    rng = np.random.default_rng(seed)
    rows, weights, limits = rng.normal(size=(3, 3)), rng.uniform(0.5, 2, 3), rng.normal(size=3)
    free = np.cross(rows[0], rows[1])  # The first two rows do not change along it.
    rows[2] = (tilt * free / np.linalg.norm(free) - weights[:2] @ rows[:2]) / weights[2]
    limits[2] = (-1 - weights[:2] @ limits[:2]) / weights[2]
    sides = [(-INF, limit) for limit in limits]
    problem = form_of(np.zeros((4, 3, 3)), [np.zeros(3), *rows], sides, -1e12, 1e12).problem
    assert is_proof(problem, np.zeros(3), np.r_[0, weights]) == (tilt == 0)
