"""What a pool of gradients adds to the memory, before the iterate moves."""

import jax
import jax.numpy as jnp

from radar_jax._engine import pytrees
from radar_jax._engine.core import State
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import columns, factor, gradients
from radar_jax._rules.auto import constants as k
from radar_jax._rules.auto import dither as dithers
from radar_jax._rules.auto.memory import Memory
from radar_jax._support.arithmetic import divide, mean_weight
from radar_jax.geometry import Geometry


def observe(geometry: Geometry, state: State) -> tuple[Memory, Tree]:
    """The new memory, and the pool as the step sees it: damped, levelled and clipped."""
    memory, grads = _read_scale(*_damp(geometry, state), state.iterate)
    grads = columns.clipped(grads, memory)
    kept, shared = memory.retention**2, geometry.pool
    memory = memory._replace(
        squares=jax.tree.map(lambda v, g: kept * v + shared(g * g), memory.squares, grads),
        sizes=jax.tree.map(lambda a, g: kept * a + shared(jnp.abs(g)), memory.sizes, grads),
    )
    spread = memory.trust**2 * divide(memory.steps, memory.candidates)
    lengths = jax.tree.map(
        lambda v, prior: jnp.sqrt(divide(spread * (v > 0), v + k.WELL_SEEN * prior)),
        memory.squares,
        columns.priors(memory),
    )
    return memory._replace(direction=dithers.with_random_signs(lengths, state.count)), grads


def _damp(geometry: Geometry, state: State) -> tuple[Memory, Tree]:
    """Follow the columns' common factor, and take most of it out of the pool."""
    memory: Memory = state.memory
    pool, freedom = state.dual.recent, jax.tree.map(geometry.freedom, state.iterate)
    weight = mean_weight(k.AVERAGING, memory.trust * memory.steps)
    familiarity = columns.familiarity(memory, k.WELL_SEEN)
    followed, excess = factor.follow(
        memory.factor, pool, memory.direction, familiarity, freedom, weight, memory.candidates
    )
    # The search needs the loss's true falls.
    is_searching = dithers.is_searching(memory.dither)
    damped = jax.tree.map(lambda g, part: g - jnp.where(is_searching, 0, part), pool, excess)
    return memory._replace(factor=followed), damped


def _read_scale(old: Memory, pooled: Tree, iterate: Tree) -> tuple[Memory, Tree]:
    """Follow the gradients' level, and their response to the dither."""
    is_searching, pool = dithers.is_searching(old.dither), old.pool
    length = pytrees.sum_of(jnp.abs, pooled) / jnp.sqrt(pool)
    age = jnp.minimum(old.age + pool * (old.level.now + length > 0), k.OLDEST)
    level, divisor = gradients.follow(old.level, length, age / pool, is_searching)
    grads = pytrees.scale(divide(1, divisor), pooled)

    response = pytrees.sum_of(jnp.multiply, grads, old.direction)
    noise = jnp.sqrt(pytrees.sum_of(lambda g, d: (g * d) ** 2, grads, old.direction))
    fall = -pytrees.sum_of(jnp.multiply, grads, iterate)
    # Short of a record, the search's dither may be far too long to say anything of the level.
    is_blind = is_searching & (-response * old.dither.amplitude < old.dither.record)
    level = pytrees.select(is_blind, old.level, level)
    change = jnp.where((old.level.now > 0) & (level.now > 0), divide(level.now, old.level.now), 1)
    dither = pytrees.select(
        is_searching,
        dithers.search(old.dither, response, noise, level.now, change),
        dithers.track(old.dither, response, noise, fall, divide(level.now, level.first), pool),
    )
    mean_age = jnp.minimum(old.mean_age * change**2 + pool, age)
    mean_age = jnp.where(is_searching, old.mean_age, mean_age)
    memory = old._replace(level=level, dither=dither, age=age, mean_age=mean_age)
    return memory, pytrees.scale(jnp.where(is_blind, divide(divisor, length), 1), grads)
