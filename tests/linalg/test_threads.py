"""A large solve holds BLAS to one thread between factorisations, and gives the pools back as they were."""

import pytest
from models import make, run
from threadpoolctl import threadpool_info, threadpool_limits

import pyomo_golikov.linalg.vectors  # noqa: F401  (It loads both libraries before they are limited.)


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def large():
    return make([1.0] * 3000, lambda *x: sum(v**4 for v in x), lambda *x: [sum(x) == 500])


@pytest.mark.parametrize("threads", [1, 2])
def test_no_thread_spins_between_factorisations(threads):
    seen = set()
    with threadpool_limits(3, "blas"):
        run(large(), threads=threads, callback=lambda _: seen.update(counts()))
        assert seen == {1} and counts() == {3}


def test_an_error_gives_the_threads_back():
    with threadpool_limits(3, "blas"):
        with pytest.raises(ZeroDivisionError):
            run(large(), callback=lambda _: 1 / 0)
        assert counts() == {3}
