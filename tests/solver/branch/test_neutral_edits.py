"""An edit that changes nothing must leave the answer of a model with choices as it was."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import run
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.gdp import Disjunction

GAP = 1e-3


class Plant:
    """Units that share a demand, and a level that lies in one of two bands.

    A unit that is on has a fixed price and a rate, and the level has a quadratic or a linear cost. For
    given choices the cheapest unit is filled first, and the level is the nearest to its target.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.n = n = int(random.integers(3, 7))
        self.size, self.price = random.integers(5, 40, n), random.uniform(5, 90, n)
        self.rate, self.demand = random.uniform(0.5, 4, n), float(self.size.sum() * 0.45)
        self.bands = np.sort(random.uniform(-9, 9, 4)).reshape(2, 2).tolist()
        self.target, self.fee = random.uniform(-9, 9), random.uniform(0, 9)
        self.miss = [lambda e: e**2, abs][random.integers(2)]

    def least(self):
        """The first unit needs the second, and the upper band needs the third and costs a fee."""
        values = [math.inf]
        for *on, is_high in itertools.product([0, 1], repeat=self.n + 1):
            left, cost = self.demand, self.price @ on + self.fee * is_high
            for j in np.argsort(self.rate):
                made = min(left, self.size[j] * on[j])
                left, cost = left - made, cost + self.rate[j] * made
            if left <= 0 and on[0] <= on[1] and is_high <= on[2]:
                values.append(
                    cost + self.miss(np.clip(self.target, *self.bands[is_high]) - self.target)
                )
        return min(values)

    def model(self):
        m = pyo.ConcreteModel()
        m.on = pyo.Var(range(self.n), within=pyo.Binary)
        m.made, m.level = pyo.Var(range(self.n), bounds=(0, None)), pyo.Var(bounds=(-10, 10))
        m.most = pyo.Constraint(
            range(self.n), rule=lambda m, j: m.made[j] <= self.size[j] * m.on[j]
        )
        m.demand = pyo.Constraint(expr=sum(m.made.values()) >= self.demand)
        m.band = Disjunction(expr=[[m.level >= low, m.level <= high] for low, high in self.bands])
        is_high = m.band.disjuncts[1].binary_indicator_var
        m.needs = pyo.ConstraintList()
        m.needs.add(m.on[0] <= m.on[1])
        m.needs.add(is_high <= m.on[2])
        units = (self.price[j] * m.on[j] + self.rate[j] * m.made[j] for j in m.on)
        m.cost = pyo.Expression(
            expr=sum(units) + self.fee * is_high + self.miss(m.level - self.target)
        )
        m.goal = pyo.Objective(expr=m.cost)
        return m


def constant(m, random):
    m.goal.expr += random.choice([-1e9, 1e9]).item()


def prohibitive_option(m, random):
    """Another unit, or a purchase, could meet the whole demand."""
    m.extra = pyo.Var(within=[pyo.Binary, pyo.NonNegativeReals][random.integers(2)])
    m.demand.set_value(m.demand.body + 999 * m.extra >= m.demand.lower)
    m.goal.expr += 10.0 ** random.integers(7, 16) * m.extra


def unpaid_penalty(m, random):
    m.met = pyo.Var(within=pyo.Binary)
    m.demand.set_value(m.demand.body >= m.demand.lb * m.met)
    m.goal.expr += 10.0 ** random.integers(4, 11) * (1 - m.met)


def huge_bounds(m, random):
    m.made.setub(1e15)
    m.level.bounds = -1e15, 1e15


def huge_m(m, random):
    """The row that switches a unit off is parted from its capacity."""
    big, m.capacity = 10.0 ** random.integers(3, 18), pyo.ConstraintList()
    for j, row in m.most.items():
        m.capacity.add(m.made[j] <= row.expr.args[1].args[0] + big * (1 - m.on[j]))
        row.set_value(m.made[j] <= big * m.on[j])


def deactivated_row(m, random):
    m.table = PiecewiseLinearFunction(tabular_data={20: 1, 30: 4, 40: 2})
    m.unused = pyo.Constraint(expr=m.table(m.level) + pyo.log(m.made[0] - 99) >= 3)
    m.unused.deactivate()


def booleans(m, random):
    m.is_on = pyo.BooleanVar(range(3))
    for j, boolean in m.is_on.items():
        boolean.associate_binary_var(m.on[j])
    m.needs.deactivate()
    m.logic = pyo.LogicalConstraintList()
    m.logic.add(m.is_on[0].implies(m.is_on[1]))
    m.logic.add(~(m.band.disjuncts[1].indicator_var & ~m.is_on[2]))


EDITS = [
    constant,
    prohibitive_option,
    unpaid_penalty,
    huge_bounds,
    huge_m,
    deactivated_row,
    booleans,
]


def assert_unchanged(seed, edits):
    plant = Plant(seed)
    m, least = plant.model(), plant.least()
    for edit in edits:
        edit(m, plant.random)
    results = run(m, rel_gap=0, abs_gap=GAP, max_cpu_time=20)
    message = results.solver.message
    assert results.solver.termination_condition == "optimal", message
    assert "This is proved" in message, message
    assert m.cost() == pytest.approx(least, abs=1.1 * GAP), message
    assert results.problem.lower_bound - (m.goal() - m.cost()) <= least + 1e-5, message
    assert all(b.value == m.on[j].value for j, b in getattr(m, "is_on", {}).items())


@pytest.mark.parametrize("edit", EDITS)
@settings(max_examples=settings().max_examples // 6)
@given(st.integers(0, 10**6))
def test_one_edit(edit, seed):
    assert_unchanged(seed, [edit])


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 10**6), st.sets(st.sampled_from(EDITS), min_size=2))
def test_several_edits(seed, edits):
    assert_unchanged(seed, sorted(edits, key=EDITS.index))
