"""On small random models, the search must agree with trying every choice."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import run
from pyomo.gdp import Disjunction

SEEDS = st.integers(0, 10**6)
FEW = settings(max_examples=settings().max_examples // 6)
CONVEX = [
    lambda u: u**2,
    lambda u: pyo.exp(u / 3),
    abs,
    lambda u: -pyo.log(u + 20),
    lambda u: pyo.sqrt(1 + u**2),
]
NONCONVEX = [lambda u: pyo.sin(2 * u), lambda u: u**3 / 9, lambda u: -(u**2) / 4, lambda u: -abs(u)]


def whole_model(seed, is_convex):
    """Three integers, in random terms. The objective has any unit and sense, and may be named."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.Integers, bounds=(-2, 2))

    def affine():
        *slopes, shift = random.uniform(-2, 2, 4).tolist()
        return sum(a * x for a, x in zip(slopes, m.x.values(), strict=True)) + shift

    def curved():
        curves = CONVEX if is_convex else CONVEX + NONCONVEX
        total = sum(curves[k](affine()) for k in random.integers(len(curves), size=2))
        return total if is_convex else total + m.x[0] * affine()

    m.rows = pyo.ConstraintList()
    m.rows.add(affine() <= 0)
    m.rows.add(curved() <= random.uniform(-1, 4))
    m.total = pyo.Expression(expr=10.0 ** random.integers(-8, 8) * (curved() + affine()))
    sense = random.choice([pyo.minimize, pyo.maximize])
    if random.random() < 0.3:
        m.name_of_it = pyo.Var()
        m.naming = pyo.Constraint(expr=m.name_of_it == m.total)
    m.f = pyo.Objective(expr=int(sense) * getattr(m, "name_of_it", m.total), sense=sense)
    return m


def enumerated(m):
    values = [math.inf]
    for point in itertools.product(range(-2, 3), repeat=3):
        m.x.set_values(dict(enumerate(point)))
        if all(row.uslack() >= 0 for row in m.rows.values()):
            values.append(m.total())
    m.x.set_values(dict.fromkeys(range(3)))
    return min(values)


def agrees(m, least, is_convex):
    results = run(m)
    sense, message = int(m.f.sense), results.solver.message
    assert results.golikov.convex >= is_convex
    if least == math.inf:
        assert results.solver.termination_condition == "infeasible", message
        assert results.golikov.explanation.proved >= is_convex, message
        return
    assert results.solver.termination_condition == "optimal", message
    assert sense * m.f() == pytest.approx(least, rel=1.1e-4, abs=0), message
    bound = sense * (results.problem.lower_bound if sense > 0 else results.problem.upper_bound)
    assert bound <= least + 1e-8 * abs(least)
    if is_convex:
        assert "This is proved" in message and bound == pytest.approx(least, rel=1.1e-4)


@given(SEEDS)
def test_convex_integers(seed):
    m = whole_model(seed, True)
    agrees(m, enumerated(m), True)


@FEW
@given(SEEDS)
def test_nonconvex_integers(seed):
    m = whole_model(seed, False)
    agrees(m, enumerated(m), False)


def plants(seed, power):
    """Plants with a fixed cost and a cost a x^power share a demand. M may be huge, and x in any unit."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    fixed, slopes = random.uniform(1, 9, 4).tolist(), random.uniform(0.3, 3, 4).tolist()
    unit, big = 10.0 ** random.integers(-5, 6), 10.0 ** random.choice([1, 4, 8, 12])
    m.on, m.x = pyo.Var(range(4), within=pyo.Binary), pyo.Var(range(4), bounds=(0, None))
    m.demand = pyo.Constraint(expr=sum(m.x.values()) >= 5 * unit)
    m.only_if_on = pyo.Constraint(range(4), rule=lambda m, i: m.x[i] <= big * unit * m.on[i])
    costs = (fixed[i] * m.on[i] + slopes[i] * (m.x[i] / unit) ** power for i in range(4))
    m.f = pyo.Objective(expr=sum(costs))
    return m, np.array(fixed), np.array(slopes)


@FEW
@given(SEEDS)
def test_convex_plants_with_a_big_m(seed):
    """The plants that are on share the demand d at the cost d² / Σ(1/a)."""
    m, fixed, slopes = plants(seed, 2)
    choices = [np.array(on) for on in itertools.product([0, 1], repeat=4) if any(on)]
    agrees(m, min(fixed @ on + 25 / (on / slopes).sum() for on in choices), True)
    assert all(m.x[i].value <= 1e-8 * m.demand.lb for i in range(4) if not m.on[i].value)


@FEW
@given(SEEDS)
def test_plants_with_economies_of_scale(seed):
    """With concave costs, one plant takes the whole demand."""
    m, fixed, slopes = plants(seed, 0.6)
    agrees(m, min(fixed + slopes * 5**0.6), False)


@FEW
@given(SEEDS)
def test_the_nearest_of_some_discs(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    centres, radii = random.uniform(3, 9, (4, 2)), random.uniform(0.1, 2, 4)
    m.x, m.y = pyo.Var(bounds=(-2, 12)), pyo.Var(bounds=(-2, 12))
    discs = zip(centres.tolist(), radii.tolist(), strict=True)
    m.d = Disjunction(expr=[[(m.x - a) ** 2 + (m.y - b) ** 2 <= r * r] for (a, b), r in discs])
    m.f = pyo.Objective(expr=m.x**2 + m.y**2)
    agrees(m, min(np.hypot(*centres.T) - radii) ** 2, True)
    assert sum(part.indicator_var.value for part in m.d.disjuncts) == 1
