"""The switch for frameworks that insist on the name `ipopt`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from pyomo.opt import SolverFactory

from .classic import GolikovSolver


@contextlib.contextmanager
def as_ipopt() -> Iterator[None]:
    """Within this `with` block, `SolverFactory('ipopt')` gives this solver, in every thread."""
    real, doc = SolverFactory.get_class("ipopt"), SolverFactory.doc("ipopt")
    SolverFactory.register("ipopt", doc="golikov, standing in for Ipopt")(GolikovSolver)
    try:
        yield
    finally:
        SolverFactory.register("ipopt", doc=doc)(real)
