"""The way from `solve` to a Newton step stays short enough to be read."""

import traceback

from models import hs71, make, run

from pyomo_golikov.methods.minimiser.minimiser import Minimiser


def test_a_newton_step_is_at_most_twelve_frames_from_solve(monkeypatch):
    """The second model has a kink and no solution, so it is lifted, restored and started again."""
    depths, step = set(), Minimiser.step

    def counting(*args):
        own = [frame for frame in traceback.extract_stack() if "/pyomo_golikov/" in frame.filename]
        if not any(frame.name == "explain" for frame in own):
            depths.add(len(own) + 1)
        return step(*args)

    monkeypatch.setattr(Minimiser, "step", counting)
    run(hs71())
    run(
        make(
            [1, 1], lambda x, y: abs(x - 1.3) + y * y, lambda x, y: [x**4 - y * y * x + y**4 == -1]
        )
    )
    assert 0 < max(depths) <= 12
