"""The strongest factor that the columns share. Undamped, its curvature would set every step's size.

Oja's rule finds it from changes between successive pools, so a steady signal is not taken for one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import constants as k
from radar_jax._support.arithmetic import divide


class Factor(NamedTuple):
    loading: Tree  # in the gradients' units, at any length
    cosine: jax.Array  # between the loading and the latest pool
    share: jax.Array  # of a pool's variance


def stiffness(factor: Factor, candidates: jax.Array) -> jax.Array:
    """The factor's variance over that of all else, less what chance gives among so many."""
    odds = factor.share / jnp.maximum(1 - factor.share, k.LEAST_REST)
    return jnp.maximum(odds - k.CLIP / jnp.maximum(candidates, 1), 0)


def presence(factor: Factor, candidates: jax.Array) -> jax.Array:
    """From zero without a factor to one with a plain one."""
    excess = stiffness(factor, candidates)
    return excess / (excess + k.SLIGHT_STIFFNESS)


def follow(
    factor: Factor,
    pool: Tree,
    scales: Tree,
    familiarity: Tree,
    freedom: Tree,
    weight: jax.Array,
    candidates: jax.Array,
) -> tuple[Factor, Tree]:
    """The factor after this pool, and the part of the pool that a step should ignore.

    `scales` give every coordinate like noise, and `freedom` is one where the iterate is not zero.
    """
    length = pytrees.sum_of(jnp.abs, pool)
    unit = pytrees.scale(divide(1, length), pool)
    seen, known = (jax.tree.map(jnp.multiply, tree, scales) for tree in (unit, factor.loading))
    overlap, size = pytrees.sum_of(jnp.multiply, seen, known), pytrees.sum_of(jnp.square, known)
    cosine = divide(overlap, jnp.sqrt(size) * jnp.sqrt(pytrees.sum_of(jnp.square, seen)))

    turn = jnp.where(size > 0, cosine - factor.cosine, 1)
    # A rare column's loading would be chance, and damping would make up evidence for it.
    trusted = jax.tree.map(jnp.multiply, unit, familiarity)
    loading = jax.tree.map(lambda f, g: f + weight * (turn * g - f), factor.loading, trusted)
    share = factor.share + weight * ((size > 0) * turn**2 / 2 - factor.share)
    followed = Factor(loading, cosine, share)

    # The curvature that matters is that among the coordinates which move.
    active = divide(pytrees.sum_of(lambda f, free: free * f * f, known, freedom), size)
    loaded = jnp.minimum(jnp.maximum(active * candidates, k.LEAST_LOADED), candidates)
    cut = 1 - 1 / (1 + k.DAMPING * stiffness(followed, candidates) * loaded)
    return followed, pytrees.scale(cut * divide(overlap, size) * length, factor.loading)
