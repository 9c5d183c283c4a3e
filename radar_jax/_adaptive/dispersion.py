"""The dispersion: a gradient's variance over its curvature, which gives every step its size.

Gradients are taken a little aside, along random signs scaled so that their noise there is one. They
respond by that amplitude over the dispersion, whether or not the iterate has converged.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._adaptive import constants as k
from radar_jax._engine.pytrees import Tree
from radar_jax._support import hashed
from radar_jax._support.arithmetic import divide, mean_weight, root


class Slopes(NamedTuple):
    """A pool's inner products with the iterate and the dither's direction, and its size."""

    iterate: jax.Array
    dither: jax.Array
    pool: jax.Array


class Dispersion(NamedTuple):
    """All but `readings` are losses, in the units of the normalised gradients."""

    estimate: jax.Array
    amplitude: jax.Array  # of the dither
    loss: jax.Array  # the largest fall from zero so far: by convexity, the loss is no smaller
    readings: jax.Array  # those before that record last rose count for less

    @property
    def value(self) -> jax.Array:
        """No step is sized by more than the loss is known to hold."""
        return jnp.minimum(self.estimate, self.loss)

    @property
    def batch(self) -> jax.Array:
        """This grows as the rows of a batch do."""
        return divide(self.loss, self.value)

    def fall(self, slopes: Slopes) -> jax.Array:
        """Of the loss from zero to where the pool was taken, at least."""
        return -(slopes.iterate + self.amplitude * slopes.dither) / slopes.pool

    @property
    def is_searching(self) -> jax.Array:
        return self.estimate > k.OUTLIER * self.loss


def update(
    old: Dispersion, slopes: Slopes, variance: jax.Array, norm: jax.Array, divisor: jax.Array
) -> Dispersion:
    """Average the curvatures read. The estimate may outrun the loss only while that still rises."""
    is_first, fall = old.amplitude == 0, old.fall(slopes)
    # A start far from zero may have a large loss and no fall: its rise shows the size.
    loss = jnp.clip(jnp.where(is_first, jnp.abs(fall), fall), old.loss, k.LARGEST)
    readings = jnp.minimum(old.readings * divide(old.loss, loss) + 1, k.OLDEST)
    # An outlier is discounted, unless a dither that is far too long may have caused it.
    discount, is_blind = jnp.maximum(root(variance) / k.LOUDEST, 1), old.is_searching & (fall < 0)
    response = slopes.dither * jnp.where(is_blind, divide(divisor, norm), 1 / discount)
    change = mean_weight(k.SLOW, readings) * (response * divide(old.estimate, old.amplitude) - 1)
    most = jnp.maximum(k.OUTLIER * loss, k.GROWTH * (loss - old.loss))
    estimate = old.estimate / jnp.maximum(1 + change, 1 / k.GROWTH)
    estimate = jnp.minimum(estimate, jnp.maximum(most, old.estimate / k.DECAY))
    estimate = jnp.where(is_first, jnp.maximum(k.FIRST_DISPERSION / divisor, loss), estimate)
    estimate = jnp.clip(estimate, k.SMALLEST, k.LARGEST)
    return Dispersion(estimate, k.DITHER * estimate * readings**-0.25, loss, readings)


def with_random_signs(tree: Tree, count: jax.Array) -> Tree:
    """The signs depend on the step and the position alone, so the state needs no key."""
    leaves, structure = jax.tree.flatten(tree)
    offset, mask = (hashed.mix(count.astype(jnp.uint32), *map(np.uint32, (i, i))) for i in (1, 2))
    start, signed = 0, []
    for leaf in leaves:
        index = jnp.full_like(leaf, np.uint32(start % 2**32), jnp.uint32)
        for axis in range(leaf.ndim):
            stride = np.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
            index += stride * jax.lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
        signed.append(jnp.where(hashed.mix(index, offset, mask) >> 31 == 0, leaf, -leaf))
        start += leaf.size
    return jax.tree.unflatten(structure, signed)
