"""Deflation of the strongest factor that the columns share, which would limit every step."""

from collections.abc import Iterable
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


def inner(first: Tree, second: Tree, whitener: Tree) -> jax.Array:
    return pytrees.sum_of(lambda a, b, w: (a * w) * (b * w), first, second, whitener)


def update(factor: Factor, noise: Tree, whitener: Tree, trust: Tree, steps: jax.Array) -> Factor:
    """Oja's rule. A rare column's loading would be chance, so it has little `trust`."""
    loading, weight = factor.loading, mean_weight(k.SLOW, steps)
    size, length = (root(inner(x, x, whitener)) for x in (loading, noise))
    cosine = divide(inner(noise, loading, whitener), size * length)
    pull = divide(jnp.where(size > 0, cosine, 1), length)
    loading = jax.tree.map(lambda f, x, t: f + weight * (pull * x * t - f), loading, noise, trust)
    return Factor(loading, factor.share + weight * (cosine**2 - factor.share))


def damping(factor: Factor, active: jax.Array, rows: jax.Array) -> jax.Array:
    """How many times too curved the factor is among so many `active` coordinates."""
    odds = factor.share / jnp.maximum(1 - factor.share, 1 / k.FAST)
    return 1 + jnp.minimum(k.DAMPING * odds * (active + 1), rows / k.ROWS_PER_DAMPING)


def deflated(factor: Factor, trees: Iterable[Tree], whitener: Tree, damping: jax.Array) -> list:
    """The `trees`, with their parts along the loading divided by `damping`."""
    cut = divide(1 / damping - 1, inner(factor.loading, factor.loading, whitener))
    return [
        optax.tree.add_scale(tree, cut * inner(tree, factor.loading, whitener), factor.loading)
        for tree in trees
    ]
