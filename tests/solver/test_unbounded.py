"""Linear programmes along whose ray an equality has a multiplier, so that it gives way by y/τ."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from models import make, run


@given(st.integers(0, 10**6))
def test_a_ray_is_found_although_iteration_6_never_gets_its_turn(seed):
    """The first Var is in no row and lowers the cost for ever. The others meet a priced equality."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.integers(1, 4, 3).tolist()
    m = make(
        [None] * 4,
        lambda w, x, y, z: -w + a * x + b * y + 3 * z,
        lambda w, x, y, z: [x + c * y == 5, x - z <= 2],
        [(0, None)] * 4,
    )
    assert run(m).solver.termination_condition == "unbounded"
