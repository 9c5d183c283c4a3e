"""Gradient normalisation. Divided by their recent l1 norm, noisy stretches count for less."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import divide, mean_weight


class Level(NamedTuple):
    now: jax.Array
    first: jax.Array

    @property
    def loss_scale(self) -> jax.Array:
        """What has become of a loss over the level since the first step. It never rises.

        A logistic loss falls as the gradients do and a squared one as their square: this takes the
        power 1.5. Gradients that grow thus shorten the steps.
        """
        ratio = jnp.where(self.first > 0, divide(self.now, self.first), 1)
        return jnp.minimum(jnp.sqrt(ratio), 1 / ratio)


def update(
    level: Level, length: jax.Array, steps: jax.Array, may_rise: jax.Array
) -> tuple[Level, jax.Array, jax.Array]:
    """The level after a gradient of this `length`, its divisor, and what the sums should keep."""
    old, first = (jnp.where(level.now > 0, x, length) for x in level)
    weight = jnp.minimum(mean_weight(k.FAST, steps), 1 / k.OUTLIER)
    divisor = jnp.maximum(old, length * jnp.where(may_rise, jnp.sqrt(weight / k.OUTLIER), 1))
    growth = jnp.sqrt(1 + weight * ((length / divisor) ** 2 - 1))
    return Level(old * growth, first), divisor, jnp.minimum(growth, 1) ** k.FORGETTING


def normalised(grads: Tree, divisor: jax.Array, deviations: Tree) -> Tree:
    """One wild cell may outweigh the `deviations` of its column's whole history only so far."""

    def clip(gradient: jax.Array, deviation: jax.Array) -> jax.Array:
        most = jnp.where(deviation > 0, 2 * k.OUTLIER * divisor * deviation, jnp.abs(gradient))
        return jnp.clip(gradient, -most, most) / divisor  # last, or XLA repeats all in every use

    return jax.tree.map(clip, grads, deviations)
