"""Disjunctions, logical constraints, ordered sets and tables are solved as they are written."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.gdp import Disjunct, Disjunction

from pyomo_golikov import ModelError, as_ipopt, diagnose

KNOTS, HEIGHTS = [0, 2, 5, 7, 10], [9, 8, 1.5, 3, 8]


def either_side(bounds=(-5, 5)):
    """x is at least 1 from 0. The left side wins, and its row's dual is -2 (x + 0.2) = -1.6."""
    m = make([None], lambda x: (x + 0.2) ** 2, bounds=[bounds])
    m.left, m.right = Disjunct(), Disjunct()
    m.left.c, m.right.c = pyo.Constraint(expr=m.x[0] <= -1), pyo.Constraint(expr=m.x[0] >= 1)
    m.side = Disjunction(expr=[m.left, m.right])
    return m


def outline(m):
    parts = m.component_data_objects(descend_into=(pyo.Block, Disjunct))
    return [
        (p.name, getattr(p, "active", None), getattr(p, "bounds", None))
        for p in parts
        if hasattr(p, "name")
    ]


def test_the_model_is_left_as_it_was_with_its_indicators_set():
    before = outline(m := either_side())
    results = solve(m)
    assert outline(m) == before and values(m) == near([-1])
    assert (m.left.indicator_var.value, m.right.indicator_var.value) == (True, False)
    assert dict(m.dual.items()) == {m.left.c: near(-1.6), m.right.c: near(0)}
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (3, 2)
    m.left.indicator_var.fix(False)
    solve(m)
    assert values(m) == near([1]) and diagnose(m).inequalities == 1


def test_values_can_be_loaded_later():
    m = either_side()
    m.solutions.load_from(pyo.SolverFactory("golikov").solve(m, load_solutions=False))
    assert values(m) == near([-1]) and m.left.indicator_var.value is True
    solve(m)
    m.solutions.store_to(results := pyo.SolverFactory("golikov").solve(m))
    results.write(ostream=(text := io.StringIO()))
    assert "x[0]" in text.getvalue()


def test_a_disjunct_needs_no_bounds():
    m = either_side((None, None))
    assert "This is proved" in solve(m).solver.message and values(m) == near([-1])


def test_the_relaxation_of_a_disjunction_has_a_big_m():
    """With M = 1.01 * 6, half of each side allows x = -0.2."""
    solve(m := either_side(), relax_integers=True)
    assert values(m) == near([-0.2]) and 0.1 < m.left.binary_indicator_var.value < 0.9


def test_a_disjunct_outside_any_disjunction_is_refused():
    m = either_side()
    m.stray = Disjunct()
    with pytest.raises(ModelError, match="'stray' is active, but in no active Disjunction"):
        run(m)


def test_nested_disjunctions_with_a_mutable_param():
    m = either_side()
    m.far = pyo.Param(initialize=3, mutable=True)
    m.left.inner = Disjunction(expr=[[m.x[0] <= -m.far], [m.x[0] ** 2 == 16]])
    assert solve(m) and values(m) == near([1])
    m.far = 1.1
    assert solve(m) and values(m) == near([-1.1])
    assert [part.indicator_var.value for part in m.left.inner.disjuncts] == [True, False]


def test_a_conflict_is_named_by_the_users_components():
    m = either_side((-0.5, 0.5))
    named = {row.name for row, _ in run(m).golikov.explanation.constraints}
    assert named == {"left.c", "right.c", "side"}


def test_logical_constraints():
    m = either_side()
    m.truth = pyo.BooleanVar(range(3))
    m.follows = pyo.LogicalConstraint(expr=m.left.indicator_var.implies(m.truth[0] & m.truth[1]))
    m.few = pyo.LogicalConstraint(expr=pyo.exactly(1, *m.truth.values()))
    m.first = pyo.LogicalConstraint(expr=~m.truth[1] & ~m.truth[2])
    solve(m)
    assert values(m) == near([1]) and [b.value for b in m.truth.values()] == [True, False, False]
    assert m.truth[0].get_associated_binary() is None


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]), st.sampled_from(["set", "suffix", "kernel"]))
def test_an_ordered_set_keeps_the_best_neighbours(seed, level, form):
    random = np.random.default_rng(seed)
    wanted, weights = random.uniform(-3, 3, 5), random.permutation(5).tolist()
    if form == "kernel":
        m = kernel.block()
        m.x = kernel.variable_dict({k: kernel.variable(lb=-4, ub=4) for k in range(5)})
        m.order = kernel.sos([m.x[k] for k in range(5)], weights, level)
    else:
        m = make([None] * 5, bounds=[(-4, 4)] * 5)
    if form == "set":
        m.order = pyo.SOSConstraint(var=m.x, weights=dict(enumerate(weights)), sos=level)
    elif form == "suffix":
        m.sosno, m.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in "ab")
        m.sosno.update((x, 3 - 2 * level) for x in m.x.values())
        m.ref.update(zip(m.x.values(), weights, strict=True))
    cost = sum((m.x[k] - float(wanted[k])) ** 2 for k in range(5))
    m.f = kernel.objective(cost) if form == "kernel" else pyo.Objective(expr=cost)
    solve(m)
    squares = wanted[np.argsort(weights)] ** 2
    assert m.f() == pytest.approx(squares.sum() - np.convolve(squares, [1] * level).max(), rel=1e-4)


def test_an_ordered_set_needs_no_bounds():
    m = make([1, 1], lambda x, y: (x - 2) ** 2 + (y + 3) ** 2)
    m.order = pyo.SOSConstraint(var=m.x, sos=1)
    assert "This is proved" in solve(m).solver.message and values(m) == near([0, -3])


@pytest.mark.parametrize("form", ["SOS2", "INC", "DCC", "file", "function"])
def test_a_table(form, tmp_path):
    """The least is on the knot 5."""
    m = make([4, None], lambda x, y: y + 0.1 * (x - 4) ** 2, bounds=[(0, 10), (None, None)])
    if form == "function":
        m.table = PiecewiseLinearFunction(tabular_data=dict(zip(KNOTS, HEIGHTS, strict=True)))
        m.c.add(m.x[1] == m.table(m.x[0]))
    else:
        kind = {"pw_constr_type": "EQ", "pw_repn": form.replace("file", "SOS2")}
        m.table = pyo.Piecewise(m.x[1], m.x[0], pw_pts=KNOTS, f_rule=HEIGHTS, **kind)
    results = pyo.SolverFactory("asl:golikov" if form == "file" else "golikov").solve(m)
    assert pyo.check_optimal_termination(results) and values(m) == near([5, 1.5])


def test_a_table_of_two_variables_in_the_objective():
    m = make([None, None], bounds=[(0, 2)] * 2)
    heights = {(a, b): 5 - (a - 0.9) ** 2 + b for a, b in itertools.product(range(3), repeat=2)}
    m.table = PiecewiseLinearFunction(tabular_data=heights)
    m.f = pyo.Objective(expr=m.table(m.x[0], m.x[1]))
    results = solve(m)
    assert values(m) == near([2, 0]) and results.problem.upper_bound == near(3.79)
    assert m.table.active and not list(m.table.component_objects(pyo.Var))


def test_what_answers_to_ipopt_still_refuses_choices():
    with as_ipopt(), pytest.raises(ModelError, match="Disjunct 'left'.*'golikov'"):
        pyo.SolverFactory("ipopt").solve(either_side())
    m = make([1.0], lambda x: x**2)
    m.x[0].domain = pyo.Integers
    with as_ipopt(), pytest.raises(ModelError, match="relax_integers=True"):
        pyo.SolverFactory("ipopt").solve(m)
