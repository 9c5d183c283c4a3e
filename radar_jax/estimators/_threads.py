"""Keep BLAS to one thread during a fit.

A fit makes thousands of short products. BLAS's threads spin while they wait for each other, which
gains little on an idle machine and costs an order of magnitude on a busy one.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@functools.cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Restores only what it lowered, so fits that overlap cannot leave the limit behind."""
    with contextlib.ExitStack() as limits:
        with _lock:
            paths = [b.filepath for b in _libraries().lib_controllers if (b.num_threads or 1) > 1]
            if paths:
                limits.enter_context(_libraries().select(filepath=paths).limit(limits=1))
        yield
