"""What users of release 0.1.0 rely on."""

import base64
import importlib
import pickle
import zlib

import pytest

# `results.golikov` for min (x - 2)² with x <= 1, as that release pickled it.
STORED = """
eJxdUDtLA0EQzmFeRyxsxEYhpTaHP8FCSRFIQEsJYe+yhtW9nWUfZywErSSwnZMfIWJn6y/yF9g5twn4mGL5Zr4HM/vQXL0k
jVhhX99BCdM5SHEDVaalnwuVgXcFlBxD55Q7JqTFZzwMB3+1fKEl+y3undUTxZwARYajR7wnV6tg3hLbtiArPsPQkkJxixMM
e2PtRMlknyhfu/pX4NUsQxZ6BSjrDOW7KG3nNRNhWjEjWC7XGW1toI5d+nzYoX7330EGSFmSa+wdNxeO65/VEovDRthW/NaB
mlri4iCF/JoXTlQcByc7m49KKwFyfdqgsamw5ZgnzdPH1/vb62dIhVLcTB1IGnY3mmSBo5BoelqSV1zWIB5DoFuCMcJS5sjn
jLZvLi6PJxhREdFouXR4jtk3z+WmlQ==
"""


def test_a_stored_result_opens():
    details = pickle.loads(zlib.decompress(base64.b64decode(STORED)))
    assert (details.explanation.cause, details.variables) == ("solved", ["x[0]"])
    assert details.history[0].s == 0 and details.value_error is None


@pytest.mark.parametrize(
    "module, name",
    [
        ("ampl.command", "main"),
        ("plugin.classic", "GolikovSolver"),
        ("plugin.new_style", "Golikov"),
    ],
)
def test_import_paths(module, name):
    assert callable(getattr(importlib.import_module(f"pyomo_golikov.{module}"), name))
