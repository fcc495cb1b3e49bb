"""Pyomo's own tests for Ipopt, run from the installed Pyomo with our solver in its place."""

import inspect
import unittest

import pytest
from pyomo.contrib.solver.tests.solvers import test_solvers as suite

from pyomo_golikov.plugin.new_style import Golikov

GROUPS = suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface
CASES = [(group, name) for group in GROUPS for name in vars(group) if name.endswith("_ipopt")]


def unparameterised(group, name):
    """The test as it was written, which takes the solver as an argument."""
    return inspect.getclosurevars(getattr(group, name)).nonlocals["func"]


@pytest.mark.parametrize("group, name", CASES, ids=[name for _, name in CASES])
def test_as_for_ipopt(group, name, monkeypatch):
    monkeypatch.setattr(suite, "nl_solvers_set", {"golikov"})
    monkeypatch.setattr(suite, "dual_solvers", [("golikov", Golikov)])
    test = unparameterised(group, name)
    # Pyomo expects a proof of infeasibility only with its presolve. We give one without.
    arguments = [group(name), "golikov", Golikov, "presolve" in name]
    try:
        test(*arguments[: len(inspect.signature(test).parameters)])
    except unittest.SkipTest as skip:
        pytest.skip(str(skip))


def test_the_suite_was_found():
    assert len(CASES) >= 45
