"""Registers the solver with each of Pyomo's interfaces that the installed version has."""

from pyomo.version import version_info

from . import classic  # noqa: F401

# `pyomo.contrib.solver` was a preview before, and its solution loader had another interface.
HAS_NEW_STYLE = version_info[:3] >= (6, 10, 1)

if HAS_NEW_STYLE:
    from . import new_style  # noqa: F401
