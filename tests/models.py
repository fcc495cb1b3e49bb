"""Small models and helpers that several test files use."""

import pyomo.environ as pyo
from pytest import approx

import pyomo_golikov  # noqa: F401

# Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981), problem 71.
HS71_OPTIMUM = 17.0140173


def make(start, objective=None, rows=lambda *x: [], bounds=None, sense=pyo.minimize):
    """A model with x[i], the objective f and the constraints c[i], from functions of the x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)))
    for i, value in enumerate(start):
        m.x[i].value = value
        m.x[i].bounds = bounds[i] if bounds else (None, None)
    x = list(m.x.values())
    if objective:
        m.f = pyo.Objective(expr=objective(*x), sense=sense)
    m.c = pyo.ConstraintList(starting_index=0)
    for row in rows(*x):
        m.c.add(row)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    return m


def hs71():
    return make(
        [1, 5, 5, 1],
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d >= 25, a * a + b * b + c * c + d * d == 40],
        [(1, 5)] * 4,
    )


def run(model, **options):
    return pyo.SolverFactory("golikov").solve(model, options=options)


def solve(model, **options):
    results = run(model, **options)
    assert results.solver.termination_condition == "optimal", results.solver.message
    assert results.solver.status == "ok"
    return results


def values(model):
    return [var.value for var in model.x.values()]


def near(expected, tolerance=1e-6):
    return approx(expected, abs=tolerance)
