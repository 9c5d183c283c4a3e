"""Gradient normalisation. Divided by their recent l1 norm, noisy stretches count for less."""

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._support.arithmetic import mean_weight


def update(
    norm: jax.Array, length: jax.Array, steps: jax.Array, batch: jax.Array
) -> tuple[jax.Array, ...]:
    """The norm after a gradient of this `length`, its divisor, and what the sums should keep.

    Small batches get a long memory, or the norm would chase the calm between two rare events.
    """
    norm, memory = jnp.where(norm > 0, norm, length), jnp.minimum(k.SLOWEST + batch, k.FAST)
    weight = jnp.minimum(mean_weight(memory, steps), 1 / k.OUTLIER)
    divisor = jnp.maximum(norm, length * jnp.sqrt(weight / k.OUTLIER))
    growth = jnp.sqrt(1 + weight * ((length / divisor) ** 2 - 1))
    return norm * growth, divisor, jnp.minimum(growth, 1) ** k.FORGETTING


def clipped(gradient: jax.Array, penalty: jax.Array) -> jax.Array:
    """One wild cell may outweigh the penalty, which grows with its column's noise, only so far."""
    most = jnp.where(penalty > 0, k.OUTLIER * penalty, jnp.abs(gradient))
    return jnp.clip(gradient, -most, most)
