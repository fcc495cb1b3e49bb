import os

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from models import near

from pyomo_golikov.linalg import fill, saddle, tree
from pyomo_golikov.linalg.factorisations import Unpivoted
from pyomo_golikov.linalg.least_squares import SparseFit
from pyomo_golikov.linalg.saddle import SaddleSystem


@pytest.mark.parametrize("n, density", [(30, 0.3), (400, 0.01), (400, 0.2)])
def test_saddle_systems_with_zero_pivots(n, density):
    m = n // 2
    jacobian = sp.coo_array(sp.random(m, n, density, random_state=0) + 4 * sp.eye(m, n))
    curved = np.arange(m, n)  # the other variables have no curvature
    system = SaddleSystem(
        n, m, (curved, curved), (jacobian.row.astype(int), jacobian.col.astype(int))
    )
    system.assemble(np.ones(m), jacobian.data)
    assert system.factor(np.zeros(n), np.full(m, 1e-14)) == n
    whole = sp.bmat([[sp.diags(1.0 * (np.arange(n) >= m)), jacobian.T], [jacobian, None]])
    right = np.cos(np.arange(n + m))
    assert whole @ system.solve(right) == near(right)


@given(st.integers(0, 10**6), st.sampled_from([44, 300]))
def test_dependent_rows_leave_the_inertia_and_the_step_in_x_right(seed, n):
    """With W = I, x is the shortest vector that meets the rows. Each has a multiple among them."""
    random = np.random.default_rng(seed)
    rows = sp.random(n // 2, n, 3 / n, random_state=seed) + 4 * sp.eye(n // 2, n)
    jacobian = sp.coo_array(sp.vstack([rows, sp.diags(random.uniform(1, 9, n // 2)) @ rows]))
    pattern, diagonal = (jacobian.row.astype(int), jacobian.col.astype(int)), np.arange(n)
    system = SaddleSystem(n, n, (diagonal, diagonal), pattern)
    system.assemble(np.ones(n), jacobian.data)
    assert system.factor(np.zeros(n), np.full(n, 1e-20)) == n
    x = rows.T @ random.normal(size=n // 2)
    assert system.solve(np.concatenate([np.zeros(n), jacobian @ x]))[:n] == near(x)


@pytest.mark.parametrize("threads", [1, 2])
def test_heavy_fill_is_foreseen_and_dissected(threads, monkeypatch):
    """A random graph has no small cut."""
    monkeypatch.setattr(fill, "WIDE_CUT", 100)
    monkeypatch.setattr(fill, "HEAVY_WORK", 10)
    monkeypatch.setattr(fill, "LEAST_WORK", 10)
    monkeypatch.setattr(fill, "DISSECTED_WORK", 10)
    monkeypatch.setattr(tree, "PER_FRONT", 10)
    monkeypatch.setattr(tree, "PER_PASSED_ENTRY", 0)
    monkeypatch.delattr(Unpivoted, "factor")
    n, m, before = 1500, 700, os.environ.get("RAYON_NUM_THREADS")
    jacobian = sp.coo_array(sp.random(m, n, 2 / n, random_state=0) + 4 * sp.eye(m, n))
    pattern, diagonal = (jacobian.row.astype(int), jacobian.col.astype(int)), np.arange(n)
    system = SaddleSystem(n, m, (diagonal, diagonal), pattern, threads)
    system.assemble(np.ones(n), jacobian.data)
    assert system.factor(np.zeros(n), np.full(m, 1e-14)) == n
    right = np.cos(np.arange(n + m))
    assert sp.bmat([[sp.eye(n), jacobian.T], [jacobian, None]]) @ system.solve(right) == near(right)
    assert os.environ.get("RAYON_NUM_THREADS") == before


def test_a_regularised_row_lets_a_large_multiplier_move(monkeypatch):
    """With x = -1e-6 dy and 1e-6 x = 1e-6, dy is -1e6. A regularisation of 1e-8 would give -100."""
    monkeypatch.setattr(saddle, "REGULARISATIONS", [(1e-7, 1e-8)])
    each = np.arange(100)
    system = SaddleSystem(100, 100, (each, each), (each, each))
    system.assemble(np.ones(100), np.full(100, 1e-6), np.full(100, 1e8))
    system.factor(np.zeros(100), np.full(100, 1e-20))
    unrefined = system.estimate(np.repeat([0.0, 1e-6], 100), np.inf)
    assert unrefined[100:] == pytest.approx(-1e6, rel=0.02)


def test_a_variable_against_its_bound_excuses_no_error_in_the_others(monkeypatch):
    """1e-9 x = 1e-8 gives 10. The regularised factors alone give 0.1, with a residual of 1e-8."""
    monkeypatch.setattr(saddle, "REGULARISATIONS", [(1e-7, 1e-8)])
    none = np.zeros(0, int)
    system = SaddleSystem(100, 0, (none, none), (none, none))
    system.assemble(np.zeros(0), np.zeros(0))
    system.factor(np.array([1e18] + [1e-9] * 99), np.zeros(0))
    assert system.solve(np.array([100.0] + [1e-8] * 99))[1:] == near([10] * 99)


@given(st.integers(0, 10**6), st.sampled_from([8, 200]))
def test_a_sparse_fit_is_least_squares(seed, size):
    random = np.random.default_rng(seed)
    first, second = random.integers(size, size=(2, 3 * size))
    right, weights = random.normal(size=3 * size), random.uniform(0.1, 1, 3 * size)
    fit = SparseFit(size)
    fit.add(right, weights, (0, 1), (first, -1), (second, -1))
    found, off = fit.solve(np.ones(3 * size), np.full(size, 0.01))
    table = np.eye(size)[0] - np.eye(size)[first] - np.eye(size)[second]
    assert off == near(table @ found - right)
    assert table.T @ (weights * off) == near(-0.01 * found)
