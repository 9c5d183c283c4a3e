"""Keep BLAS to one thread during a fit.

A fit makes thousands of short products. BLAS's threads spin while they wait for each other, which
gains little on an idle machine and costs an order of magnitude on a busy one.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@functools.cache
def _libraries() -> list[Any]:
    """Finding them takes milliseconds."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Restores only what it lowered, so fits that overlap cannot leave the limit behind."""
    with _lock:
        lowered = [(blas, count) for blas in _libraries() if (count := blas.num_threads or 1) > 1]
        for blas, _ in lowered:
            blas.set_num_threads(1)
    try:
        yield
    finally:
        for blas, count in lowered:
            blas.set_num_threads(count)
