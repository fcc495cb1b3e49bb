"""Replaces an attribute of a class or a module for a while."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from importlib.machinery import PathFinder
from typing import Any


@contextlib.contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Replace an attribute for a while. Importing `unittest.mock` would outlast a small solve."""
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
    """Apply a change to a module, now or when it is imported, without importing it for that.

    A finder of our own could be passed over by one that is added later, as IDAES's tests add theirs.
    So we watch the finder on which all others rely.
    """
    find, stack = PathFinder.find_spec, contextlib.ExitStack()

    def find_spec(*args: Any, **keywords: Any) -> Any:
        spec = find(*args, **keywords)
        if spec and spec.name == name and spec.loader:
            loader, execute = spec.loader, spec.loader.exec_module

            def execute_and_change(module: Any) -> None:
                del vars(loader)["exec_module"]
                execute(module)
                stack.enter_context(change(module))

            vars(loader)["exec_module"] = execute_and_change
        return spec

    with stack:
        if name in sys.modules:
            stack.enter_context(change(sys.modules[name]))
        else:
            stack.enter_context(replaced(PathFinder, "find_spec", staticmethod(find_spec)))
        yield
