"""The multifrontal factorisation, against NumPy's dense routines."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from models import near

from pyomo_golikov.linalg import tree
from pyomo_golikov.linalg.condensed import Condensation, Condensed
from pyomo_golikov.linalg.factorisations import SINGULAR, Unpivoted
from pyomo_golikov.linalg.fill import for_heavy_fill, may_fill_heavily
from pyomo_golikov.linalg.frontal import Frontal
from pyomo_golikov.linalg.saddle import SaddleSystem


def factorisation(whole, n, method="amf"):
    upper = sp.csc_matrix(sp.triu(sp.coo_array(whole))).sorted_indices()
    plan = Condensation(upper, n)
    fronts = tree.EliminationTree(plan.pattern, tree.Ordering.of(plan.pattern, method), plan.n)
    return Condensed(plan, Frontal(fronts, 1)), upper.data


def laplacian(points, dimensions):
    line = whole = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (points, points))
    for _ in range(dimensions - 1):
        whole = sp.kronsum(whole, line)
    return whole


@given(
    st.integers(0, 10**6),
    st.integers(1, 70),
    st.integers(0, 40),
    st.sampled_from([0.0, 0.1, 0.5]),
    st.sampled_from([0.0, 300.0, 1e6]),
    st.sampled_from(["amf", "scotch"]),
)
def test_inertia_and_solution(seed, n, m, negative_share, per_front, method):
    random = np.random.default_rng(seed)
    jacobian = sp.random(m, n, min(1, 2 / n), random_state=seed)
    coupling = sp.random(n, n, 0.4 / n, random_state=seed + 1)
    signs = np.where(random.random(n) < negative_share, -1.0, 1.0)
    hessian = coupling + coupling.T + sp.diags(signs * random.uniform(3, 9, n))
    whole = sp.bmat([[hessian, jacobian.T], [jacobian, -0.37 * sp.eye(m)]]).tocsc()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree, "PER_FRONT", per_front)
        factors, entries = factorisation(whole, n, method)
    x = random.normal(size=n + m)
    for sign in 1, -1:  # nothing may be left over from the first
        positive = np.count_nonzero(sign * np.linalg.eigvalsh(whole.toarray()) > 0)
        assert factors.factor(sign * entries) == positive
        assert factors.solve(sign * whole @ x) == near(x)


@pytest.mark.parametrize("entry", [1.0, np.nan, np.inf])
def test_a_zero_or_undefined_pivot(entry):
    factors, entries = factorisation(np.ones((2, 2)), 2)
    assert factors.factor(entry * entries) == SINGULAR


@pytest.mark.parametrize("points, dimensions", [(14, 3), (130, 2)])
def test_a_mesh_never_meets_qdldl(points, dimensions, monkeypatch):
    monkeypatch.delattr(Unpivoted, "factor")
    m = points**dimensions
    jacobian, each = sp.hstack([laplacian(points, dimensions), sp.eye(m)]).tocoo(), np.arange(2 * m)
    pattern = jacobian.row.astype(int), jacobian.col.astype(int)
    system = SaddleSystem(2 * m, m, (each, each), pattern)
    system.assemble(weights := np.logspace(-4, 8, 2 * m), jacobian.data)
    assert system.factor(np.zeros(2 * m), np.full(m, 1e-18)) == 2 * m
    right = np.cos(np.arange(3 * m))
    whole = sp.bmat([[sp.diags(weights), jacobian.T], [jacobian, None]])
    assert whole @ system.solve(right) == pytest.approx(right, abs=1e-6)


def test_a_chain_with_a_dense_row_is_not_ordered_twice():
    arrow = sp.bmat([[laplacian(9000, 1), np.ones((9000, 1))], [None, sp.eye(1)]])
    assert not may_fill_heavily(sp.csc_matrix(sp.triu(arrow)))


def test_dense_rows_that_give_thousands_of_fronts_are_left_to_qdldl():
    m, n = 130, 5000
    whole = sp.bmat([[sp.eye(n), sp.csr_matrix(np.ones((n, m)))], [None, sp.eye(m)]])
    assert for_heavy_fill(sp.csc_matrix(sp.triu(sp.coo_array(whole))), n, 1) is None
