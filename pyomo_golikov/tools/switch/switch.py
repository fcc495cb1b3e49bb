"""The switch for scripts and frameworks that insist on Ipopt's names, and on the tools around it."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

from ...plugin.session.workers import SURROUNDINGS
from .names import with_our_names
from .pynumero import with_our_asl
from .roots import with_our_roots


class Switch(contextlib.ContextDecorator):
    """Switches may overlap. Everything is as it was when the last one is stopped."""

    _lock = threading.Lock()
    _running = 0
    _changes = contextlib.ExitStack()

    def __init__(self) -> None:
        self._started = 0

    def start(self) -> Switch:
        with Switch._lock:
            if not Switch._running:
                with contextlib.ExitStack() as changes:
                    for change in with_our_names, with_our_asl, with_our_roots, _in_workers_too:
                        changes.enter_context(change())
                    Switch._changes = changes.pop_all()
            Switch._running += 1
            self._started += 1
        return self

    def stop(self) -> None:
        with Switch._lock:
            if not self._started:
                return
            Switch._running -= 1
            self._started -= 1
            if not Switch._running:
                Switch._changes.close()

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()


@contextlib.contextmanager
def _in_workers_too() -> Iterator[None]:
    SURROUNDINGS.append(Switch)
    try:
        yield
    finally:
        SURROUNDINGS.remove(Switch)


def as_ipopt() -> Switch:
    """Let this solver answer to the names `ipopt`, `ipopt_v2` and `ipopt-watertap`, in every thread.

    Where they are missing, it also stands in for PyNumero's compiled library, `k_aug`, `dot_sens`,
    `ipopt_sens`, `cyipopt`, and IDAES's `cbrt` and cubic roots. Under those names the log has Ipopt's
    layout, and integers are refused. Solver objects that were made earlier stay what they are.

    Returns
    -------
    The switch. Use it in a `with` block or as a decorator, or call its `start()` and later its `stop()`.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=1)
    >>> m.root = pyo.Constraint(expr=m.x**3 == 8)
    >>> with pyomo_golikov.as_ipopt():
    ...     print(pyo.SolverFactory("ipopt").solve(m).solver.name)
    golikov
    """
    return Switch()
