"""Keeps the module paths alive that earlier releases have put into pickles."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

# Each old path names the module that now holds its classes.
_EXPLANATION = "model.explain.explanation"
MOVED = {
    "explain.explanation": _EXPLANATION,
    "explain.outcome": _EXPLANATION,
    "problem": "nlp.result",
}


class _Moved(ModuleType):
    """Stands at an old path, and imports the new module when a name is first asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        present = MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f".{present}", __package__), name)


def keep_old_paths() -> None:
    sys.modules.update({(path := f"{__package__}.{old}"): _Moved(path) for old in MOVED})
