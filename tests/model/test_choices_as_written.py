"""What is claimed of a model with choices holds for the model as the user wrote it."""

import itertools
import logging
import math
import operator

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo.contrib.piecewise import PiecewiseLinearExpression, PiecewiseLinearFunction
from pyomo.gdp import Disjunct, Disjunction

from pyomo_golikov import ModelError
from pyomo_golikov.model.compiled import CompiledModel
from pyomo_golikov.model.reading.components import find_components

BRACKETS = [
    lambda big, a, b: big * (1 - a),
    lambda big, a, b: (1 - a) * big,
    lambda big, a, b: -big * (a - 1),
    lambda big, a, b: big * (2 - a - b),
    lambda big, a, b: big * ((1 - a) + (1 - b)),
    lambda big, a, b: big * (a - b),
    lambda big, a, b: big - big * a,
    lambda big, a, b: (1 - a) / (1 / big),
]


@pytest.mark.parametrize("rows", [1, 1200])
@pytest.mark.parametrize("bracket", BRACKETS)
def test_a_big_m_is_exactly_0_where_it_is_off(bracket, rows):
    """Many rows are walked in batches."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=4.25), pyo.Var(range(2), within=pyo.Binary, initialize=1)
    m.c = pyo.Constraint(range(rows), rule=lambda m, _: m.x <= bracket(2.3e17, m.y[0], m.y[1]))
    problem = CompiledModel(find_components(m)).problem()
    at_x = problem.functions.at(problem.start)
    assert (at_x.values[1:] == 4.25).all() and (at_x.terms()[1:] == 4.25).all()


@pytest.mark.parametrize(
    "law, least, low",
    [
        (lambda x: pyo.sqrt(x - 5), 7 - 2 * math.sqrt(2), -9),
        (lambda x: (x - 5) ** 0.5, 7 - 2 * math.sqrt(2), -9),
        (lambda x: pyo.log(x), 7 - 2 * math.log(7), 0),
        (lambda x: -1 / x, 7 + 2 / 7, 0),
        (lambda x: -(x**-2), 7 + 2 / 49, 0),
        (lambda x: pyo.asin(x - 7), 7.0, -9),
    ],
)
@pytest.mark.parametrize("price", [1, 20])
def test_a_term_need_only_be_defined_in_its_own_disjunct(law, least, low, price):
    """Building is cheapest at x = 7. Not building puts x outside the law's domain, at a price."""
    m = make([None, None], lambda x, cost: cost, bounds=[(low, 7), (-50, 50)])
    x, cost = m.x.values()
    m.unit = Disjunction(expr=[[x >= 7, cost >= x - 2 * law(x)], [x == low, cost >= price]])
    solve(m)
    assert m.f() == near(min(price, least), 1e-5)


def test_a_big_m_that_the_bounds_refute_is_not_used():
    m = make([None], lambda x: -x, bounds=[(0, 100)])
    m.side = Disjunction(expr=[[m.x[0] <= 1], [m.x[0] >= 50]])
    m.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.BigM[None] = 5
    assert "This is proved" in solve(m).solver.message and values(m) == near([100])


def test_a_big_m_cannot_cut_off_the_answer_where_no_other_is_known():
    m = make([None], lambda x: (x - 60) ** 2)
    m.side = Disjunction(expr=[[m.x[0] <= 1], [m.x[0] >= 50]])
    m.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.BigM[None] = 5
    assert solve(m).problem.lower_bound <= 1e-9 and values(m) == near([60])


@pytest.mark.skipif(
    "_apply_operation" not in vars(PiecewiseLinearExpression),
    reason="This Pyomo cannot evaluate a table in an expression.",
)
@settings(max_examples=settings().max_examples // 4)
@given(st.integers(0, 10**6))
def test_a_table_has_a_value_at_its_very_end(seed):
    """The objective presses the argument against the last point, beyond which Pyomo raises."""
    a, b, end = np.random.default_rng(seed).uniform(0.1, 9, 3).tolist()
    m = make([None], bounds=[(-99, 999)])
    m.table = PiecewiseLinearFunction(points=[0, end / 3, end], function=lambda u: -math.sqrt(u))
    m.f = pyo.Objective(expr=m.table(a * m.x[0] - b))
    solve(m)
    assert m.f() == near(-math.sqrt(end))


def test_a_table_only_binds_where_it_is_used():
    m = make([None, None], lambda x, cost: cost, bounds=[(0, 10), (0, 100)])
    m.table, m.off = PiecewiseLinearFunction(tabular_data={4: 16, 6: 36}), pyo.Param(mutable=True)
    x, cost, m.off = *m.x.values(), 0
    m.unit = Disjunction(expr=[[cost >= m.table(x)], [x == 0, cost >= 5 + m.off * m.table(x)]])
    solve(m)
    assert values(m) == near([0, 5])


@pytest.mark.parametrize(
    "cost",
    [
        lambda n: 1 / (1 / n),
        lambda n: pyo.exp(-1 / n),
        lambda n: n * pyo.log(n),
        lambda n: n**2 / n,
    ],
)
def test_a_value_that_pyomo_cannot_compute_is_no_solution(cost):
    m = make([None], lambda n: n + cost(n), bounds=[(0, 4)])
    m.x[0].domain = pyo.Integers
    solve(m)
    assert values(m) == [1]


def test_a_fixed_boolean_binds_its_binary_without_any_formula():
    m = make([0, 0], lambda a, b: a + b)
    m.on = pyo.BooleanVar(range(2))
    for k, boolean in m.on.items():
        m.x[k].domain = pyo.Binary
        boolean.associate_binary_var(m.x[k])
    m.on[0].fix(True)
    solve(m)
    assert values(m) == [1, 0] and m.on[1].value is False and not m.x[0].fixed


def with_a_boolean():
    m = make([None], lambda x: (x - 4) ** 2, bounds=[(0, 10)])
    m.side, m.is_high = Disjunction(expr=[[m.x[0] <= 1], [m.x[0] >= 6]]), pyo.BooleanVar()
    m.tie = pyo.LogicalConstraint(expr=m.is_high.equivalent_to(m.side.disjuncts[1].indicator_var))
    return m


def test_booleans_follow_each_solution_that_is_loaded():
    results = solve(m := with_a_boolean(), rel_gap=0)
    assert m.is_high.value is True
    for found in results.golikov.solutions:
        found.load()
        assert m.is_high.value is (m.x[0].value > 3)
    m.is_high.value = None
    m.solutions.select(0)
    assert m.is_high.value is True


def test_the_new_style_solver_loads_booleans():
    factory = pytest.importorskip("pyomo.contrib.solver.common.factory").SolverFactory
    results = factory("golikov").solve(m := with_a_boolean(), load_solutions=False)
    assert m.is_high.value is None
    results.solution_loader.load_vars()
    assert m.is_high.value is True


def test_a_disjunction_may_reach_outside_its_block():
    m = pyo.ConcreteModel()
    m.x, m.side, m.part = pyo.Var(bounds=(0, 10)), Disjunct([0, 1]), pyo.Block()
    m.side[0].c, m.side[1].c = pyo.Constraint(expr=m.x <= 1), pyo.Constraint(expr=m.x >= 8)
    m.part.one = Disjunction(expr=list(m.side.values()))
    m.part.f = pyo.Objective(expr=(m.x - 5) ** 2)
    before = [(part.name, part.active) for part in m.component_objects(descend_into=True)]
    solve(m.part)
    assert m.x.value == near(8) and m.side[1].indicator_var.value
    assert [(part.name, part.active) for part in m.component_objects(descend_into=True)] == before


@pytest.mark.parametrize(
    "rule, cause",
    [
        (lambda m: pyo.all_different(m.x[0], 2 * m.x[0]), "all_different is not supported"),
        (lambda m: pyo.atleast(m.x[0], m.is_high), "is not a fixed number"),
    ],
)
def test_logic_that_cannot_be_restated_is_refused_by_name(rule, cause):
    m = with_a_boolean()
    m.bad = pyo.LogicalConstraint(expr=rule(m))
    with pytest.raises(ModelError, match=f"'bad'.*{cause}"):
        run(m)


def formula(random, depth):
    """Return a function that builds one random formula from any four operands."""
    if not depth:
        return operator.itemgetter(int(random.integers(4)))
    parts, k = [formula(random, depth - 1) for _ in "abc"], int(random.integers(4))
    join = [
        lambda a, b, c: pyo.lnot(a),
        pyo.land,
        pyo.lor,
        lambda a, b, c: pyo.implies(a, b),
        lambda a, b, c: pyo.xor(a, b),
        lambda a, b, c: pyo.equivalent(a, b),
        *(lambda *v, count=count: count(k, *v) for count in (pyo.atleast, pyo.atmost, pyo.exactly)),
    ][random.integers(9)]
    return lambda b: join(*(part(b) for part in parts))


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**6))
@example(1062)  # Its relaxation ends a trace above the optimum of 0.
def test_a_formula_allows_what_pyomo_finds_true(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.y, m.b = pyo.Var(range(4), within=pyo.Binary), pyo.BooleanVar(range(4))
    for k in m.b:
        m.b[k].associate_binary_var(m.y[k])
    m.rule = pyo.LogicalConstraint(expr=formula(random, random.integers(1, 4))(m.b))
    prices, costs = random.integers(-9, 10, 4), []
    m.f = pyo.Objective(expr=sum(int(a) * m.y[k] for k, a in enumerate(prices)))
    for point in itertools.product([False, True], repeat=4):
        m.b.set_values(dict(enumerate(point)))
        costs += [prices @ point] * bool(pyo.value(m.rule.expr))
    results = run(m)
    assert results.golikov.explanation.proved == (not costs)
    assert not costs or (m.f() == min(costs) and pyo.value(m.rule.expr))


def test_the_integers_have_reduced_costs():
    m = make(
        [None, None], lambda n, x: 3 * n + x**2, lambda n, x: [x + n >= 2.25], [(0, 1), (0, 9)]
    )
    m.x[0].domain, m.rc = pyo.Integers, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert values(m) == near([1, 1.25]) and m.rc[m.x[0]] == near(3 - 2.5)


def test_a_search_that_stops_with_a_point_is_not_called_unsolved(caplog):
    m = make([1] * 12, lambda *x: (sum((k + 7) * v for k, v in enumerate(x)) - 60.5) ** 2)
    m.x.domain = pyo.Binary
    with caplog.at_level(logging.WARNING):
        results = run(m, node_limit=1)
    assert "max_nodes" in caplog.text and "not solved" not in caplog.text
    assert results.solver.id == 400


def test_dependent_constraints_are_only_mentioned_beside_duals():
    m = make([1, 1], lambda x, y: x * x + y * y, lambda x, y: [x + y == 2, 2 * x + 2 * y == 4])
    assert "depend on each other" in solve(m).solver.message
    m.del_component(m.dual)
    results = solve(m)
    assert "Note" not in results.solver.message and results.golikov.explanation.cause == "dependent"
    asked = pyo.SolverFactory("golikov").solve(m, suffixes=["dual"])
    assert "depend on each other" in asked.solver.message


@pytest.mark.parametrize(
    "cost, rows, ending",
    [
        (lambda n, k: -n, lambda n, k: [7 * n == 11 * k + 3], "unbounded"),
        (lambda n, k: -n - k, lambda n, k: [n**2 >= 3 * k + 1], "unbounded"),
        (lambda n, k: -pyo.log(n + 1), lambda n, k: [k <= n], "unbounded"),
        (lambda n, k: -n, lambda n, k: [n**2 - k**2 == 21], "bounded"),
        (lambda n, k: -n, lambda n, k: [2 * n - 2 * k == 1], "bounded"),
        (lambda n, k: -n, lambda n, k: [n <= 1e13 + k, k <= 1], "bounded"),
    ],
)
def test_unbounded_needs_whole_points_that_go_on(cost, rows, ending):
    m = make([None, None], cost, rows)
    m.x.domain = pyo.NonNegativeIntegers
    found = run(m, max_nodes=40).solver.termination_condition
    assert (found == "unbounded") == (ending == "unbounded"), found
    assert found != "unbounded" or all(min(c.lslack(), c.uslack()) >= 0 for c in m.c.values())
