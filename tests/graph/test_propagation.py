"""The propagation of ranges, and the passage from a tape to a graph and back."""

from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near
from trees import expression, problem_of

from pyomo_golikov.expressions.graphs.folding import functions_of
from pyomo_golikov.graph.draft import linear_graph
from pyomo_golikov.graph.propagation import Box, Propagator

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The plugin silences them.
seeds = given(st.integers(0, 10**9))


def random_problem(seed):
    """Return a problem in three variables of any units, a point, and the rows that are defined there."""
    random = np.random.default_rng(seed)
    units = 10.0 ** random.choice([0, 0, -6, 6], 3)
    units[0], x = 1.0, random.uniform(-2, 3, 3) * units
    x[0] = random.integers(-2, 4)
    m = make(x.tolist())
    m.p = pyo.Param(initialize=1.5, mutable=True)
    leaves = [m.x[0], m.x[1] / float(units[1]), m.x[2] / float(units[2]), m.p * m.x[0] + 0.25]
    m.f = pyo.Objective(expr=sum(m.x.values()))
    is_defined = [True]
    for own in random.integers(10**9, size=6):
        row = m.c.add(expression(own, leaves, 3) <= 0)
        try:
            is_defined.append(abs(value := row.body()) < 1e30 and not isinstance(value, complex))
        except (ArithmeticError, ValueError, TypeError):
            is_defined.append(False)
    problem = problem_of(m)
    at_x = problem.functions.at(problem.start)
    # Where a step or a pole is hit, rounding decides the value.
    sides = (
        problem.functions.at(problem.start * (1 + k * 1e-12) + k * 1e-12).values for k in (1, -1)
    )
    is_stable = np.all([np.isclose(side, at_x.values, 1e-7, 1e-7) for side in sides], axis=0)
    return random, problem, at_x, np.flatnonzero(is_stable & is_defined)


@settings(max_examples=300)
@seeds
def test_no_feasible_point_is_cut_off(seed):
    random, problem, at_x, rows = random_problem(seed)
    x, values, slack = problem.start, at_x.values[rows], 1e-7 * (1 + at_x.terms()[rows])
    reach = random.choice([0, 0.1, 3, np.inf], (2, 3)) * (np.abs(x) + 1e-3)
    room = random.choice([0, 0, 1, np.inf], (2, len(rows))) + slack
    propagator = Propagator(problem.structure.graph(rows), problem.structure.columns)
    box, limits = Box(x - reach[0], x + reach[1]), (values - room[0], values + room[1])
    found = propagator.narrowed(box, limits, integers=x == np.round(x))
    assert found and (found.lower <= x).all() and (x <= found.upper).all()


@settings(max_examples=150)
@seeds
def test_a_graph_has_the_values_and_slopes_of_its_tape(seed):
    _, problem, at_x, rows = random_problem(seed)
    structure, x = problem.structure, problem.start

    def slopes(functions, count):
        table = np.zeros((count, len(x)))
        table[functions.jacobian_rows, functions.jacobian_columns] = functions.at(
            x
        ).strict_jacobian()
        return table

    expected = slopes(problem.functions, len(at_x.values))[rows] * x
    for graph in structure.written(rows), structure.graph(rows):
        functions = functions_of(graph, structure.values, structure.places)
        for found in graph.evaluated(structure.point(x)), functions.at(x).values:
            assert found == pytest.approx(at_x.values[rows], rel=1e-6, abs=1e-6)
    written = functions_of(structure.written(rows), structure.values, structure.places)
    errors = np.abs(slopes(written, len(rows)) * x - expected)
    assert not (errors > 1e-6 * (1 + np.abs(expected))).any()


@seeds
def test_the_range_of_a_sum_is_rounded_outwards(seed):
    random = np.random.default_rng(seed)
    slopes, x = random.normal(size=(2, 50)) * 10 ** random.uniform(-8, 8, (2, 50))
    graph = linear_graph(np.zeros(50, np.intp), np.arange(50), slopes, np.array([-slopes @ x]), 50)
    (low,), (high,) = Propagator(graph, graph.leaves).of_outputs(Box(x, x))
    exact = sum(Fraction(a) * Fraction(b) for a, b in zip(slopes, x, strict=True)) - Fraction(
        slopes @ x
    )
    assert low <= exact <= high and high - low < 1e-13 * np.abs(slopes) @ np.abs(x)


@pytest.mark.parametrize(
    "row, lower, upper",
    [
        (lambda x, y: x**2 + y <= 5, -2, 2),
        (lambda x, y: pyo.exp(x) * y == 2, 0, np.log(2)),
        (lambda x, y: pyo.sqrt(x - 3) <= y, 3, 7),
        (lambda x, y: pyo.inequality(1, x**3 / y, 4), 1, 2),
        (lambda x, y: pyo.tanh(abs(x)) * y <= 0.5, -np.arctanh(0.5), np.arctanh(0.5)),
        # The root lies in a branch, so it does not confine x.
        (lambda x, y: pyo.Expr_if(x >= 0, pyo.sqrt(x), 0) <= y, -np.inf, np.inf),
    ],
)
def test_what_a_row_implies(row, lower, upper):
    """In each, y lies between 1 and 2."""
    m = make([1, 1], lambda x, y: x + y, lambda x, y: [row(x, y)], [(None, None), (1, 2)])
    problem = problem_of(m)
    propagator = Propagator(problem.structure.graph(np.arange(2)), problem.structure.columns)
    found = propagator.narrowed(Box(problem.lower, problem.upper), problem.limits)
    column = int(np.argmin(problem.lower))
    assert [found.lower[column], found.upper[column]] == near([lower, upper])
