import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from models import near

from pyomo_golikov.linalg import vectors


@given(st.lists(st.floats(), max_size=300))
def test_the_norm_is_numpys(numbers):
    values = np.array(numbers, float)
    expected = np.abs(values).max(initial=0.0)
    assert np.array_equal(vectors.largest(values), expected, equal_nan=True)
    assert vectors.is_finite(values / 1e3) == np.isfinite(values).all()


@given(st.lists(st.integers(0, 30), max_size=60))
def test_distinct_keys_are_numpys(numbers):
    keys = np.array(numbers, np.intp)
    for found, expected in zip(
        vectors.distinct(keys), np.unique(keys, return_inverse=True), strict=True
    ):
        assert found.tolist() == expected.tolist()


@given(st.integers(0, 10**6), st.integers(0, 40))
def test_products_with_and_without_scipys_loop(seed, count):
    random, table = np.random.default_rng(seed), np.zeros((5, 7))
    rows, columns = random.integers(5, size=count), random.integers(7, size=count)
    entries, x = random.normal(size=count), random.normal(size=7)
    np.add.at(table, (rows, columns), entries)
    assert vectors.add_product(np.ones(5), rows, columns, entries, x) == near(1 + table @ x, 1e-12)
    vectors._by_numpy(count, rows, columns, entries, x, out := np.ones(5))
    assert out == near(1 + table @ x, 1e-12)
