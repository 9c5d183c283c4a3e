"""How the estimators' loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_F = TypeVar("_F", bound=Callable)


def kernel(function: _F) -> _F:
    """Sums may be reordered, which lets them vectorise. Infinities and NaN keep their meaning."""
    return _compiled(function, {"reassoc", "contract"})


def ordered_kernel(function: _F) -> _F:
    """For sums that are mostly of a few scattered terms, where vectors cost more than they save."""
    return _compiled(function, {"contract"})


def _compiled(function: _F, liberties: set[str]) -> _F:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    options: Any = {"fastmath": liberties, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
