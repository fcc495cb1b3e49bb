"""An edit that changes nothing in a model must leave its answer as it is.

Each model is built around a chosen solution, so that the right answer is known. For a long run, add
`--hypothesis-profile thorough` to the test command.
"""

from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import make, run, values


@dataclass
class Recipe:
    """Minimise `objective` where the `equalities` are 0 and the `inequalities` are at most 0."""

    answer: list
    start: list
    bounds: list
    objective: object
    equalities: object = lambda x: []
    inequalities: object = lambda x: []
    fixed: list = field(default_factory=list)


def dot(numbers, x):
    return sum(float(a) * v for a, v in zip(numbers, x, strict=True) if a)


def around(rng, answer, fixed):
    """A start and bounds that leave the answer inside, for all but the last Var, which is data."""
    lower = answer * rng.choice([0.0, 0.3], len(answer))
    upper = answer + rng.uniform(0.5, 3, len(answer))
    start = rng.uniform(lower, upper)
    start[-1] = answer[-1]
    bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
    return {"answer": answer.tolist(), "start": start.tolist(), "bounds": bounds, "fixed": fixed}


def square(rng):
    """Each row rises with its own Var and has a dominant diagonal, so there is one root."""
    n = rng.integers(2, 6)
    answer = rng.uniform(0.5, 3, n + 1)
    matrix = rng.uniform(-1, 1, (n, n + 1)) * (rng.random((n, n + 1)) < 0.6)
    matrix[range(n), range(n)] = np.abs(matrix).sum(axis=1) + 0.5
    curves = [lambda v: 0, lambda v: v**3, lambda v: pyo.exp(v / 2), lambda v: v / (1 + v)]
    chosen, prices = rng.integers(0, len(curves), n), rng.uniform(-2, 2, n + 1)

    def body(x, i):
        return dot(matrix[i], x) + curves[chosen[i]](x[i])

    return Recipe(
        objective=lambda x: dot(prices, x),
        equalities=lambda x: [body(x, i) - body(answer.tolist(), i) for i in range(n)],
        **around(rng, answer, [n]),
    )


def fit(rng):
    """The errors of the data are orthogonal to the Jacobian at the answer, and small."""
    t = np.linspace(0, 3, rng.integers(6, 12))
    a, k, c, _ = parameters = rng.uniform([1, 0.5, 0.5, 0.5], [3, 1.5, 2, 2])
    decay = np.exp(-k * t)
    basis = np.linalg.qr(np.c_[decay, -a * t * decay, np.ones(len(t))])[0]
    errors = 0.02 * rng.normal(size=len(t))
    fitted = a * decay + c + parameters[3] * t
    data, t = (fitted + errors - basis @ (basis.T @ errors)).tolist(), t.tolist()

    def law(x):
        return [x[-4] * pyo.exp(-x[-3] * time) + x[-2] + x[-1] * time for time in t]

    if rng.random() < 0.5:
        return Recipe(
            objective=lambda x: sum((y - d) ** 2 for y, d in zip(law(x), data, strict=True)),
            **around(rng, parameters, [3]),
        )
    return Recipe(  # The fitted values are Vars.
        objective=lambda x: sum((y - d) ** 2 for y, d in zip(x, data, strict=False)),
        equalities=lambda x: [y - value for y, value in zip(x, law(x), strict=False)],
        **around(rng, np.r_[fitted, parameters], [len(t) + 3]),
    )


def general(rng):
    """A strictly convex model whose linear cost makes the answer a Kuhn-Tucker point."""
    n = rng.integers(3, 7)
    answer = rng.uniform(0.5, 3, n + 1)
    known = around(rng, answer, [n])
    planes = rng.normal(size=(rng.integers(1, n), n + 1))
    centres = answer + rng.normal(size=(rng.integers(0, 3), n + 1))
    is_active = rng.random(len(centres)) < 0.6
    radii = ((answer - centres) ** 2).sum(axis=1) + ~is_active
    prices = -planes.T @ rng.normal(size=len(planes)) - np.exp(answer / 2) / 2 - 2 * answer
    prices -= 2 * (is_active * rng.uniform(0.3, 2, len(centres))) @ (answer - centres)
    if rng.random() < 0.5:  # The first Var rests on its lower bound.
        known["bounds"][0], known["start"][0] = (answer[0].item(), 9.0), 4.0
        prices[0] += 1
    return Recipe(
        objective=lambda x: dot(prices, x) + sum(pyo.exp(v / 2) + v**2 for v in x),
        equalities=lambda x: [dot(plane, x) - float(plane @ answer) for plane in planes],
        inequalities=lambda x: [
            sum((v - c) ** 2 for v, c in zip(x, centre.tolist(), strict=True)) - float(radius)
            for centre, radius in zip(centres, radii, strict=True)
        ],
        **known,
    )


EDITS = [
    "repeated equality",
    "summed equality",
    "bounds as rows",
    "fixed Var as an equality",
    "start on a bound",
    "start at 1e-12",
    "maximise the negative",
    "term times 0",
    "exponent of 1",
]


def built(recipe, edits, rng):
    m = make(recipe.start, bounds=recipe.bounds)
    m.zero, m.one = (pyo.Param(initialize=value, mutable=True) for value in (0, 1))
    x = list(m.x.values())
    free = [v for i, v in enumerate(x) if i not in recipe.fixed]
    for v in free:
        if "start on a bound" in edits and rng.random() < 0.6:
            v.value = v.bounds[rng.integers(2)]
        if "start at 1e-12" in edits and rng.random() < 0.6:
            v.set_value(1e-12, skip_validation=True)
        if "bounds as rows" in edits:
            m.c.add(v >= v.lb), m.c.add(v <= v.ub)
            v.bounds = None, None
    for i in recipe.fixed:
        m.c.add(x[i] == x[i].value) if "fixed Var as an equality" in edits else x[i].fix()
    if "exponent of 1" in edits:
        x = [v**m.one if rng.random() < 0.5 else (v - 1) ** m.one + 1 for v in x]
    objective, equalities = recipe.objective(x), recipe.equalities(x)
    if "term times 0" in edits:  # These terms are undefined at the answer.
        objective += m.zero * pyo.log(-free[0])
        equalities = [row + m.zero * pyo.sqrt(-1 - free[-1]) for row in equalities]
    if equalities and "summed equality" in edits:
        equalities.append(sum(equalities))
    if equalities and "repeated equality" in edits:
        equalities.insert(0, float(rng.choice([1, -2])) * equalities[rng.integers(len(equalities))])
    for row in [row == 0 for row in equalities] + [row <= 0 for row in recipe.inequalities(x)]:
        m.c.add(row)
    sense = pyo.maximize if "maximise the negative" in edits else pyo.minimize
    m.f = pyo.Objective(expr=int(sense) * objective, sense=sense)
    return m


@pytest.mark.parametrize("kind", [square, fit, general])
@given(seed=st.integers(0, 10**6), edits=st.sets(st.sampled_from(EDITS), min_size=1, max_size=3))
def test_an_edit_that_changes_nothing_leaves_the_answer(kind, seed, edits):
    rng = np.random.default_rng(seed)
    recipe = kind(rng)
    m = built(recipe, edits, rng)
    results = run(m)
    assert results.solver.termination_condition == "optimal", results.solver.message
    assert values(m) == pytest.approx(recipe.answer, rel=1e-4)
