import re
import subprocess
import sys
from pathlib import Path

import pytest
from models import near

EXAMPLES = Path(__file__).parent.parent / "examples"
EXPECTED = {
    "first_model": "dual of product: 0.552293",
    "power_flow": "price 20.00",  # at the bus of a generator that is not at a limit
    "optimal_control": "cost 0.761594",  # tanh(1)
    "curve_fit": "rate = 0.54723749 +- 0.10455993",  # as NIST certifies
    "pooling": "no point can beat 400.\nThe best has a profit of 400.0",  # as Haverly gives it
    "robust_fit": "absolute deviations: slope 2.0, offset 1.0",
    "compare_methods": "A4 holds",
    "control_loop": "final level 2.000",
    "reverse_osmosis": "55.7 bar, 85.6 m2",  # as with Ipopt
    "plant_design": "optimised: cost 32.314 at 317.8 K",  # as with Ipopt
    "reactor_train": "3 tanks of 1.87, 3.57, 6.36 litres",  # as their balances give
    "unit_choice": "tank and column: conversion 0.534, cost 106.80",  # as SCIP proves
    "unit_commitment": "cost 31796.8, and no plan costs less than 3179",  # as SCIP proves
    "parameter_sweep": "'radius': 0.54192",  # (1/2π)^(1/3)
}


@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, tmp_path):
    command = [sys.executable, EXAMPLES / f"{name}.py"]
    assert EXPECTED[name] in subprocess.check_output(command, cwd=tmp_path, text=True)


def test_progressive_hedging_reaches_the_extensive_form(tmp_path):
    command = [
        "mpiexec",
        "-n",
        "2",
        sys.executable,
        "-m",
        "mpi4py",
        EXAMPLES / "progressive_hedging.py",
    ]
    text = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200).stdout
    hedged, whole = map(float, re.search(r"hedging (\S+), extensive form (\S+)", text).groups())
    assert hedged == near(whole, 1e-3)
