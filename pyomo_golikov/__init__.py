"""A nonlinear solver for Pyomo. Importing this package registers the name 'golikov'."""

import pyomo.environ  # noqa: F401  (its plugins must be registered before ours)

from ._version import __version__
from .model.explain.diagnosis import diagnose
from .nlp.errors import EvaluationError, ModelError, OptionError, SensitivityError
from .plugin import interfaces  # noqa: F401
from .released import keep_old_paths
from .tools.covariance import covariance
from .tools.plot import plot_convergence
from .tools.sensitivity import sensitivity
from .tools.sweep import sweep
from .tools.switch.switch import as_ipopt
from .tools.theorem3 import theorem3

keep_old_paths()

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
