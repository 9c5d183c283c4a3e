"""Each coordinate's noise and unit, from the sums of its gradients' squares and sizes."""

import jax
import jax.numpy as jnp

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import constants as k
from radar_jax._support.arithmetic import divide


def variance(
    squares: jax.Array, sizes: jax.Array, common_unit: jax.Array, threshold: jax.Array
) -> jax.Array:
    """Of the sum of the gradients; zero until the coordinate has had one.

    Small gradients may come from a column in small units, but also from one that is rare or has
    yet to meet a rare event. They are taken for the latter until their evidence is overwhelming.
    """
    prior = k.PRIOR_SIGHTINGS * jnp.maximum(common_unit, divide(squares, sizes)) ** 2
    return squares + jnp.minimum(prior, (k.OVERWHELMING / threshold) ** 2 * squares)


def clipped(gradient: jax.Array, squares: jax.Array, common_unit: jax.Array) -> jax.Array:
    """One wild cell may outweigh its column's whole history only so far."""
    prior = jnp.where(common_unit > 0, k.PRIOR_SIGHTINGS * common_unit**2, 1)
    most = 2 * k.CLIP * jnp.sqrt(squares + prior)
    return jnp.clip(gradient, -most, most)


def common_unit(squares: Tree, sizes: Tree) -> jax.Array:
    """The size of a gradient's entry where its column appears, guarded against huge columns."""
    units = jax.tree.map(divide, squares, sizes)
    logs = pytrees.sum_of(lambda unit: jnp.log(jnp.where(unit > 0, unit, 1)), units)
    widest = k.WIDEST_UNIT * jnp.exp(divide(logs, pytrees.sum_of(jnp.sign, units)))
    sizes = jax.tree.map(lambda a, unit: a * widest / jnp.maximum(unit, widest), sizes, units)
    total = pytrees.sum_of(lambda size, unit: size * jnp.minimum(unit, widest), sizes, units)
    return divide(total, pytrees.sum_of(lambda size: size, sizes))


def well_seen(squares: jax.Array, common_unit: jax.Array) -> jax.Array:
    """From zero for a column not yet seen to one for a column seen often."""
    return divide(squares, squares + k.WELL_SEEN * common_unit**2)
