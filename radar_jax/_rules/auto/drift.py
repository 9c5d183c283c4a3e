"""A test of the rows' random order. It only feeds a warning, and plays no part in learning.

While rows come from one distribution, a gradient's squared norm is on average no larger than the
earlier ones. Bets that it will be larger then lose in the long run, whatever the tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._rules.auto import constants as k
from radar_jax._support.arithmetic import divide, mean_weight


class Drift(NamedTuple):
    usual: jax.Array  # the root mean square of the gradients' l1 norms
    evidence: jax.Array  # the log of the bets' gain over their best recent run


def is_alarmed(drift: Drift) -> jax.Array:
    return drift.evidence > k.ALARM


def watch(drift: Drift, length: jax.Array, steps: jax.Array, pool: jax.Array) -> Drift:
    """Take in a gradient's `length`, some `steps` after the search. An alarm stays on."""
    surge = divide(length, jnp.maximum(drift.usual, length / k.LARGEST_SURGE))
    # A pool's gradients share one iterate and one dither, so each counts for less.
    gain = jnp.log((1 + surge**2 / 2) / 2) / jnp.sqrt(pool)
    evidence = jnp.where(steps > k.TRACKING, jnp.maximum(drift.evidence + gain, 0), 0)
    weight, larger = mean_weight(k.AVERAGING, steps * pool), jnp.maximum(drift.usual, length)
    old, new = (divide(x, larger) ** 2 for x in (drift.usual, length))  # plain squares overflow
    usual = larger * jnp.sqrt((1 - weight) * old + weight * new)
    return Drift(usual, jnp.where(is_alarmed(drift), drift.evidence, evidence))
