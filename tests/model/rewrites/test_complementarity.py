"""The named problems and their optima are those of Leyffer's MacMPEC collection."""

import pyomo.environ as pyo
import pytest
from models import make, near, run, solve, values
from pyomo.mpec import Complementarity, ComplementarityList, complements

from pyomo_golikov import ModelError
from pyomo_golikov.plugin.ampl.command import main


def paired(start, objective, pairs, rows=lambda *x: []):
    m = make(start, objective, rows)
    m.pairs = ComplementarityList()
    for pair in pairs(*m.x.values()):
        m.pairs.add(complements(*pair))
    return m


def bard1():
    return paired(
        [0] * 5,
        lambda x, y, *_: (x - 5) ** 2 + (2 * y + 1) ** 2,
        lambda x, y, a, b, c: [
            (3 * x - y >= 3, a >= 0),
            (x - y / 2 <= 4, b >= 0),
            (c >= 0, x + y <= 7),
        ],
        lambda x, y, a, b, c: [2 * (y - 1) - 1.5 * x + a - b / 2 + c == 0, x >= 0, y >= 0],
    )


def ralph2():
    return paired([1, 1], lambda x, y: x * x + y * y - 4 * x * y, lambda x, y: [(x >= 0, y >= 0)])


def scholtes4():
    return paired(
        [0, 1, 0],
        lambda a, b, c: a + b - c,
        lambda a, b, c: [(a >= 0, b >= 0)],
        lambda a, b, c: [c <= 4 * a, c <= 4 * b],
    )


@pytest.mark.parametrize("build, optimum", [(bard1, 17), (ralph2, 0), (scholtes4, 0)])
def test_optimum(build, optimum):
    solve(m := build())
    assert m.f() == near(optimum)


def test_every_form_without_an_objective():
    m = paired(
        [0, 0, 0],
        None,
        lambda x, y, z: [(pyo.inequality(0, x, 1), x - 3), (y <= 2, y <= 5), (z == 4, y)],
    )
    solve(m)
    assert values(m) == near([1, 2, 4])


def test_a_condition_that_cannot_hold_is_named():
    m = paired(
        [1, 1], lambda x, y: x + y, lambda x, y: [(x >= 0, y >= 0)], lambda x, y: [x >= 1, y >= 1]
    )
    results = run(m)
    assert not pyo.check_optimal_termination(results) and "pairs[1]" in results.solver.message
    with pytest.raises(ModelError, match="pairs.1.' cannot be solved without rewriting"):
        run(m, rewrite=False)


def test_in_an_nl_file(tmp_path):
    m = bard1()
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(tmp_path / "m.nl"))
    assert "\n5 " in (tmp_path / "m.nl").read_text()
    found = pyo.SolverFactory("golikov").solve(str(tmp_path / "m.nl")).solution(0)
    assert found.objective["o0"]["Value"] == near(17) and main([str(tmp_path / "m"), "-AMPL"]) == 0


def test_integers_are_relaxed_on_request(tmp_path, capsys):
    m = make([0, 0], lambda x, k: (x - k) ** 2 + (k - 1.4) ** 2)
    m.x[1].domain = pyo.Integers
    assert "relaxation, in which x[1]" in solve(m, relax_integers=True).solver.message
    assert values(m) == near([1.4, 1.4]) and m.x[1].is_integer()
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    assert main([str(tmp_path / "m"), "relax_integers=yes"]) == 0
    assert "relaxation, in which x[1]" in capsys.readouterr().out


@pytest.mark.parametrize("second", ["bound", "expression", "equality"])
def test_the_marks_of_the_nl_transformation_are_read(second):
    m = make([1.0, 0.5], lambda x, y: (x - 2) ** 2 + (y - 1) ** 2)
    x, y = m.x.values()
    other = {"bound": y >= 0, "expression": 3 * y >= 0, "equality": y == 0}[second]
    m.pair = Complementarity(expr=complements(x >= 0, other))
    solve(plain := m.clone())
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    solve(m)
    assert values(m) == near([2, 0]) and values(plain) == near([2, 0])
