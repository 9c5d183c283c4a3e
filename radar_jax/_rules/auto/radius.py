"""The radius: how far each coordinate moves for one deviation of its dual sum."""

import jax
import jax.numpy as jnp

from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import constants as k
from radar_jax._rules.auto import dither as dithers
from radar_jax._rules.auto import factor
from radar_jax._rules.auto.memory import Memory
from radar_jax._support.arithmetic import affordable, divide, mean_weight
from radar_jax.geometry import Geometry


def proposed(geometry: Geometry, memory: Memory, iterate: Tree, deviations: Tree) -> Tree:
    """What each coordinate would take if it moved alone."""
    temperature, steps = memory.dither.temperature, memory.steps
    base, per_step = k.BASE_RADIUS * temperature * memory.pool**0.25, divide(1, steps)

    def propose(*leaves: jax.Array) -> jax.Array:
        x, mean, deviation, squares, sizes = leaves
        per_unit, inverse = divide(sizes, squares), divide(1, deviation)
        size = per_step * sizes * per_unit * geometry.typical(mean * deviation)
        travel = size + geometry.typical((x - mean) * deviation) + k.SHORTEST_STEP * temperature
        longest = k.LONGEST_STEP * temperature * steps
        return jnp.minimum(base * per_unit + travel * inverse, longest * inverse)

    return jax.tree.map(propose, iterate, memory.mean, deviations, memory.squares, memory.sizes)


def share(memory: Memory, load: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The part of those radii that is stable when all move at once, and the mean load.

    `load` is what the proposed step would take off its own pool's loss.
    """
    dither, level = memory.dither, memory.level
    weight = mean_weight(k.TRACKING, memory.trust * memory.steps)
    recent = memory.load + weight * (load - memory.load)
    presence = factor.presence(memory.factor, memory.candidates)
    loss = memory.pool * dithers.loss(dither.record, divide(level.now, level.first), presence)
    travel = jnp.maximum(loss, dither.temperature) * divide(k.TRAVEL_AGE, memory.age)
    budget = k.STEADY_LOAD * dither.temperature * memory.pool + travel
    return affordable(memory.trust * budget, jnp.maximum(recent, load / 2)), recent
