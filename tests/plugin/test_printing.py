"""Results and reports print readably, stay short, and keep a model's names as text."""

import pickle

import pyomo.environ as pyo
import pytest
from models import hs71, run, solve

from pyomo_golikov import diagnose, sensitivity, theorem3

HOSTILE = "<script>$x$"


@pytest.fixture(scope="module")
def reports():
    m, names = pyo.ConcreteModel(HOSTILE), [f"{HOSTILE}{k}" for k in range(400)]
    m.x, m.goal = pyo.Var(names), pyo.Param(names, initialize=2, mutable=True)
    m.f = pyo.Objective(expr=sum((m.x[k] - m.goal[k]) ** 2 for k in names))
    m.c = pyo.Constraint(names, rule=lambda m, k: m.x[k] <= 1)
    solve(m)
    slopes = sensitivity(m, m.goal)
    found = [diagnose(m), theorem3(m), slopes, slopes.estimate([(m.goal[names[0]], 0)])]
    m.total = pyo.Constraint(expr=sum(m.x.values()) >= 500)
    details = run(m).golikov
    # Yielding keeps the model alive, without which its components would lose their names.
    yield [*found, details, details.explanation, pickle.loads(pickle.dumps(details))]


def test_reports_are_short_and_name_the_components(reports):
    for text in [*map(str, reports), *map(repr, reports)]:
        assert HOSTILE in text and 1 < len(text.splitlines()) < 25 and len(text) < 2000


def test_names_stay_text_in_a_notebook(reports):
    for page in (report._repr_html_() for report in reports):
        assert "&lt;script&gt;" in page and "<script>" not in page and "mathjax_ignore" in page


@pytest.mark.parametrize("name", ["golikov", "golikov_v2"])
def test_the_results_have_the_true_counts(name):
    (m := hs71()).x[0].fix()
    text = str(pyo.SolverFactory(name).solve(m))
    assert all(count in text for count in ["objectives: 1", "constraints: 2", "variables: 3"])
