"""Makes Pyomo's factories give our solvers for Ipopt's names.

The factories share their tables, so those are never replaced. Instead the factories see them through a
view, for as long as the switch is on.
"""

from __future__ import annotations

import contextlib
import copy
import importlib.util
import shutil
from collections.abc import Iterator, MutableMapping
from typing import Any

from pyomo.opt import SolverFactory
from pyomo.opt.base.solvers import LegacySolverFactory

from ...plugin.interfaces import HAS_NEW_STYLE
from .patch import replaced
from .sensitivities import DotSens, IpoptSens, KAug
from .solvers import CLASSIC, NEW_STYLE, CyIpopt

EXECUTABLES: dict[str, type] = {"k_aug": KAug, "dot_sens": DotSens, "ipopt_sens": IpoptSens}


def _for_a_missing_one(name: str) -> type | None:
    """Return the stand-in for a missing solver. Importing IDAES changes the PATH, so ask each time."""
    if name == "cyipopt":
        return None if importlib.util.find_spec(name) else CyIpopt
    return EXECUTABLES[name] if name in EXECUTABLES and not shutil.which(name) else None


def _wraps(entry: Any) -> bool:
    """Return whether a factory's entry is IDAES's wrapper, which adds its default options to a class."""
    return not isinstance(entry, type) and getattr(entry, "solver", None) is not None


class _View(MutableMapping[str, Any]):
    """Packages that are imported meanwhile register as usual, and find their entries afterwards."""

    def __init__(self, real: dict[str, Any], is_classic: bool) -> None:
        self.real, self._is_classic = real, is_classic
        self._removed: dict[str, Any] = {}

    def _stand_in(self, name: str) -> type | None:
        if always := (CLASSIC if self._is_classic else NEW_STYLE).get(name):
            return always if name in self.real or name in self._removed else None
        return _for_a_missing_one(name) if self._is_classic else None

    def __getitem__(self, name: str) -> Any:
        if not (stand_in := self._stand_in(name)):
            return self.real[name]
        if name in self.real and _wraps(entry := self.real[name]):
            entry = copy.copy(entry)
            entry.solver = stand_in
            return entry
        return stand_in

    def __setitem__(self, name: str, entry: Any) -> None:
        stand_in, last = self._stand_in(name), self.real.get(name, self._removed.get(name))
        if stand_in and last:  # what was read from here must not stay for good
            if entry is stand_in:
                entry = last
            elif _wraps(entry) and entry.solver is stand_in:
                entry.solver = last.solver if _wraps(last) else last
        self.real[name] = entry

    def __delitem__(self, name: str) -> None:
        self._removed[name] = self.real.pop(name)

    def __contains__(self, name: Any) -> bool:
        return name in self.real or (name in EXECUTABLES and self._stand_in(name) is not None)

    def __iter__(self) -> Iterator[str]:
        return iter(self.real)

    def __len__(self) -> int:
        return len(self.real)


@contextlib.contextmanager
def with_our_names() -> Iterator[None]:
    factories = [LegacySolverFactory]
    if HAS_NEW_STYLE:
        from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

        factories.append(NewFactory)
    views = {id(f._cls): _View(f._cls, f is LegacySolverFactory) for f in factories}

    def read(factory: Any) -> Any:
        return views.get(id(table := vars(factory)["_cls"]), table)

    def write(factory: Any, table: Any) -> None:
        vars(factory)["_cls"] = table.real if isinstance(table, _View) else table

    with contextlib.ExitStack() as stack:
        for kind in {type(factory) for factory in (SolverFactory, *factories)}:
            stack.enter_context(replaced(kind, "_cls", property(read, write)))
        yield
