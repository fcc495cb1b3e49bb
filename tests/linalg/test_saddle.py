import numpy as np
import pytest
import scipy.sparse as sp
from models import near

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
