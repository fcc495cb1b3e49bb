"""The signs of trouble and the responses to them, without a run."""

import pytest

from pyomo_golikov.minimiser.linesearch import Step
from pyomo_golikov.run.recovery import RULES, Policy, Response, Sign, Situation
from pyomo_golikov.run.signs import Blocking, Stalling


def test_a_late_stall_is_met_by_ever_stronger_means():
    policy, late = Policy(), Situation(violated=True, late=True)
    responses = [policy.respond(Sign.STALLED, late) for _ in range(17)]
    assert responses == [Response.RECENTRE] * 4 + [Response.RESTORE] * 12 + [Response.GIVE_UP]


@pytest.mark.parametrize("sign", [Sign.STALLED, Sign.SHORT_STEP, Sign.SADDLE])
def test_a_tentative_attempt_gives_up_at_once(sign):
    assert Policy().respond(sign, Situation(tentative=True, violated=True)) is Response.GIVE_UP


def test_with_a_fixed_tau_nothing_changes_p():
    fixed = Situation(may_change_p=False, violated=True, late=True)
    assert Policy().respond(Sign.BLOCKED, fixed) is Response.GO_ON
    assert Policy().respond(Sign.STALLED, fixed) is Response.RESET_SLACKS


def test_every_sign_and_response_has_a_rule():
    assert {rule.sign for rule in RULES} == set(Sign)
    assert {rule.response for rule in RULES} == set(Response) - {Response.GO_ON}


@pytest.mark.parametrize("gain, stalls", [(1.0, True), (0.8, False)])
def test_short_steps_are_a_crawl_only_if_they_gain_nothing(gain, stalls):
    watch = Stalling(late=False)
    assert any(watch.shows(Step(length=0.01), gain**k, 1e-9) for k in range(20)) == stalls


@pytest.mark.parametrize("late", [True, False])
def test_a_slow_gain_is_a_crawl_only_late_in_a_run(late):
    watch = Stalling(late)
    assert any(watch.shows(Step(length=0.03), 0.98**k, 1e-9) for k in range(20)) == late


@pytest.mark.parametrize("mu, shows", [(1e-6, True), (5.0, False)])
def test_blocked_steps_count_only_under_a_weak_barrier(mu, shows):
    watch, step = Blocking(), Step(length=0.1, blocked=True, predicted=1.0)
    assert [watch.shows(step, 1.0, mu, 10) for _ in range(4)] == [False] * 3 + [shows]


@pytest.mark.parametrize("shift, shows", [(0.0, True), (1.0, False)])
def test_whole_steps_in_between_do_not_hide_a_march_along_the_bounds(shift, shows):
    watch, cut = Blocking(), Step(length=0.5, room=0.5, blocked=True, shift=shift)
    steps = [cut, Step(length=1.0, blocked=True)] * 10
    assert any(watch.shows(step, 1e-9, 1e-5, 10**4) for step in steps) == shows
