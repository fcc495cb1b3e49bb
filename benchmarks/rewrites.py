"""Kinks beside the same model rewritten by hand, and the growth of a long sum."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import one_thread  # noqa: F401

# isort: split
import numpy as np
import pyomo.environ as pyo

import pyomo_golikov  # noqa: F401

Absolute = Callable[[Any], Any]


def deviations(model: Any, absolute: Absolute) -> Any:
    random = np.random.default_rng(0)
    a = random.normal(size=(10_000, 5))
    b = a @ np.arange(5) + random.laplace(size=len(a))
    model.x = pyo.Var(range(5), initialize=0)
    return sum(absolute(error) for error in errors(model, a, b))


def lasso(model: Any, absolute: Absolute) -> Any:
    random = np.random.default_rng(0)
    a = random.normal(size=(100, 2000))
    b = a @ (random.normal(size=2000) * (random.random(2000) < 0.01))
    model.x = pyo.Var(range(2000), initialize=0)
    return sum(e**2 for e in errors(model, a, b)) + sum(map(absolute, model.x.values()))


def errors(model: Any, a: np.ndarray, b: np.ndarray) -> list[Any]:
    x = list(model.x.values())
    rows = zip(a.tolist(), b.tolist(), strict=True)
    return [sum(k * v for k, v in zip(row, x, strict=True)) - y for row, y in rows]


def fit(loss: Callable[[Any, Absolute], Any], by_hand: bool) -> Any:
    model = pyo.ConcreteModel()
    model.t, model.above = pyo.VarList(initialize=0), pyo.ConstraintList()

    def epigraph(error: Any) -> Any:
        t = model.t.add()
        model.above.add(t >= error)
        model.above.add(t >= -error)
        return t

    model.f = pyo.Objective(expr=loss(model, epigraph if by_hand else abs))
    return model


def log_sum_exp(terms: int) -> Any:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(terms), initialize=0)
    squares = sum((x - np.cos(k)) ** 2 for k, x in model.x.items())
    model.f = pyo.Objective(expr=terms * pyo.log(sum(map(pyo.exp, model.x.values()))) + squares)
    return model


def seconds(model: Any) -> float:
    began = time.perf_counter()
    pyo.assert_optimal_termination(pyo.SolverFactory("golikov").solve(model))
    return time.perf_counter() - began


def memory(model: Any) -> int:
    tracemalloc.start()
    seconds(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    for loss in deviations, lasso:
        written, by_hand = fit(loss, False), fit(loss, True)
        ratio = seconds(written) / seconds(by_hand)
        print(f"{loss.__name__}: time x{ratio:.2f}, objective {written.f() / by_hand.f() - 1:+.0e}")
    for measure in seconds, memory:
        small, large = (min(measure(log_sum_exp(n)) for _ in range(2)) for n in (10_000, 100_000))
        print(f"long sum, {measure.__name__}: x{large / small:.1f}")
