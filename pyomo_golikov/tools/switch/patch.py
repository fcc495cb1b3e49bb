"""Replaces an attribute of a class or a module for a while."""

from __future__ import annotations

import contextlib
import importlib.machinery
import sys
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """`unittest.mock` would do, but importing it takes longer than a small solve."""
    had, before = name in vars(owner), vars(owner).get(name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if had:
            setattr(owner, name, before)
        else:
            delattr(owner, name)


Change = Callable[[Any], contextlib.AbstractContextManager[None]]


@contextlib.contextmanager
def once_imported(name: str, change: Change) -> Iterator[None]:
    """Apply a change to a module, now or when it is imported, without importing it for that."""
    with contextlib.ExitStack() as stack:
        if name in sys.modules:
            stack.enter_context(change(sys.modules[name]))
        else:
            finder: Any = _Finder(name, lambda module: stack.enter_context(change(module)))
            sys.meta_path.insert(0, finder)
            stack.callback(sys.meta_path.remove, finder)
        yield


class _Finder:
    def __init__(self, name: str, after: Callable[[Any], None]) -> None:
        self._name, self._after = name, after

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name == self._name else None
        if spec and spec.loader:
            loader, execute = spec.loader, spec.loader.exec_module

            def execute_and_change(module: Any) -> None:
                del vars(loader)["exec_module"]
                execute(module)
                self._after(module)

            vars(loader)["exec_module"] = execute_and_change
        return spec
