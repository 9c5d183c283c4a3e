"""Signs that a run went wrong. They feed the warnings, and play no part in learning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._adaptive.dispersion import Dispersion, Slopes
from radar_jax._support.arithmetic import divide, mean_weight

FEWEST_STEPS = 100  # for the scale, the support and the mean to have had their turns
DRIFTED = 16.0  # the log of the odds against rows in random order
DIVERGED = 3.0  # in largest falls: a quadratic loss is then well above its value at zero
_LARGEST_SURGE = 8.0  # in usual lengths: an alarm takes at least six gradients


class Monitor(NamedTuple):
    age: jax.Array  # gradients since the search for the scale last went on
    usual: jax.Array  # the root mean square of their l1 norms
    evidence: jax.Array  # of drift: the log of the bets' gain over their best recent run
    fall: jax.Array  # the largest of the loss from zero to the iterate
    rise: jax.Array  # the mean of ⟨gradient, iterate⟩, over that


def watch_drift(old: Monitor, length: jax.Array, pool: jax.Array) -> Monitor:
    """Bet that a gradient is longer than usual, which in random order loses, whatever the tails.

    An alarm stays on, and a gradient of zero changes nothing.
    """
    surge = divide(length, jnp.maximum(old.usual, length / _LARGEST_SURGE))
    # A pool's gradients share one iterate and one dither, so each counts for less.
    gain = jnp.log((1 + surge**2 / 2) / 2) / jnp.sqrt(pool)
    evidence = jnp.where(old.age > k.FAST, jnp.maximum(old.evidence + gain, 0), 0)
    weight, larger = mean_weight(k.SLOW, old.age), jnp.maximum(old.usual, length)
    squares = (1 - weight) * divide(old.usual, larger) ** 2 + weight * divide(length, larger) ** 2
    return old._replace(
        age=old.age + (length > 0),
        usual=jnp.where(
            length > 0, larger * jnp.sqrt(jnp.where(length > 0, squares, 1)), old.usual
        ),
        evidence=jnp.where((old.evidence > DRIFTED) | (length == 0), old.evidence, evidence),
    )


def watch_loss(old: Monitor, slopes: Slopes, found: Dispersion) -> Monitor:
    """A positive mean of ⟨gradient, iterate⟩ means that the iterate has overshot its minimum."""
    fall, has_scale = found.fall(slopes), ~found.is_searching
    largest = jnp.maximum(old.fall, fall)
    change = divide(-fall, jnp.maximum(largest, -fall / k.FAST)) - old.rise
    rise = old.rise + has_scale * mean_weight(k.SLOW, found.readings) * change
    return old._replace(age=has_scale * old.age, fall=largest, rise=rise)
