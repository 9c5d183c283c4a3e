"""Each coordinate's noise and unit, from the sums of its gradients' squares and sizes."""

import jax
import jax.numpy as jnp

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import constants as k
from radar_jax._rules.auto.memory import Memory
from radar_jax._support.arithmetic import divide


def priors(memory: Memory) -> Tree:
    """The square that one more sighting of each column may be expected to add."""
    return jax.tree.map(
        lambda v, a: jnp.maximum(memory.common_unit, divide(v, a)) ** 2,
        memory.squares,
        memory.sizes,
    )


def deviations(memory: Memory) -> Tree:
    """Of the sum of the gradients; zero until the coordinate has had one.

    Small gradients may come from a column in small units, but also from one that is rare or has
    yet to meet a rare event. They are taken for the latter until their evidence is overwhelming.
    """
    doubt = (k.OVERWHELMING / memory.threshold) ** 2 * (1 + divide(k.YOUTH, memory.counted_age))
    return jax.tree.map(
        lambda v, prior: jnp.sqrt(v + jnp.minimum(k.PRIOR_SIGHTINGS * prior, doubt * v)),
        memory.squares,
        priors(memory),
    )


def clipped(grads: Tree, memory: Memory) -> Tree:
    """One wild cell may outweigh its column's whole history only so far."""

    def clip(gradient: jax.Array, squares: jax.Array, prior: jax.Array) -> jax.Array:
        prior = jnp.where(prior > 0, k.PRIOR_SIGHTINGS * memory.pool * prior, 1)
        most = 2 * k.CLIP * jnp.sqrt(squares + prior)
        return jnp.clip(gradient, -most, most)

    return jax.tree.map(clip, grads, memory.squares, priors(memory))


def familiarity(memory: Memory, sightings: float) -> Tree:
    """From zero for a column not yet seen, through a half at `sightings`, to one."""
    return jax.tree.map(
        lambda v, prior: divide(v, v + sightings * prior), memory.squares, priors(memory)
    )


def common_unit(memory: Memory) -> jax.Array:
    """The size of a gradient's entry where its column appears, or zero if there is no such size."""
    units = jax.tree.map(divide, memory.squares, memory.sizes)
    counts = jax.tree.map(divide, memory.sizes, units)
    logs = pytrees.sum_of(lambda n, unit: n * jnp.log(jnp.where(unit > 0, unit, 1)), counts, units)
    widest = k.WIDEST_UNIT * jnp.exp(divide(logs, pytrees.sum_of(lambda n: n, counts)))
    squares = pytrees.sum_of(lambda n, unit: n * jnp.minimum(unit, widest) ** 2, counts, units)
    sizes = pytrees.sum_of(lambda n, unit: n * jnp.minimum(unit, widest), counts, units)
    common = divide(squares, sizes)

    # A rare column, once centred, looks small until it appears. But where many such columns wait,
    # others have appeared already: without those, small columns are just small.
    def vote(n: jax.Array, unit: jax.Array) -> jax.Array:
        is_small = (n > k.REFUTATION) & (k.REFUTATION * unit < common)
        return jnp.where(4 * n < memory.steps, -k.REFUTATION, is_small.astype(n.dtype))

    return jnp.where(pytrees.sum_of(vote, counts, units) > k.REFUTATION, 0, common)
