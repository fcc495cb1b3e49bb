"""A `Problem` and a `Result` are values, and one function ranks results."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from models import make, near
from plain import form_of

from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.reading.components import find_components
from pyomo_golikov.nlp.context import Context, Hooks
from pyomo_golikov.nlp.options import Options
from pyomo_golikov.nlp.result import Result, Unfinished
from pyomo_golikov.nlp.status import Status
from pyomo_golikov.nlp.verdict.convex import is_convex
from pyomo_golikov.nlp.verdict.ranking import better, conclusion
from pyomo_golikov.solver import door

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The plugin silences them.


def problem_of(m):
    return CompiledModel(find_components(m)).problem()


def test_other_bounds_renew_convexity():
    problem = problem_of(make([1.0], lambda x: x**3, bounds=[(-1, 2)]))
    positive = problem.with_bounds(np.array([0.0]), problem.upper)
    assert is_convex(positive) and not is_convex(problem)
    assert not is_convex(positive.with_bounds(problem.lower, problem.upper))


def test_only_the_users_own_bounds_switch_a_term_off():
    m = make([1.0, 1.0], lambda on, x: on * pyo.log(x) + x * x, bounds=[(0, 1), (-1, 1)])
    problem, x = problem_of(m), np.array([0.0, -0.5])
    assert np.isnan(
        problem.with_bounds(problem.lower, np.array([0.0, 1.0])).functions.at(x).values[0]
    )
    m.x[0].setub(0)
    assert problem_of(m).functions.at(x).values[0] == 0.25


def test_the_next_problem_leaves_the_last_as_it_was():
    m = make([1.0])
    m.price = pyo.Param(initialize=2.0, mutable=True)
    m.f = pyo.Objective(expr=m.price * m.x[0] ** 2)
    compiled = CompiledModel(find_components(m))
    first, m.price = compiled.problem(), -3.0
    second = compiled.problem()
    assert [p.functions.at(np.ones(1)).values[0] for p in (first, second)] == [2, -3]
    assert is_convex(first) and not is_convex(second)


def test_the_door_solves_one_problem_within_many_bounds():
    """The least of (x - 3)² + (y - 3)² with x + y <= 4 and x <= u has y = min(3, 4 - x)."""
    m = make([0, 0], lambda x, y: (x - 3) ** 2 + (y - 3) ** 2, lambda x, y: [x + y <= 4])
    problem, hooks, layouts = problem_of(m), Hooks(), set()
    for limit, answer in (5, [2, 2]), (1.5, [1.5, 2.5]), (0.5, [0.5, 3]):
        node = problem.with_bounds(problem.lower, np.array([limit, np.inf]))
        result = door.solve(node, Context.silent(Options(), hooks))
        assert result.status is Status.OPTIMAL and result.x == near(answer)
        layouts.add(hooks.workspace.layout)
    assert len(layouts) == 1


def test_a_result_is_never_changed_and_its_evidence_follows_its_status():
    solved = Result.of(Status.OPTIMAL, np.zeros(1), np.zeros(1), is_fit=True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solved.status = Status.STALLED
    assert solved.with_status(Status.ACCEPTABLE).optimum.is_fit
    assert solved.with_status(Status.STALLED).evidence == Unfinished()


# The problem is to minimise x with x >= 1.
PROBLEM = form_of(np.zeros((2, 1, 1)), [[1], [1]], [(1, np.inf)]).problem


def at(status, x):
    return Result.of(status, np.array([x]), np.array([x, x]))


def test_results_rank_by_what_they_say():
    order = [at(Status.OPTIMAL, 2.0), at(Status.OPTIMAL, 3.0), at(Status.STALLED, 1.5)]
    order += [at(Status.INFEASIBLE, -5.0), at(Status.STALLED, 0.5), at(Status.STALLED, 1e30)]
    for k, first in enumerate(order):
        for later in order[k + 1 :]:
            assert better(PROBLEM, Options(), first, later) is first
            assert better(PROBLEM, Options(), later, first) is first


@pytest.mark.parametrize(
    "first, status",
    [(Status.STALLED, Status.TIME_LIMIT), (Status.INFEASIBLE, Status.INFEASIBLE)],
)
def test_a_limit_takes_nothing_from_a_verdict(first, status):
    found = conclusion(PROBLEM, Options(), [at(first, 0.5), at(Status.TIME_LIMIT, 0.0)])
    assert (found.status, found.x[0]) == (status, 0.5)
