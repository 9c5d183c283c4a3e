"""Which coordinates count: the penalty's threshold, its relief, and the selected model."""

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import columns, factor
from radar_jax._rules.auto import constants as k
from radar_jax._rules.auto.memory import Memory
from radar_jax._support.arithmetic import Scalar, affordable, divide
from radar_jax.geometry import Geometry


def recounted(geometry: Geometry, memory: Memory, iterate: Tree) -> Memory:
    """The threshold is that of the k-th largest of n normals, for k active of n candidates."""

    def count_active(x: jax.Array, familiarity: jax.Array) -> jax.Array:
        trusted = pytrees.sum_of(lambda x, f: jnp.where(x != 0, f, 0), x, familiarity)
        if type(geometry) is Geometry:
            return trusted
        return trusted * divide(jnp.sum(jnp.sign(geometry.split(x)[0])), jnp.sum(x != 0))

    memory = memory._replace(common_unit=columns.common_unit(memory))
    seen = jax.tree.map(jnp.sum, columns.familiarity(memory, k.WELL_SEEN))
    # Groups and singular values are fewer than the entries.
    choices = pytrees.sum_of(
        lambda n, x: n * (geometry.count(x.shape) / max(x.size, 1)), seen, iterate
    )
    active = pytrees.sum_of(count_active, iterate, columns.familiarity(memory, k.PRIOR_SIGHTINGS))
    odds = jnp.maximum((2 + choices) / jnp.maximum(active, 1), k.LEAST_ODDS)
    candidates = pytrees.sum_of(lambda n: n, seen)
    change = jnp.sqrt(2 * jnp.log(odds)) - memory.threshold
    # A factor lets all its columns in at once. A threshold that fell with them would keep them in.
    change /= k.SMOOTHING + k.CAUTION * factor.presence(memory.factor, candidates) * (change < 0)
    return memory._replace(candidates=candidates, threshold=memory.threshold + change)


def relief(geometry: Geometry, memory: Memory, levels: Tree, tightening: Scalar) -> Tree:
    """The part of the penalty that is lifted from established coordinates, in deviations."""

    def lifted(magnitude: jax.Array, level: jax.Array) -> jax.Array:
        evidence = magnitude / jnp.maximum(tightening * k.RELIEF, level)
        return level - level / (1 + jnp.minimum(evidence, k.WELL_SEEN) ** 2)

    # The prior variance is no evidence: a column that separates the classes keeps its penalty.
    precision = _precision(memory, jax.tree.map(jnp.sqrt, memory.squares))
    parts = norms.split(geometry, jax.tree.map(jnp.multiply, memory.mean, precision))
    return parts.rebuild(lifted, levels)


def withheld(memory: Memory) -> Tree:
    """The part of each deviation whose past penalty is never refunded: only its growth is waived.

    A refund of the prior's part would overshoot, and one of all the rest would pass the
    temperature's noise on to the iterate.
    """
    deviations = columns.deviations(memory)
    return jax.tree.map(lambda full, v: full - k.REFUND * jnp.sqrt(v), deviations, memory.squares)


def model(geometry: Geometry, memory: Memory, levels: Tree) -> Tree:
    """The mean of the iterates, without the coordinates that chance would explain."""
    precision = _precision(memory, columns.deviations(memory))
    parts = norms.split(geometry, jax.tree.map(jnp.multiply, memory.mean, precision))
    scores = pytrees.scale(memory.threshold, jax.tree.map(jnp.divide, parts.magnitudes, levels))

    demand = k.SELECTION * jnp.minimum(memory.threshold / k.STRICT, 1) ** k.SHARPNESS
    dropped = pytrees.sum_of(lambda score: score * (score <= demand), scores)
    demand *= affordable(k.MOST_DROPPED * pytrees.sum_of(lambda score: score, scores), dropped)
    # Without noise, standard errors shrink until rounding passes for evidence.
    demand += (
        k.TRACKING * jnp.finfo(demand.dtype).eps * pytrees.largest(jax.tree.map(jnp.abs, scores))
    )

    selected = parts.rebuild(lambda magnitude, score: magnitude * (score > demand), scores)
    return jax.tree.map(divide, selected, precision)


def _precision(memory: Memory, deviations: Tree) -> Tree:
    """One over each coefficient's standard error."""
    return pytrees.scale(divide(1, memory.dither.temperature), deviations)
