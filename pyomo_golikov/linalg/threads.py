"""Sets the number of threads in BLAS.

NumPy and SciPy each bring a pool with a thread for every core. Idle threads spin, and take the
processor from those that have work, which makes a large solve about half as long again.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any


@functools.cache
def _pools() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Give BLAS so many threads for a while. A pool that already has them is left alone.

    Solves that overlap in threads of their own then leave the pools as they found them.
    """
    changed = [(pool, before) for pool in _pools() if (before := pool.num_threads) != count]
    try:
        for pool, _ in changed:
            pool.set_num_threads(count)
        yield
    finally:
        for pool, before in changed:
            pool.set_num_threads(before)
