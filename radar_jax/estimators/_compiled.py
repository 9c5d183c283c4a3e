"""How the estimators' loops are compiled."""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted

_F = TypeVar("_F", bound=Callable)


def kernel(function: _F) -> _F:
    """Sums may be reordered, which lets them vectorise. Infinities and NaN keep their meaning."""
    return _compiled(function, {"reassoc", "contract"})


def ordered_kernel(function: _F) -> _F:
    """For sums that are mostly of a few scattered terms, where vectors cost more than they save."""
    return _compiled(function, {"contract"})


def _compiled(function: _F, liberties: set[str]) -> _F:
    """Compile on first use, and keep the result on disk if that is possible."""
    options: Any = {"fastmath": liberties, "error_model": "numpy", "nogil": True}
    function.__qualname__ += f"_{_stamp(function)}"  # Numba names its cache files after this
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # no folder can be written
        return numba.njit(**options)(function)
    if hasattr(compiled, "_cache"):  # Numba has no public way to go on when its cache fails
        compiled._cache = _OptionalCache(compiled._cache)
    return compiled


def _stamp(function: Callable) -> str:
    """A digest of what a kernel may take from other files. Numba watches only the kernel's own."""
    parts = [_source(__name__)]
    for name, value in function.__globals__.items():
        if isinstance(value, int | float | tuple | np.generic | np.ndarray):
            parts.append(f"{name}={value.tolist() if isinstance(value, np.ndarray) else value}")
        elif is_jitted(value) and value.py_func.__module__ != function.__module__:
            parts += [value.py_func.__qualname__, _source(value.py_func.__module__)]
        elif inspect.ismodule(value) and value.__name__.startswith("radar_jax."):
            parts.append(_source(value.__name__))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:8]


@functools.cache
def _source(module: str) -> str:
    try:
        return inspect.getsource(sys.modules[module])
    except OSError:  # shipped without source, in which case Numba caches nothing
        return ""


class _OptionalCache:
    """Numba's cache, for which a full disk or a damaged file only costs a compilation."""

    def __init__(self, cache: Any) -> None:
        self.cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)

    def load_overload(self, *key: Any) -> Any:
        try:
            return self.cache.load_overload(*key)
        except Exception:  # unpickling a damaged file may raise anything
            with contextlib.suppress(OSError):
                self.cache.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with contextlib.suppress(Exception):
            self.cache.save_overload(*entry)
