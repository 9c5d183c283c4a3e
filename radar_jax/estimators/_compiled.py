"""How the estimators' loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_F = TypeVar("_F", bound=Callable)


def kernel(function: _F) -> _F:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    # Sums may be reordered, which lets them vectorise. Infinities and NaN keep their meaning.
    options: Any = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
