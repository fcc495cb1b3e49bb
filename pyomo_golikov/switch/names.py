"""The switch for scripts and frameworks that insist on Ipopt's names."""

from __future__ import annotations

import contextlib
import copy
import threading
from typing import Any

from pyomo.opt import SolverFactory

from ..plugin.classic import GolikovSolver
from ..plugin.interfaces import HAS_NEW_STYLE


class _Classic(GolikovSolver):
    _ipopt_log = True


class _WaterTAP(_Classic):
    """WaterTAP's wrapper scales the rows with PyNumero's compiled library. We need no help."""

    _defaults = {"constr_viol_tol": 1e-8, "acceptable_constr_viol_tol": 1e-8}


_STAND_INS: list[tuple[Any, dict[str, type]]] = [
    (SolverFactory, {"ipopt": _Classic, "ipopt_v2": _Classic, "ipopt-watertap": _WaterTAP})
]

if HAS_NEW_STYLE:
    from pyomo.contrib.solver.common.base import LegacySolverWrapper
    from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

    from ..plugin.new_style import Golikov

    class _NewStyle(Golikov):
        _ipopt_log = True

    class _Legacy(LegacySolverWrapper, _NewStyle):
        pass

    _STAND_INS[0][1]["ipopt_v2"] = _Legacy
    _STAND_INS.append((NewFactory, {"ipopt": _NewStyle}))


def _wraps(entry: Any) -> bool:
    """Whether a factory's entry is IDAES's wrapper, which adds its default options to a class."""
    return not isinstance(entry, type) and getattr(entry, "solver", None) is not None


class _Table(dict[str, Any]):
    """A factory's table of solvers, in which Ipopt's names give ours.

    Packages that are imported meanwhile register as usual, and find their entries there afterwards.
    """

    def __init__(self, real: dict[str, Any], stand_ins: dict[str, type]) -> None:
        super().__init__(real)
        self._stand_ins = stand_ins
        self._replaced = {name: real[name] for name in stand_ins if name in real}

    def __getitem__(self, name: str) -> Any:
        entry, stand_in = super().__getitem__(name), self._stand_ins.get(name)
        if stand_in and _wraps(entry):
            entry = copy.copy(entry)
            entry.solver = stand_in
            return entry
        return stand_in or entry

    def __setitem__(self, name: str, entry: Any) -> None:
        stand_in = self._stand_ins.get(name)
        if stand_in and name in self._replaced:  # what was read from here must not stay for good
            if entry is stand_in:
                entry = self._replaced[name]
            elif _wraps(entry) and entry.solver is stand_in:
                last = self._replaced[name]
                entry.solver = last.solver if _wraps(last) else last
        if stand_in:
            self._replaced[name] = entry
        super().__setitem__(name, entry)


class Switch(contextlib.ContextDecorator):
    """Switches may overlap. Ipopt has its names back when the last one is stopped."""

    _lock = threading.Lock()
    _running = 0

    def __init__(self) -> None:
        self._started = 0

    def start(self) -> Switch:
        with Switch._lock:
            if not Switch._running:
                for factory, stand_ins in _STAND_INS:
                    factory._cls = _Table(factory._cls, stand_ins)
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
                for factory, _ in _STAND_INS:
                    factory._cls = dict(factory._cls.items())

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()


def as_ipopt() -> Switch:
    """Lets this solver answer to `ipopt`, `ipopt_v2` and `ipopt-watertap`, in every thread.

    Use it in a `with` block, as a decorator, or as `as_ipopt().start()` until `stop()`. The solvers
    that it makes write their log in Ipopt's format. Solver objects made earlier stay what they are.
    """
    return Switch()
