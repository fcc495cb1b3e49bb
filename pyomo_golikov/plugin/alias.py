"""The switch for frameworks that insist on the name `ipopt`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import SolverFactory


@contextlib.contextmanager
def as_ipopt() -> Iterator[None]:
    """Within this `with` block, `ipopt` and `ipopt_v2` name this solver, in every thread."""
    with contextlib.ExitStack() as stack:
        for factory, theirs, ours in (
            (SolverFactory, "ipopt", "golikov"),
            (SolverFactory, "ipopt_v2", "golikov_v2"),
            (NewFactory, "ipopt", "golikov"),
        ):
            # The table itself, since the new factory's `register` would rename our class.
            table = factory._cls
            stack.callback(table.__setitem__, theirs, table[theirs])
            table[theirs] = table[ours]
        yield
