"""Argument checks. Traced values pass, since their contents are unknown until the program runs."""

import numbers
import sys
from typing import Any

import numpy as np


def is_traced(value: Any) -> bool:
    jax = sys.modules.get("jax")  # the estimators share these checks, and must not start it
    return jax is not None and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))


def _on_host(value: Any) -> np.ndarray:
    jax = sys.modules.get("jax")
    return np.asarray(value if jax is None else jax.device_get(value))


def check_at_least(name: str, value: Any, bound: float, *, strict: bool = False) -> None:
    """Require finite numbers no smaller than `bound`, or above it when `strict`."""
    if is_traced(value):
        return
    entries = _on_host(value)
    if entries.dtype.kind in "OSUbc":
        raise TypeError(f"{name} must be numeric, got {value!r}.")
    entries = entries.astype(float)
    if not np.all(np.isfinite(entries) & (entries > bound if strict else entries >= bound)):
        relation = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be finite and {relation} {bound:g}, got {value!r}.")


def check_scalar(name: str, value: Any) -> None:
    if isinstance(value, list | tuple) or np.ndim(value):
        raise ValueError(f"{name} must be a scalar, got {value!r}.")


def check_positive(name: str, value: Any) -> None:
    check_at_least(name, value, 0, strict=True)


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Require a static integer that the engine's 32-bit counters can hold."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not minimum <= int(value) < 2**31:
        raise ValueError(f"{name} must be at least {minimum} and below 2**31, got {value}.")
