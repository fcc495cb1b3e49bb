"""The signs of trouble, and the rules that answer them."""

import random

import pyomo.environ as pyo
import pytest
from models import hs71, make, near, run, solve, values

from pyomo_golikov.methods.minimiser.linesearch import Step
from pyomo_golikov.methods.minimiser.minimiser import Minimiser
from pyomo_golikov.methods.multipliers import recovery
from pyomo_golikov.methods.multipliers.signs import FEW, MANY, Blocking, Stalling
from pyomo_golikov.solver import attempts


@pytest.fixture
def remedies(monkeypatch):
    """One cold run in which no step succeeds from the fourth on. Gives the remedies that were tried."""
    tried, steps, step = [], [], Minimiser._step
    monkeypatch.setattr("pyomo_golikov.solver.smooth.attempts", lambda *a: attempts.cold(*a[:2]))
    monkeypatch.setattr(
        Minimiser,
        "_step",
        lambda *own: steps.append(1) or (step(*own) if len(steps) < 4 else Step()),
    )
    monkeypatch.setattr(recovery, "NEARLY_FEASIBLE", 10.0)
    monkeypatch.setattr(Minimiser, "raise_barrier", lambda _: tried.append("barrier"))
    monkeypatch.setattr(recovery.Restoration, "steps", lambda _: tried.append("restore") or ())
    return tried


def test_a_late_stall_is_met_by_ever_stronger_means(remedies):
    assert run(hs71()).solver.message.startswith("Stalled")
    assert remedies[-MANY:] == ["restore"] * MANY
    assert set(remedies[:-MANY]) == {"barrier"} and FEW <= len(remedies) - MANY <= 2 * FEW


def test_with_a_fixed_tau_nothing_changes_p(remedies):
    assert run(hs71(), fixed_tau=True, max_iter=60).solver.termination_condition != "optimal"
    assert not remedies


@pytest.mark.parametrize("gain, stalls", [(1.0, True), (0.8, False)])
def test_short_steps_are_a_crawl_only_if_they_gain_nothing(gain, stalls):
    watch = Stalling()
    assert any(watch.shows(Step(length=0.01), gain**k) for k in range(20)) == stalls


@pytest.mark.parametrize("shift, stalls", [(1e8, True), (1.0, False)])
def test_short_steps_under_a_huge_shift_show_diverging_multipliers(shift, stalls):
    watch = Stalling()
    assert any(watch.shows(Step(length=0.1, shift=shift), 0.8**k) for k in range(5)) == stalls


@pytest.mark.parametrize("mu, shows", [(1e-6, True), (5.0, False)])
def test_blocked_steps_count_only_under_a_weak_barrier(mu, shows):
    watch, step = Blocking(), Step(length=0.1, blocked=True, predicted=1.0)
    assert [watch.shows(step, 1.0, mu, 10) for _ in range(4)] == [False] * 3 + [shows]


@pytest.mark.parametrize("shift, shows", [(0.0, True), (1.0, False)])
def test_whole_steps_in_between_do_not_hide_a_march_along_the_bounds(shift, shows):
    watch, cut = Blocking(), Step(length=0.5, longest=0.5, blocked=True, shift=shift)
    steps = [cut, Step(length=1.0, blocked=True)] * 10
    assert any(watch.shows(step, 1e-9, 1e-5, 10**4) for step in steps) == shows


def _blocked_steps_until_it_shows(watch, mu):
    step = Step(length=0.1, blocked=True, predicted=1.0)
    count = next(count for count in range(1, 100) if watch.shows(step, 1.0, mu, 10))
    watch.count_afresh()
    return count


def test_a_barrier_that_falls_back_into_a_jam_is_raised_ever_later():
    """The first two raises follow each other, and the last jam is under a weaker barrier than any."""
    watch, barriers = Blocking(), [1e-4, 1e-3, 2e-4, 1e-4, 1e-5]
    waits = [_blocked_steps_until_it_shows(watch, mu) for mu in barriers]
    assert waits == [FEW, FEW, 2 * FEW, 4 * FEW, FEW]


def test_a_limit_that_ends_the_quest_for_more_digits_keeps_the_solution(capsys):
    def model():
        return make([None], lambda x: pyo.sqrt(x) + x, lambda x: [x >= 0])

    whole = pyo.SolverFactory("golikov").solve(model(), tee=True)
    assert "new scales for the Vars" in capsys.readouterr().out
    solve(m := model(), max_iter=whole.solver.iterations - 1)
    assert values(m) == near([0])


@pytest.mark.parametrize("seed", range(4))
def test_a_precipitation_from_traces(seed):
    """Iron hydroxide falls out of nitric acid until the solution is saturated, so log Q = log K."""

    def rows(acid, h, oh, nitrate, iron, solid, one, two, three, log_q):
        found = [
            pyo.log10(h) + pyo.log10(oh) == -14,
            pyo.log10(h) + pyo.log10(nitrate) - pyo.log10(acid) == 1.379,
            log_q == 3 * pyo.log10(oh) + pyo.log10(iron),
            log_q <= -33.5,
            acid == 1e-20 - one,
            h == 1e-7 + one + two,
            oh == 1e-7 + two + 3 * three,
            nitrate == 0.3 + one,
            iron == 0.1 + three,
            solid == 1e-20 - three,
        ]
        return random.Random(seed).sample(found, len(found))

    bounds = [(1e-20, None)] * 6 + [(None, None)] * 4
    m = make([1e-20] * 6 + [1] * 4, lambda *x: (x[-1] + 33.5) ** 2, rows, bounds)
    solve(m, max_iter=200, tol=1e-6)
    h, iron = m.x[1].value, m.x[4].value
    assert iron / (10**8.5 * h**3) == near(1, 1e-2) and h + 3 * iron + m.x[0].value == near(0.3)


def test_an_objective_that_is_flat_at_the_start_gets_a_new_scale(capsys):
    """On the sphere, a sum of fourth powers is least where all three are equal."""
    cost, rows = (lambda *x: sum(v**4 for v in x)), (lambda *x: [sum(v * v for v in x) == 27])
    m = make([1e-3, 2e-3, 3e-3], cost, rows, [(0, None)] * 3)
    pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(m, tee=True))
    assert values(m) == near([3, 3, 3])
    assert "a new scale for the objective" in capsys.readouterr().out
