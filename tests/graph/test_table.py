"""Every claim of every entry in the table of operations, against sampled values."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import make, near, run, solve, values
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from scipy.special import erf, erfinv

from pyomo_golikov.graph.intervals import outwards
from pyomo_golikov.graph.kinds import UnaryFunction
from pyomo_golikov.graph.operations import OPERATIONS, POWER, S_SHAPED

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The plugin silences them.
every_entry = pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
COUNT = 2000
SPECIAL = [0, 0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 1.5, math.pi, math.pi / 2, -math.pi / 2]


def seeded(test):
    return settings(max_examples=8)(given(seed=st.integers(0, 10**9))(test))


def numbers(random):
    """Return ordinary, extreme and special numbers in about equal parts."""
    decades = random.uniform(-1, 1, COUNT) * random.choice([1, 1, 3, 30], COUNT)
    drawn = random.choice([-1, 1], COUNT) * 10**decades
    return np.where(random.random(COUNT) < 0.3, random.choice(SPECIAL, COUNT), drawn)


def range_around(random, *points):
    """Return a range that holds the points. Its ends are often the points themselves, or infinite."""
    reach = random.choice([0, 0, 1e-3, 1, 1, math.inf], (2, COUNT)) * random.random((2, COUNT))
    return np.min(points, axis=0) - reach[0], np.max(points, axis=0) + reach[1]


def sample(operation, seed):
    """Return two sets of operands, and ranges that hold both."""
    random = np.random.default_rng(seed)
    first = [numbers(random) for _ in range(operation.arity or 3)]
    is_near = random.random(COUNT) < 0.5
    second = [np.where(is_near, x * random.uniform(0, 2, COUNT), numbers(random)) for x in first]
    ranges = [range_around(random, a, b) for a, b in zip(first, second, strict=True)]
    if operation is POWER:  # Most exponents are constants.
        is_fixed = random.random(COUNT) < 0.8
        second[1] = np.where(is_fixed, first[1], second[1])
        ranges[1] = tuple(np.where(is_fixed, first[1], end) for end in ranges[1])
    return random, first, second, ranges


def value_of(operation, args):
    """Return the values, with NaN where the operation is undefined or overflows."""
    found = operation.value(*args)
    return np.where(np.isfinite(found), found, np.nan)


@every_entry
@seeded
def test_a_range_holds_every_value(operation, seed):
    _, x, _, ranges = sample(operation, seed)
    (low, high), y = outwards(operation.range(*ranges)), value_of(operation, x)
    assert np.isfinite(y).sum() > 100 and not ((y < low) | (y > high)).any()


@every_entry
@seeded
def test_an_inverse_range_loses_no_point(operation, seed):
    random, x, _, ranges = sample(operation, seed)
    y = value_of(operation, x)
    found = operation.inverse_range(outwards(range_around(random, y), least=1e-300), *ranges)
    for own, (low, high) in zip(x, found, strict=True):
        assert not (np.isfinite(y) & ((own < low) | (own > high))).any()


@every_entry
@seeded
def test_the_domain_holds_every_point_with_a_value(operation, seed):
    _, x, _, _ = sample(operation, seed)
    (low, high), has_ends, has_pole, place = operation.domain(*zip(x, x, strict=True))
    own = x[place]
    is_outside = (own < low) | (own > high) | (has_pole & (own == 0))
    is_outside |= ((own == low) | (own == high)) & ~np.array(has_ends) & (operation is not POWER)
    assert np.isnan(value_of(operation, x)[is_outside]).all()
    assert not np.isnan(operation.value(*x)[~is_outside]).any()


@every_entry
@seeded
def test_each_claim_of_monotonicity_holds(operation, seed):
    _, x, other, ranges = sample(operation, seed)
    for k, trend in enumerate(operation.trends(*ranges)):
        before, after = value_of(operation, x), value_of(operation, [*x[:k], other[k], *x[k + 1 :]])
        rise = trend * np.sign(other[k] - x[k]) * (after - before)
        assert not (rise < -1e-14 * np.abs(before)).any()


@every_entry
@seeded
def test_each_claim_of_curvature_holds(operation, seed):
    _, x, other, ranges = sample(operation, seed)
    a, b, middle = (value_of(operation, args) for args in (x, other, np.add(x, other) / 2))
    excess = operation.curvature(*ranges) * (middle - (a / 2 + b / 2))
    assert not (excess > 1e-9 * (np.abs(a) + np.abs(b) + 1e-3)).any()


@pytest.mark.parametrize("name", [name for name, own in OPERATIONS.items() if own.gap])
def test_no_kink_is_nearer_than_its_gap(name):
    operation = OPERATIONS[name]
    random, x, _, _ = sample(operation, 0)
    moved = x + 0.49 * operation.gap(*x) * random.uniform(-1, 1, np.shape(x))
    assert (operation.piece(*moved) == operation.piece(*x)).all()


def test_a_new_function_is_one_entry(monkeypatch):
    """With it, a model with erf is solved, is seen to be convex, and has its conflict proved."""

    def derivatives(_, x):
        slope = 2 / math.sqrt(math.pi) * np.exp(-x * x)
        return [slope, -2 * x * slope]

    entry = UnaryFunction("erf", erf, derivatives=derivatives, inverse=erfinv, bend=S_SHAPED)
    monkeypatch.setitem(OPERATIONS, "erf", entry)

    def of(x):
        return UnaryFunctionExpression((x,), "erf", math.erf)

    m = make([1], lambda x: of(x) - x / 2, bounds=[(0, 3)], sense=pyo.maximize)
    assert solve(m).golikov.convex and values(m) == near([math.log(4 / math.pi**0.5) ** 0.5])
    m = make([0.3, 0.3], lambda x, y: x, lambda x, y: [of(x) * y >= 2], [(-3, 3), (-1, 1)])
    assert run(m).golikov.explanation.proved
