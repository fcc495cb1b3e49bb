"""Keeps the module paths alive that earlier releases have put into pickles and into users' scripts."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

# Each old path names the module that now holds its content. A package comes before its modules.
MOVED = {
    "ampl": "plugin.ampl",
    "ampl.command": "plugin.ampl.command",
    "errors": "nlp.errors",
    "explain": "model.explain",
    "explain.diagnosis": "model.explain.diagnosis",
    "explain.explanation": "model.explain.explanation",
    "explain.outcome": "model.explain.explanation",
    "problem": "nlp.result",
}


class _Moved(ModuleType):
    """Stands at an old path, and imports the new module when a name is first asked for."""

    def __init__(self, name: str, present: str) -> None:
        super().__init__(name)
        self.__path__, self._present = [], present

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._present), name)


def keep_old_paths() -> None:
    for old, new in MOVED.items():
        path = f"{__package__}.{old}"
        parent, _, name = path.rpartition(".")
        sys.modules[path] = module = _Moved(path, f"{__package__}.{new}")
        setattr(sys.modules[parent], name, module)
