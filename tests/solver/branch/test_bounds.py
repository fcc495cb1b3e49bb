"""Each row of a relaxation holds at every point of its box, and a bound survives any duals."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make
from scipy.optimize import linprog
from trees import expression, problem_of

from pyomo_golikov.graph.propagation import Box
from pyomo_golikov.linalg.rows import Rows
from pyomo_golikov.solver.branch.bounds.programme import certified
from pyomo_golikov.solver.branch.rows.cuts import Cuts, named_terms
from pyomo_golikov.solver.branch.rows.estimators import Estimators
from pyomo_golikov.solver.branch.rows.multiplied import multiplied_rows
from pyomo_golikov.solver.branch.rows.partitions import Partitions

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The plugin silences them.
seeds = given(st.integers(0, 10**9))


def named(seed):
    """Return the terms of a random model, their bends, its box, its integers, and some of its points."""
    random = np.random.default_rng(seed)
    low = random.integers(-3, 2, 3) + np.array([0, 0, random.random()])
    high = low + np.array([3, *random.choice([1e-4, 0.5, 4], 2)])
    m = make([0, 1, 2], bounds=np.array([low, high]).T.tolist())
    x = list(m.x.values())
    leaves = [*x, 2 * x[1] + 0.3, x[0] - x[2]]
    terms = [expression(own, leaves, 2) for own in random.integers(10**9, size=2)]
    m.f = pyo.Objective(expr=sum(x) + sum(terms) + x[2] * (x[0] + x[1]))
    m.c.add(x[0] + x[1] <= float(low[:2].sum() + 2))
    order = (problem := problem_of(m)).start.astype(int)  # The values tell which Var a column is.
    terms, bends = named_terms(replace(problem, integers=(integers := order == 0)), factored=True)
    points = random.uniform(low, high, (40, 3))
    points[:, 0] = np.round(points[:, 0])
    points = [x[order] for x in points if x[:2].sum() <= m.c[0].ub]
    points = [
        terms.extended(x) for x in points if np.isfinite(problem.functions.at(x).values).all()
    ]
    points = [z for z in points if (np.abs(z) < 1e8).all()]
    return terms, bends, terms.narrowed(Box(low[order], high[order]), integers), integers, points


def assert_holds(rows, z):
    slack = 1e-9 * (1 + rows.terms_at(z))
    assert (rows.lower - slack <= rows.at(z)).all() and (rows.at(z) <= rows.upper + slack).all()


@settings(max_examples=3 * settings().max_examples)
@seeds
def test_no_row_of_a_relaxation_cuts_off_a_point(seed):
    terms, bends, box, integers, points = named(seed)
    if not points:
        return
    estimators = Estimators(terms).rows(box, points[0], np.ones(len(box.lower)))
    tangents = Cuts(terms, bends, integers, box).tangents(points[0])
    rows = Rows.joined([terms.rows, estimators, tangents, multiplied_rows(terms, box)])
    for z in points:
        assert (box.lower <= z).all() and (z <= box.upper).all()
        assert_holds(rows, z)


@seeds
def test_breakpoints_cut_off_no_point(seed):
    terms, _, box, integers, points = named(seed)
    partitions, n = Partitions(terms, integers), len(terms.columns)
    for z in points[:3]:
        partitions.refine(
            z + np.isin(np.arange(n), terms.names) * np.sin(seed + z) / 100, box, np.ones(n)
        )
    if not (extension := points and partitions.extension(box)):
        return
    rows, whole = extension
    matrix = np.zeros((len(rows.lower), n + len(whole)))
    matrix[rows.owners, rows.columns] = rows.slopes
    for z in points[-2:] * bool(np.abs(matrix).max() < 1e9):
        given, slack = matrix[:, :n] @ z, 1e-6 * (1 + np.abs(matrix).sum(axis=1))
        limits = np.concatenate([rows.upper - given + slack, given - rows.lower + slack])
        table = np.vstack([matrix[:, n:], -matrix[:, n:]])[limits < np.inf]
        found = linprog(0 * whole, table, limits[limits < np.inf], bounds=(0, 1), integrality=whole)
        assert found.status == 0


@seeds
def test_a_bound_holds_in_exact_arithmetic_for_any_duals(seed):
    """The point is a vertex at which these duals are optimal, so the bound has nothing to spare."""
    random = np.random.default_rng(seed)
    matrix = random.integers(-99, 99, (4, 6)) * 2.0 ** random.integers(-9, 9, (4, 6))
    z, y = (
        random.integers(-999, 999, 6) * 1.0,
        random.normal(size=4) * 10.0 ** random.integers(-6, 6, 4),
    )
    costs = matrix.T @ y
    rows, box = Rows.of(matrix, matrix @ z, matrix @ z), Box(z - random.integers(0, 2, 6), z + 1)
    exact = sum(Fraction(cost) * Fraction(value) for cost, value in zip(costs, z, strict=True))
    assert (
        exact - 1e-12 * np.abs(y) @ rows.terms_at(z)
        <= certified(costs, rows, y, box, 0 * costs).bound
        <= exact
    )
    assert certified(costs, rows, y * random.normal(size=4), box, 0 * costs).bound <= exact
    assert certified(0 * costs, rows, y, box, 0 * costs).bound <= 0


def test_a_small_cost_on_a_free_column_leaves_no_bound():
    rows, box = (
        Rows.of(np.array([[1.0, 0.0]]), np.zeros(1)),
        Box(np.full(2, -np.inf), np.full(2, np.inf)),
    )
    assert certified(np.array([1.0, 0.0]), rows, np.ones(1), box, np.zeros(2)).bound == 0
    assert certified(np.array([1.0, 1e-20]), rows, np.ones(1), box, np.zeros(2)).bound == -np.inf
