"""Keeping linear algebra to one thread."""

from __future__ import annotations

from functools import cache
from typing import Any


def one_thread() -> Any:
    """Return a context in which BLAS runs on one thread.

    Its rounding is then the same in every process. It is also quicker where calls to SciPy come
    between NumPy's: each brings its own pool of threads, and the two wait on each other.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
