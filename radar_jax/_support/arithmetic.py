"""Arithmetic that stays finite."""

from typing import TypeAlias

import jax
import jax.numpy as jnp

Scalar: TypeAlias = float | jax.Array


def divide(numerator: Scalar, denominator: jax.Array) -> jax.Array:
    """Divide by a non-negative number, giving zero for a zero denominator."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def root(x: jax.Array, degree: Scalar = 2) -> jax.Array:
    """The root of a non-negative number, with a derivative of zero, not infinity, at zero."""
    safe = jnp.where(x == 0, 1, x)
    is_square = isinstance(degree, int) and degree == 2
    return jnp.where(x == 0, 0, jnp.sqrt(safe) if is_square else safe ** (1 / degree))


def mean_weight(memory: Scalar, count: jax.Array) -> jax.Array:
    """The weight of term `count` in a running mean that weights term t as t ** (memory - 1)."""
    return memory / (jnp.maximum(count, 1) + memory - 1)


def affordable(budget: jax.Array | float, cost: jax.Array) -> jax.Array:
    """The share of `cost`, at most all, that `budget` covers."""
    return divide(budget, jnp.maximum(budget, cost))
