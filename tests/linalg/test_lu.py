import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from models import near

from pyomo_golikov.linalg.lu import lu


@given(st.integers(0, 10**6), st.integers(2, 150))
def test_nothing_is_dropped(seed, n):
    matrix = sp.csc_array(sp.random(n, n, min(1, 5 / n), random_state=seed) ** 3 + 1e3 * sp.eye(n))
    x = np.cos(np.arange(n))
    assert lu(matrix).solve(matrix @ x) == near(x)
    assert np.abs(lu(matrix).solve(matrix.T @ x, "T") - x).max() < 1e-13


@given(st.integers(0, 10**6), st.integers(20, 150), st.sampled_from([0.0, np.nan]))
def test_a_singular_matrix_is_survived(seed, n, entry):
    """Matrices like these crash `splu` now and then."""
    table = (sp.random(n, n, 2 / n, random_state=seed) + sp.eye(n)).toarray()
    table[:, np.random.default_rng(seed).integers(n, size=5)] *= entry
    assert lu(sp.csc_array(table)) is None
