"""Imports SciPy without the `scipy.stats` that Pyomo's import hook would add, which takes a second."""

from __future__ import annotations

import importlib
import sys

from pyomo.common import dependencies

from ..model.collector import importing


def import_scipy_alone() -> None:
    """Hide SciPy from the hook for one import.

    Pyomo's own stand-in for SciPy then stays unresolved, and runs its hook when Pyomo first uses it.
    The table has no public name, so nothing is done if it has moved.
    """
    finder = getattr(dependencies, "DeferredImportCallbackFinder", None)
    hooks = getattr(finder, "_callbacks", None)
    if "scipy" in sys.modules or not isinstance(hooks, dict) or "scipy" not in hooks:
        return
    hidden = hooks.pop("scipy")
    try:
        with importing():
            importlib.import_module("scipy")
    finally:
        hooks["scipy"] = hidden
