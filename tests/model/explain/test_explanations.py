import math

import pyomo.environ as pyo
import pytest
from models import hs71, make, near, run, solve, values

from pyomo_golikov import EvaluationError, diagnose


def test_a_conflict_names_only_its_own_rows():
    m = make([None] * 3, None, lambda x, y, z: [x * x + y * y <= 1, x + y >= 4, z >= 1])
    message = run(m).solver.message
    assert "c[0]" in message and "c[1]" in message and "c[2]" not in message
    assert "proved" in message and "violated by" in message


def test_a_proved_conflict_with_bounds():
    m = make([0, 0], lambda x, y: x, lambda x, y: [x + y >= 5], [(0, 1), (0, 2)])
    found = run(m).golikov.explanation
    assert found.proved and found.constraints[0][1] == near(2, 1e-3)
    assert sorted((var.name, side) for var, side, _ in found.bounds) == [
        ("x[0]", "upper"),
        ("x[1]", "upper"),
    ]


@pytest.mark.parametrize("objective", [None, lambda flow, share, salt: salt])
@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e6])
def test_the_whole_conflict_is_named_in_any_units(unit, objective):
    """The rows give salt = 1/11 + 1/121. Without any one of them, or the bound, there is a solution."""

    def rows(flow, share, salt):
        return [flow == unit / 10, share * (unit + flow) == flow, salt == share + share**2]

    m = make([unit, 1, 2], objective, rows, [(None, None), (None, None), (1, None)])
    found = run(m).golikov.explanation
    assert {row.name for row, _ in found.constraints} == {"c[0]", "c[1]", "c[2]"}
    assert [(var.name, side) for var, side, _ in found.bounds] == [("x[2]", "lower")]


def test_one_of_two_conflicts_is_enough():
    m = make([0, 0], None, lambda x, y: [x >= 1, x <= 0, y >= 1, y <= 0])
    assert len(run(m).golikov.explanation.constraints) == 2


@pytest.mark.parametrize("term", [lambda x: -x, lambda x: -x * x - x, lambda x: -pyo.log(x)])
def test_unbounded(term):
    m = make([1, 1, 1], lambda x, y, z: term(x) + z * z, lambda x, y, z: [x <= y])
    results = run(m)
    assert results.solver.termination_condition == "unbounded" and results.solver.iterations < 200
    assert {var.name for var, _ in results.golikov.explanation.variables} == {"x[0]", "x[1]"}


def test_division_by_a_fixed_zero():
    m = make([1, 0], lambda x, w: x * x, lambda x, w: [x / w <= 1])
    m.x[1].fix()
    with pytest.raises(
        EvaluationError, match=r"'c\[0\]': x\[0\]/x\[1\].*x\[1\] = 0 \(fixed\)"
    ) as caught:
        run(m)
    assert caught.value.component is m.c[0] and values(m) == [1, 0]


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_param_that_is_not_finite(value):
    m = hs71()
    m.rate = pyo.Param(initialize=1, mutable=True)
    m.c.add(2 * m.rate * m.x[0] <= 90)
    m.rate = value
    with pytest.raises(EvaluationError, match="Param 'rate'"):
        run(m)


def test_a_kink():
    results = run(make([1.0], lambda x: abs(x - 0.3) + 0.1 * x), rewrite=False)
    assert (
        results.golikov.explanation.cause == "kink" and "abs(x[0] - 0.3)" in results.solver.message
    )


def test_a_limit_alone_is_no_evidence_of_a_cause():
    message = run(make([1.0], None, lambda x: [1e9 * x**3 == 8e9]), max_iter=1).solver.message
    assert "Most violated: c[0]" in message and "Likely cause" not in message


def test_duals_that_do_not_exist_get_a_note():
    """On the cusp |y| <= x³ the least x is 0, where no multipliers can balance its gradient."""
    m = make([1, 1], lambda x, y: x, lambda x, y: [y >= -(x**3), y <= x**3])
    assert "the duals of c[0], c[1] do not exist" in solve(m).solver.message
    assert abs(m.x[0].value) < 1e-5
    m = make([1], lambda x: x, lambda x: [x * x <= 1e-14])
    assert "do not exist" not in solve(m).solver.message
    assert abs(m.dual[m.c[0]] / -5e6 - 1) < 1e-3


def test_dependent_rows_get_a_note():
    m = make([0, 0], lambda x, y: x * x + y * y, lambda x, y: [x + y == 2, 2 * x + 2 * y >= 4])
    assert "c[0], c[1] depend" in solve(m).solver.message
    assert "Note" not in solve(hs71()).solver.message


def test_diagnose():
    m = make([0, 0, 0], None, lambda x, y, z: [x == 1, pyo.log(x) == 0, 1e9 * y + z == 1])
    m.name = "<script>"
    report = diagnose(m)
    assert report.degrees_of_freedom == 0 and report.parts == [2, 1]
    assert report.overdetermined_constraints == [m.c[0], m.c[1]]
    assert {var.name for var in report.underdetermined_variables} == {"x[1]", "x[2]"}
    assert report.extreme_constraints == [(m.c[2], 1e9)] and "log(x[0]) is undefined" in str(report)
    assert "<script>" not in report._repr_html_() and values(m) == [0, 0, 0]


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_only_an_interrupt_loads_the_last_point(error):
    def interrupt(step):
        raise error

    m = hs71()
    with pytest.raises(error):
        run(m, callback=interrupt)
    assert (values(m) != [1, 5, 5, 1]) == (error is KeyboardInterrupt)


def test_a_limit_in_a_further_attempt_leaves_a_local_conflict_standing():
    """sin x + cos x is at most √2, which neither tangents nor intervals can show."""
    m = make([1.0, 1.0], None, lambda x, y: [pyo.sin(x) + pyo.cos(x) >= 1.5 + y * y])
    steps = run(m.clone()).solver.iterations
    results = run(m, max_iter=steps - 1)
    assert results.solver.termination_condition == "infeasible"
    assert "local" in results.solver.message and not results.golikov.explanation.proved


def test_only_a_term_of_the_objective_joins_parts():
    assert diagnose(make([0] * 3, lambda x, y, z: (x - y) ** 2 + z * z)).parts == [2, 1]
