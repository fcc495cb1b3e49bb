"""In the default method, iteration (6) does the work, at a moderate τ."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import HS71_OPTIMUM, hs71, make, near, run, solve

from pyomo_golikov import theorem3
from pyomo_golikov.methods.multipliers.parameters.schedule import Schedule
from pyomo_golikov.methods.multipliers.parameters.tau import FIRST_TAU, AdaptiveTau


def on_a_circle():
    return make([2.0, 1.0], lambda x, y: 3 * x + 4 * y, lambda x, y: [x * x + y * y == 1])


def in_a_disc():
    return make(
        [0.0, 0.0], lambda x, y: pyo.exp(-x) + 2 * (y - 2) ** 2, lambda x, y: [x * x + y * y <= 1]
    )


def under_a_line():
    return make([0.0, 0.0], lambda x, y: (x - 2) ** 2 + (y - 2) ** 2, lambda x, y: [x + y <= 2])


@pytest.mark.parametrize("build", [hs71, on_a_circle, in_a_disc])
@pytest.mark.parametrize("phi", ["phi5", "phi4"])
def test_tau_stays_moderate(build, phi):
    assert {step.tau for step in solve(build(), phi=phi).golikov.history} == {FIRST_TAU}


@pytest.mark.parametrize("build", [hs71, on_a_circle, in_a_disc])
def test_with_p_held_a_solve_takes_far_longer(build, monkeypatch):
    """Newton's own multipliers are kept, so nothing but (6) is missing.

    The polish of the last point repeats (6) on the factors at hand, so it is off in both solves.
    """
    monkeypatch.setattr("pyomo_golikov.methods.multipliers.judging.polish.CORRECTIONS", 0)
    steps = solve(build()).golikov.newton_steps

    def pose(schedule, minimiser, _):
        held = vars(schedule).setdefault("held", minimiser.subproblem.penalty.p)
        schedule._pose(minimiser, held, minimiser.it.y.copy(), schedule.mu)

    monkeypatch.setattr(Schedule, "pose", pose)
    monkeypatch.setattr(AdaptiveTau, "raised", lambda tau: tau)
    results = run(build(), max_iter=10 * steps)
    assert not pyo.check_optimal_termination(results) or results.golikov.newton_steps >= 1.5 * steps


@pytest.mark.parametrize("phi", ["phi5", "phi4"])
def test_the_rate_observed_on_an_inequality_is_that_of_theorem_3(phi):
    """With this τ the root of (9) is just too small to raise it, so there are several steps to see."""
    history = solve(m := under_a_line(), tau=10, scaling="none", phi=phi).golikov.history
    assert {step.tau for step in history} == {10}
    rates = [step.rate for step in history if step.rate]
    assert rates[-2:] == pytest.approx([theorem3(m, phi=phi).rate(10)] * 2, rel=0.05)


def test_an_active_inequality_gets_phi_g_for_its_next_p():
    """For τg near 0, φ⁵ has φ_g = p(1 + (h + 1)τg), to second order."""
    history = solve(under_a_line(), tau=10, scaling="none", keep_iterates=True).golikov.history
    before, after = history[-3:-1]
    g = before.x.sum() - 2
    assert after.p[0] - before.p[0] == pytest.approx(before.p[0] * 1.1 * 10 * g, rel=0.05)


def chain(n):
    """The error of p along a long chain of rows is one that (6) is slow to remove."""
    m = make([0.0] * n, lambda *x: sum(v * v - 2 * v for v in x))
    for i in range(1, n - 1):
        m.c.add(m.x[i - 1] - 2 * m.x[i] + m.x[i + 1] == 1e-4)
    return m


def test_tau_rises_where_the_root_of_9_is_large_and_a_warm_start_keeps_it():
    m, solver = chain(200), pyo.SolverFactory("golikov")
    m.scale = pyo.Param(initialize=1.0, mutable=True)
    m.f.expr = m.scale * m.f.expr
    first = solver.solve(m).golikov
    assert first.history[-1].tau > 100 * FIRST_TAU and first.newton_steps <= 3
    assert theorem3(m).rate(first.history[-1].tau) < 0.1 < theorem3(m).rate(FIRST_TAU)
    m.scale = 1.01
    assert solver.solve(m).golikov.history[0].tau == first.history[-1].tau


@pytest.mark.parametrize("tau", [1e-3, 10, 1e12])
def test_the_option_tau_is_the_first_tau(tau):
    results = solve(m := hs71(), tau=tau)
    assert results.golikov.history[0].tau == tau
    assert pyo.value(m.f) == near(HS71_OPTIMUM)


@pytest.mark.parametrize("p0", [0.0, 0.01, 50.0])
def test_the_option_p0_is_the_first_p(p0):
    first = solve(hs71(), p0=p0, keep_iterates=True).golikov.history[0]
    assert first.p == near(np.full(2, p0))
