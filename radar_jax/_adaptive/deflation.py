"""Deflation of the strongest factor that the columns share, which would limit every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from radar_jax._adaptive import constants as k
from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import divide, mean_weight, root


class Factor(NamedTuple):
    loading: Tree  # in the gradients' units, at any length
    share: jax.Array  # of the noise's variance
    left: jax.Array  # that share, after deflation


def deflate(
    old: Factor, signal: Tree, noise: Tree, whitener: Tree, counts: tuple[jax.Array, ...]
) -> tuple[Factor, Tree, Tree, jax.Array]:
    """The factor after a step of Oja's rule, both trees less most of it, and the noise's variance.

    The `counts` are of the steps, the rows and the active coordinates.
    """
    (steps, rows, active), loading = counts, old.loading
    white, along = pytrees.compiled(jax.tree.map(jnp.multiply, (noise, loading), (whitener,) * 2))
    variance, size, overlap = map(pytrees.dot, (white, along, white), (white, along, along))
    cosine, weight = divide(overlap, root(size) * root(variance)), mean_weight(k.SLOW, steps)
    share = old.share + weight * (cosine**2 - old.share)
    pull = divide(jnp.where(size > 0, cosine, 1), root(variance))
    learned = jax.tree.map(lambda f, x: f + weight * (pull * x - f), loading, noise)

    odds = share / jnp.maximum(1 - share, 1 / k.FAST)
    damping = 1 + jnp.minimum(k.DAMPING * odds * (active + 1), rows / k.ROWS_PER_DAMPING)
    cut = divide(1 / damping - 1, size)
    signal = optax.tree.add_scale(signal, cut * pytrees.dot(signal, whitener, along), loading)
    noise = optax.tree.add_scale(noise, cut * overlap, loading)
    return Factor(learned, share, share / damping), signal, noise, variance
