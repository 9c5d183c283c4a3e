"""The gradients' level, their recent l1 norm. Divided by it, noisy stretches count for less."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._rules.auto import constants as k
from radar_jax._support.arithmetic import divide, mean_weight


class Level(NamedTuple):
    now: jax.Array
    first: jax.Array  # when the search ended
    burstiness: jax.Array  # half the mean square by which the squared norm exceeds its level


def follow(
    level: Level, length: jax.Array, age: jax.Array, is_searching: jax.Array
) -> tuple[Level, jax.Array]:
    """The level after a gradient of this `length`, and what to divide that gradient by."""
    now = jnp.where(level.now > 0, level.now, length)
    # Between rare events the level must not forget them.
    memory = 1 + (k.TRACKING - 1) / (1 + k.CLIP * level.burstiness)
    weight = jnp.minimum(mean_weight(memory, age), 1 / k.CLIP)
    # A rare event is no larger than the first gradients were, so only wilder ones are clipped.
    wildness = length * jnp.sqrt(weight / k.CLIP)
    novelty = jnp.where(is_searching, wildness, length * divide(now, k.TRACKING * level.first))
    square = divide(length, jnp.maximum(now, jnp.minimum(wildness, novelty))) ** 2
    growth = 1 + weight * (square - 1)
    burst = (jnp.maximum(square - 1, 0) / growth) ** 2 / 2
    burstiness = level.burstiness + ~is_searching * mean_weight(k.AVERAGING, age) * (
        burst - level.burstiness
    )
    new = now * jnp.sqrt(growth)
    followed = Level(new, jnp.where(is_searching, new, level.first), burstiness)
    return followed, jnp.maximum(jnp.where(is_searching, new, now), wildness)
