"""Argument checks. Traced values pass, since their contents are unknown until the program runs."""

import numbers
from typing import Any

import chex
import jax
import numpy as np


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def check_at_least(name: str, value: Any, bound: float, *, strict: bool = False) -> None:
    """Require finite numbers no smaller than `bound`, or above it when `strict`."""
    if is_traced(value):
        return
    entries = np.asarray(jax.device_get(value))
    if entries.dtype.kind in "OSUbc":
        raise TypeError(f"{name} must be numeric, got {value!r}.")
    entries = entries.astype(float)
    if not np.all(np.isfinite(entries) & (entries > bound if strict else entries >= bound)):
        relation = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be finite and {relation} {bound:g}, got {value!r}.")


def check_scalar(name: str, value: Any) -> None:
    array = jax.numpy.asarray(value) if is_traced(value) else np.asarray(jax.device_get(value))
    chex.assert_rank(array, 0, custom_message=f"{name} must be a scalar", exception_type=ValueError)


def check_positive(name: str, value: Any) -> None:
    check_at_least(name, value, 0, strict=True)


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Require a static integer that the engine's 32-bit counters can hold."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not minimum <= int(value) < 2**31:
        raise ValueError(f"{name} must be at least {minimum} and below 2**31, got {value}.")
