"""A nonlinear solver for Pyomo. Importing this package registers the name 'golikov'."""

import importlib
from typing import TYPE_CHECKING, Any

import pyomo.environ  # noqa: F401  (its plugins must be registered before ours)

from ._version import __version__
from .nlp.errors import EvaluationError, ModelError, OptionError, SensitivityError
from .plugin import interfaces  # noqa: F401
from .plugin.startup import import_scipy_alone
from .released import keep_old_paths

if TYPE_CHECKING:
    from .model.explain.diagnosis import diagnose
    from .tools.covariance import covariance
    from .tools.plot import plot_convergence
    from .tools.sensitivity import sensitivity
    from .tools.sweep import sweep
    from .tools.switch.switch import as_ipopt
    from .tools.theorem3 import theorem3

import_scipy_alone()
keep_old_paths()

# Each of these is imported from its module when it is first used.
_TOOLS = {
    "as_ipopt": "tools.switch.switch",
    "covariance": "tools.covariance",
    "diagnose": "model.explain.diagnosis",
    "plot_convergence": "tools.plot",
    "sensitivity": "tools.sensitivity",
    "sweep": "tools.sweep",
    "theorem3": "tools.theorem3",
}

__all__ = [
    "EvaluationError",
    "ModelError",
    "OptionError",
    "SensitivityError",
    "__version__",
    "as_ipopt",
    "covariance",
    "diagnose",
    "plot_convergence",
    "sensitivity",
    "sweep",
    "theorem3",
]


def __getattr__(name: str) -> Any:
    if name not in _TOOLS:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f".{_TOOLS[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_TOOLS})
