"""The temperature: a gradient's variance over its curvature, which gives every step its size.

Gradients are taken at the iterate plus `amplitude` times a direction of random signs, along which
their noise is about one. They then respond along it by `amplitude / temperature`, converged or not.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import constants as k
from radar_jax._support import hashed
from radar_jax._support.arithmetic import Scalar, divide, mean_weight

_SMALLEST, _LARGEST = 1e-30, 1e22  # what float32 leaves room for


class Dither(NamedTuple):
    """Losses here are divided by the gradients' level, as the gradients are."""

    amplitude: jax.Array
    temperature: jax.Array
    record: jax.Array  # the largest fall in the loss, which by convexity is at least that large
    overshoot: jax.Array  # evidence, since the record last doubled, that the dither is too long
    ceiling: jax.Array  # up to which the search may run ahead of the record
    readings: jax.Array  # of the temperature; zero during the search


def is_searching(dither: Dither) -> jax.Array:
    return dither.readings == 0


def search(
    dither: Dither, response: jax.Array, noise: jax.Array, level: jax.Array, change: jax.Array
) -> Dither:
    """Lengthen the dither from far below. Tied to falls in the loss, it cannot run away.

    `change` is the factor by which this step has changed the gradients' `level`.
    """
    amplitude, earlier = dither.amplitude / change, dither.record / change
    fall = -response * amplitude
    record = jnp.maximum(earlier, fall)
    evidence = jnp.clip(divide(response, noise), k.LEAST_EVIDENCE, k.PATIENCE / k.CLIP)
    overshoot = jnp.where(fall > 2 * earlier, 0, dither.overshoot + evidence * (noise > 0))

    first, safe = (divide(loss, level) for loss in (k.FIRST_DITHER, k.SAFE_DITHER))
    ceiling = jnp.where(dither.ceiling > 0, dither.ceiling / change, safe)
    is_too_long = (overshoot > k.PATIENCE / 2) & (amplitude > 2 * k.SEARCH_GROWTH * record)
    leap = k.SEARCH_GROWTH**2
    ceiling = jnp.where(is_too_long, jnp.maximum(amplitude / leap**2, _SMALLEST), ceiling)
    overshoot = jnp.where(is_too_long, 0, overshoot)
    free = jnp.minimum(jnp.maximum(leap * amplitude, first), ceiling)
    amplitude = jnp.clip(jnp.maximum(k.SEARCH_GROWTH * record, free), _SMALLEST, _LARGEST)

    is_over = ((overshoot > k.PATIENCE) | (amplitude == _LARGEST)) & (record > 0)
    temperature = k.CLIP * record
    return Dither(
        amplitude=jnp.where(is_over, record, amplitude),
        temperature=temperature,
        record=record,
        overshoot=overshoot,
        ceiling=ceiling,
        readings=jnp.where(is_over, k.TRACKING, 0),
    )


def track(
    dither: Dither,
    response: jax.Array,
    noise: jax.Array,
    fall: jax.Array,
    surge: jax.Array,
    pool: jax.Array,
) -> Dither:
    """Move the temperature towards the value at which the response is as expected.

    `surge` is the gradients' level over their first one, in whose units the record stays.
    """
    # A start far from zero may have a large loss and no fall: its climb from zero shows the size.
    fall = jnp.where(dither.readings == k.TRACKING, jnp.abs(fall), fall)
    fall = (fall - dither.amplitude * response) / pool
    record = jnp.clip(surge * fall, dither.record, _LARGEST)
    wanted = jnp.sqrt(k.DITHER_STEPS / (dither.readings + 2 * k.DITHER_STEPS))
    share, excess = divide(dither.amplitude, dither.temperature), jnp.maximum(noise / k.CLIP, 1)
    surprise = (share * (noise / excess) ** 2 - response / excess) / jnp.maximum(wanted, share)
    growth = jnp.exp(jnp.clip(mean_weight(k.AVERAGING + 1, dither.readings) * surprise, -1, 1))
    temperature = jnp.clip(dither.temperature * growth, _SMALLEST, k.SEARCH_GROWTH * record)
    # The dither must also stay small beside the loss, which a batch of one row may not allow.
    allowed = jnp.sqrt(divide(pool * loss(record, surge) / k.CLIP, temperature))
    readings = jnp.minimum(dither.readings + 1, k.OLDEST)
    amplitude = temperature * jnp.minimum(wanted, allowed)
    return dither._replace(
        amplitude=amplitude, temperature=temperature, record=record, readings=readings
    )


def loss(record: jax.Array, surge: jax.Array, presence: Scalar = 0.0) -> jax.Array:
    """About the size of the loss, which is not let rise with the gradients.

    A logistic loss falls as they do and a squared one as their square: this takes the power 1.5.
    In the `presence` of a factor it takes one, since the factor swelled the first gradients.
    """
    return record / jnp.maximum(surge, 1) * jnp.minimum(surge, 1) ** ((1 - presence) / 2)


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
