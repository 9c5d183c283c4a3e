"""The estimate: a debiased long-run mean, of which only the significant part is kept."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto.tuning import Tuning
from radar_jax._support.arithmetic import Scalar, divide

# One or two sightings of a column must not let it in: they say nothing of its curvature.
_LOWEST_ENTRY = 1.8


class Selection(NamedTuple):
    estimate: Tree
    established: norms.Split  # the scores, in standard errors, before any are dropped
    wander: jax.Array  # squared distance of the epoch's mean from the estimate, in standard errors
    freedom: jax.Array
    next_threshold: jax.Array


def noise_levels(geometry: norms.Geometries, tree: Tree, deviations: Scalar) -> Tree:
    geometries = norms.per_leaf(geometry, tree)
    return jax.tree.map(lambda g, x: g.noise_level(x.shape, deviations), geometries, tree)


def freedom(geometry: norms.Geometries, tree: Tree, magnitudes: Tree, levels: Tree) -> jax.Array:
    """The degrees of freedom of the part of `tree` whose magnitudes exceed `levels`."""
    geometries = norms.per_leaf(geometry, tree)
    total = pytrees.sum_of(
        lambda g, x, m, level: g.freedom(x.shape, m > level), geometries, tree, magnitudes, levels
    )
    return total.astype(pytrees.scalar_dtype(tree))


def universal_threshold(geometry: norms.Geometries, tree: Tree) -> float:
    """About the largest of d standard normals."""
    return math.sqrt(2 * math.log(_candidates(geometry, tree)))


def select(
    *,
    mean: Tree,
    long_mean: Tree,
    gradient_sum: Tree,
    deviation: Tree,
    temperature: jax.Array,
    window: jax.Array,
    resolution: jax.Array,
    geometry: norms.Geometries,
    tuning: Tuning,
) -> Selection:
    """Test each magnitude against its standard error, `temperature / deviation`."""
    candidates, universal = _candidates(geometry, mean), universal_threshold(geometry, mean)
    precision = pytrees.scale(divide(1, temperature), deviation)

    def score(g: norms.Geometry, *leaves: jax.Array) -> jax.Array:
        recent, average, pull, spread, weight = leaves
        recent, average = recent * weight, average * weight
        # A diagonal Newton step undoes the penalty and the time spent at zero. Correlated columns
        # make it overshoot, so it may only confirm and moderately extend what the iterates did.
        debiased = average - tuning.debias * divide(pull, spread)
        size = jnp.sqrt(g.block_sum(debiased**2))
        seen = jnp.sqrt(jnp.maximum(g.block_sum(recent**2), g.block_sum(average**2)))
        most = seen + jnp.max(g.noise_level(recent.shape, universal))
        return debiased * jnp.minimum(1, divide(most, size)) * (g.block_sum(debiased * recent) > 0)

    geometries = norms.per_leaf(geometry, mean)
    scores = jax.tree.map(score, geometries, mean, long_mean, gradient_sum, deviation, precision)
    parts = norms.split(geometry, scores)

    def found(deviations: Scalar) -> jax.Array:
        levels = noise_levels(geometry, mean, deviations)
        total = pytrees.sum_of(lambda m, level: (m > level) & (level > 0), parts.magnitudes, levels)
        return total.astype(window.dtype)

    def threshold(odds: jax.Array) -> jax.Array:
        student = 1 + universal**2 / (4 * window)  # the variances are estimates too
        return tuning.strictness * student * jnp.sqrt(2 * jnp.log(jnp.maximum(odds, 8)))

    # Many scores just above the noise suggest more real ones just below it.
    clear = found(universal)
    borderline = 2.5 * tuning.leniency * (clear - found(2 * universal))
    rounding = resolution * jnp.sqrt(window) * divide(1, temperature)
    cut = jnp.maximum(threshold(tuning.prior_odds * candidates / (borderline + 0.5)), rounding)
    levels = noise_levels(geometry, mean, cut)
    kept = parts.rebuild(
        lambda m, level: jnp.where(m > level, m - tuning.shrinkage * m * divide(level, m) ** 4, 0),
        levels,
    )
    entry = tuning.entry * threshold(candidates / (1 + tuning.leniency * clear))
    return Selection(
        estimate=jax.tree.map(divide, kept, precision),
        established=parts,
        wander=pytrees.sum_of(
            lambda z, x, weight: (z != 0) * (x * weight - z) ** 2, kept, mean, precision
        ),
        freedom=freedom(geometry, mean, parts.magnitudes, levels),
        next_threshold=jnp.maximum(entry, _LOWEST_ENTRY),
    )


def _candidates(geometry: norms.Geometries, tree: Tree) -> int:
    return max(norms.count(geometry, tree), 8)
