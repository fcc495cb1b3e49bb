"""How closely the time limit holds outside Newton's steps, and how a fit with rows grows."""

import logging
import time

import one_thread  # noqa: F401  (before NumPy)

# isort: split
import numpy as np
import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401


def seconds(model: pyo.ConcreteModel, **options: float) -> float:
    began = time.process_time()
    pyo.SolverFactory("golikov").solve(model, options=options)
    return time.process_time() - began


def fit_with_rows(n: int) -> pyo.ConcreteModel:
    """Return a fit in which each fitted value is a Var with a row of its own."""
    t = np.linspace(0, 4, n)
    y = (3 * np.exp(-0.7 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=n)).tolist()
    t, m = t.tolist(), pyo.ConcreteModel()
    m.a, m.k, m.c, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(), pyo.Var(range(n))
    m.law = pyo.Constraint(range(n), rule=lambda m, i: m.y[i] == m.a * pyo.exp(-m.k * t[i]) + m.c)
    m.sse = pyo.Objective(expr=sum((m.y[i] - y[i]) ** 2 for i in range(n)))
    return m


def many_minima(n: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(-3, 3), initialize=1)
    m.f = pyo.Objective(expr=sum(pyo.sin(3 * x) + 0.1 * x**2 for x in m.x.values()))
    return m


def nested_expressions(n: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.k, m.a, m.e = pyo.Var(initialize=0.3), pyo.Var(initialize=1), pyo.Expression(range(n))
    m.e[0] = m.a
    for i in range(1, n):
        m.e[i] = m.e[i - 1] - m.k * m.e[i - 1] ** 2 / n
    m.f = pyo.Objective(expr=sum((m.e[i] - 2 / (1 + 2 * i / n)) ** 2 for i in range(0, n, 150)))
    return m


logging.disable(logging.WARNING)
seconds(fit_with_rows(100))
growth = seconds(fit_with_rows(70_000)) / seconds(fit_with_rows(7_000))
print(f"a fit with rows, from 7,000 to 70,000 points: time x{growth:.1f}")
for name, model, options in [
    ("200,000 starts", many_minima(1000), {"starts": 200_000}),
    ("3,000 nested Expressions", nested_expressions(3000), {}),
]:
    print(f"{name}: {seconds(model, max_cpu_time=1, **options):.1f} times the limit")
