"""The temperature: a gradient's variance over its curvature, which gives every step its size.

Gradients are taken a little aside, along random signs scaled so that their noise there is one. They
respond by that amplitude over the temperature, whether or not the iterate has converged.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._adaptive import constants as k
from radar_jax._engine.pytrees import Tree
from radar_jax._support import hashed
from radar_jax._support.arithmetic import divide, mean_weight


class Temperature(NamedTuple):
    """All but `readings` are losses, over the gradients' first level."""

    value: jax.Array
    amplitude: jax.Array  # of the dither
    loss: jax.Array  # the largest fall so far: by convexity, the loss is at least as large
    probe: jax.Array  # the amplitude that searches for the scale, and fades once that is found
    record: jax.Array  # the largest fall from a probe
    readings: jax.Array  # those before the loss last rose count for less

    @property
    def is_searching(self) -> jax.Array:
        return self.probe >= self.value

    @property
    def batch(self) -> jax.Array:
        """The loss over the temperature, which grows as the rows of a batch do."""
        return divide(self.loss, self.value)


def track(old: Temperature, response: jax.Array, noise: jax.Array, fall: jax.Array) -> Temperature:
    """Robbins-Monro on the logarithm, towards the value at which the response is as expected."""
    # A start far from zero may have a large loss and no fall: its rise shows the size.
    loss = jnp.clip(jnp.where(old.probe == 0, jnp.abs(fall), fall), old.loss, k.LARGEST)
    readings = jnp.minimum(old.readings * divide(old.loss, loss) + 1, k.OLDEST)
    found = response / jnp.maximum(noise / k.OUTLIER, 1) * divide(old.value, old.amplitude)
    change = jnp.clip(mean_weight(k.SLOW, readings) * (1 - found), -k.OUTLIER, k.OUTLIER)
    value = jnp.minimum(old.value * jnp.exp(change), loss)
    probe = old.probe / (k.PROBE_DECAY * jnp.maximum(response / k.OUTLIER, 1) ** 2)
    return old._replace(value=value, loss=loss, probe=probe, readings=readings)


def search(old: Temperature, slope: jax.Array, level: jax.Array, share: jax.Array) -> Temperature:
    """Lengthen a probe that lowered the loss, and set the next amplitude.

    Tied to such falls, the probe cannot run away. Where one factor has a large `share` of the noise
    the dither is shorter, or its own response would pass for more noise.
    """
    fall = jnp.minimum(-old.amplitude * slope, k.LARGEST)
    found = jnp.where(old.is_searching & (fall > old.record), fall, 0)
    value, loss, record = (jnp.maximum(x, found) for x in (old.value, old.loss, old.record))
    probe = jnp.maximum(old.probe, k.PROBE_GROWTH * jnp.minimum(found, old.probe))
    probe = jnp.where(old.amplitude == 0, k.FIRST_PROBE / level, probe)
    probe = jnp.clip(probe, k.SMALLEST, k.LARGEST)
    fading = (1 + old.readings / k.DITHER_STEPS) * (1 + k.OUTLIER * share)
    amplitude = jnp.maximum(k.DITHER * value * jax.lax.rsqrt(fading), probe)
    return Temperature(value, amplitude, loss, probe, record, old.readings)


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
