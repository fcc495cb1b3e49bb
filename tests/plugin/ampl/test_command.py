"""The `golikov` command and its NL reader."""

import contextlib
import math
import struct
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from models import HS71_OPTIMUM, hs71, near

from pyomo_golikov.plugin.ampl.command import main
from pyomo_golikov.plugin.nl.reader import read_nl
from pyomo_golikov.plugin.nl.scanner import NlError


@pytest.fixture(scope="module")
def nl(tmp_path_factory):
    m = hs71()
    m.shared = pyo.Expression(expr=pyo.sin(m.x[0]) + m.x[1])  # a defined variable
    m.c.add(pyo.Expr_if(m.x[0] >= 0, m.shared, 0) * m.shared <= 99)
    m.dual[m.c[0]] = 0.5
    path = tmp_path_factory.mktemp("nl") / "hs71.nl"
    m.write(str(path), io_options={"symbolic_solver_labels": True})
    return path


def binary(order):
    """min (x - 3)² with x <= 1, x in [-5, 5]."""
    counts = ["b3 1 1 0", "1 1 1 0 0", "0 1", "0 0", "0 1 0", f"0 0 {' <>'.index(order)} 1"]
    header = "\n".join([*counts, "0 0 0 0 0", "1 1", "0 0", "0 0 0 0 0", ""])
    records = [
        ("Ci", 0), ("nd", 0), ("Oii", 0, 0), ("oi", 5), ("oi", 1), ("vi", 0), ("sh", 3), ("li", 2),
        ("r",), ("1d", 1), ("b",), ("0dd", -5, 5), ("ki", 0), ("Jiiid", 0, 1, 0, 1), ("Giiid", 0, 1, 0, 0),
    ]  # fmt: skip
    return header.encode() + b"".join(
        k[0].encode() + struct.pack(order + k[1:], *v) for k, *v in records
    )


def test_summary_with_names(nl, capsys):
    assert main([str(nl)]) == 0
    text = capsys.readouterr().out
    assert "Objective 17.01401" in text and "c[1]" in text and "0.55229" in text


def test_options_and_sol_file(nl, monkeypatch):
    monkeypatch.setenv("golikov_options", "max_iter=1")
    assert main([str(nl.with_suffix("")), "-AMPL"]) == 0
    assert "objno 0 400" in nl.with_suffix(".sol").read_text()


@pytest.mark.parametrize("order", "<>")
def test_binary(order, tmp_path):
    (tmp_path / "m.nl").write_bytes(binary(order))
    assert main([str(tmp_path / "m"), "-AMPL"]) == 0
    lines = (tmp_path / "m.sol").read_text().splitlines()
    assert list(map(float, lines[lines.index("objno 0 0") - 2 :][:2])) == near([-4, 1])


@pytest.mark.parametrize("flag, text", [("-v", "golikov 0."), ("-=", "max_iter")])
def test_flags(flag, text, capsys):
    assert main([flag]) == 0 and text in capsys.readouterr().out


def test_a_boastful_header(tmp_path, capsys):
    (tmp_path / "m.nl").write_bytes(binary("<").replace(b"1 1 1 0 0", b"99999999999 1 1 0 0"))
    assert main([str(tmp_path / "m.nl")]) == 2
    error = capsys.readouterr().err
    assert error.count("\n") == 1 and "line 10" in error and "claims" in error


@given(st.booleans(), st.floats(0, 0.999), st.binary(min_size=1, max_size=3))
def test_damaged_files(nl, text, share, noise):
    data, path = nl.read_bytes() if text else binary("<"), nl.with_name("damaged.nl")
    cut = int(share * len(data))
    path.write_bytes(data[:cut])
    with pytest.raises(NlError, match=r"(line|byte) \d+"):
        read_nl(path)
    path.write_bytes(data[:cut] + noise + data[cut + 1 :])
    with contextlib.suppress(NlError):  # any other exception fails the test
        read_nl(path)


SCRIPT = """
import pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(0, None), initialize=1)
model.f = pyo.Objective(expr=model.x - 2 * pyo.log(model.x))
"""


def test_without_the_import(tmp_path):
    (tmp_path / "model.py").write_text(SCRIPT)
    solve = "pyo.SolverFactory('golikov').solve(model); print(round(model.x.value, 5))"
    command = ["pyomo", "solve", "--solver=golikov", "--summary", "model.py"]
    for words, text in (([sys.executable, "-c", SCRIPT + solve], "2.0"), (command, "0.613705")):
        assert text in subprocess.run(words, cwd=tmp_path, capture_output=True, text=True).stdout


def test_duals_through_files():
    pyo.SolverFactory("asl:golikov").solve(m := hs71())
    assert [m.f(), m.dual[m.c[0]], m.dual[m.c[1]]] == near([HS71_OPTIMUM, 0.5522937, -0.1614686])


def text(objective="o5 o0 v0 n-3 n2", row="1 1", bounds="3\n3", k="k1\n1"):
    """Two variables, and the row x0 + x1."""
    objective = "\n".join(objective.split())
    return (
        "g3 1 1 0\n2 1 1 0 0\n0 1\n0 0\n0 2 0\n0 0 0 1\n0 0 0 0 0\n2 2\n0 0\n0 0 0 0 0\n"
        f"C0\nn0\nO0 0\n{objective}\nr\n{row}\nb\n{bounds}\n{k}\nJ0 2\n0 1\n1 1\nG0 2\n0 0\n1 0\n"
    )


@pytest.mark.parametrize(
    "content, code",
    [
        (text(row="3"), "0"),
        (text(k="K1\n1"), "0"),
        (text().replace("\n", "\r"), "0"),
        (text().replace("\n", "\r\n"), "0"),
        (text("o43 v0", bounds="0 -2 -1\n3"), "500"),
        (text(bounds="0 2 1\n3"), "500"),
    ],
)
def test_a_sol_file_is_written_whatever_happens(content, code, tmp_path):
    (tmp_path / "m.nl").write_bytes(content.encode())
    assert main([str(tmp_path / "m"), "wantsol=1"]) == 0
    assert f"objno 0 {code}\n" in (tmp_path / "m.sol").read_text()


@given(st.integers(-2, 2), st.integers(-2, 2))
def test_atan2(tmp_path_factory, y, x):
    assume(x or y)
    path = tmp_path_factory.mktemp("nl") / "m.nl"
    path.write_text(text("o48 v0 v1", row="3", bounds=f"4 {y}\n4 {x}"))
    found = pyo.SolverFactory("golikov").solve(path).solution(0)
    assert found.objective["o0"]["Value"] == near(math.atan2(y, x))


@pytest.mark.parametrize("first", ["g", "G3 1 1 0", "g3 1 1"])
def test_first_lines_that_ampl_s_library_reads(first, tmp_path):
    hs71().write(str(path := tmp_path / "model.nl"))
    path.write_text(first + "\n" + path.read_text().split("\n", 1)[1])
    assert main([str(path), "-AMPL"]) == 0
    assert "Optimal" in path.with_suffix(".sol").read_text()
