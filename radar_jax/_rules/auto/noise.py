"""What the gradients say about their own noise: scales, bursts and a common factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto.tuning import Tuning
from radar_jax._support.arithmetic import divide


class Noise(NamedTuple):
    unit: (
        jax.Array
    )  # brings the first nonzero gradient to mean size one, so that squares fit float32
    previous: Tree  # the last cleaned gradient
    variance: Tree  # of the sum of the gradients in the window
    floor: jax.Array  # added to `variance` where steps and tests use it
    whitener: Tree  # about 1 / sqrt(v), but less where v is tiny; fixed for the epoch
    width: jax.Array  # the expected squared length of a whitened gradient
    energy: jax.Array  # recent squared length of whitened gradients, over `width`
    residual: jax.Array  # the same, without the common factor
    last_residual: jax.Array
    burstiness: jax.Array  # relative variance of `residual`: 2 / batch size for Gaussian errors
    loading: Tree  # the common factor, of whitened length one, fixed for the epoch
    next_loading: Tree  # one step of power iteration, under way
    last_score: jax.Array
    score_variance: jax.Array
    factor_kept: jax.Array  # the share of the factor left in the gradients


class Cleaned(NamedTuple):
    gradient: Tree
    noise: Noise
    surge: jax.Array  # energy before clipping, over recent energy
    length: jax.Array  # of the whitened gradient as it came; not finite if that was not


def init(centre: Tree) -> Noise:
    def scalar(value: float) -> jax.Array:
        return jnp.array(value, pytrees.scalar_dtype(centre))

    return Noise(
        unit=scalar(0),
        previous=pytrees.zeros_like(centre),
        variance=pytrees.zeros_like(centre),
        whitener=pytrees.zeros_like(centre),
        floor=scalar(0),
        width=scalar(1),
        energy=scalar(1),
        residual=scalar(1),
        last_residual=scalar(1),
        burstiness=scalar(0),
        loading=pytrees.zeros_like(centre),
        next_loading=pytrees.zeros_like(centre),
        last_score=scalar(0),
        score_variance=scalar(0),
        factor_kept=scalar(1),
    )


def observe(
    noise: Noise,
    grads: Tree,
    age: jax.Array,
    window: jax.Array,
    is_searching: jax.Array,
    geometry: norms.Geometries,
    tuning: Tuning,
) -> Cleaned:
    """Damp the common factor, clip a burst, and update the running statistics."""
    # The first gradient only sets the unit. The next few meet whiteners that rest on too little
    # data to judge them by, so their plain size is measured instead.
    entries = float(sum(leaf.size for leaf in jax.tree.leaves(grads)))
    is_settled, unit = age > 3, noise.unit

    def size(g: jax.Array, whitener: jax.Array) -> jax.Array:
        overflow = 0 * (1e4 * unit * g) ** 2  # NaN if the variance could not hold this gradient
        return jnp.where(is_settled, (unit * g * whitener) ** 2 + overflow, jnp.abs(g))

    total = pytrees.sum_of(size, grads, noise.whitener)
    score = unit * pytrees.sum_of(
        lambda g, w, f: g * w * w * f, grads, noise.whitener, noise.loading
    )
    common = (noise.factor_kept * score) ** 2 / noise.width
    rest = jnp.maximum(total - score**2, 1e-6 * total) / noise.width
    surge = jnp.where(is_settled, (rest + common) / jnp.maximum(noise.energy, 0.1), 1)
    limit = jnp.where(is_searching, 3, tuning.clip) * (1 + noise.burstiness)
    excess = jnp.where(is_settled, jnp.sqrt(surge / limit), total * unit / (1e3 * entries))
    clip = 1 / jnp.maximum(excess, 1)
    score = clip * score
    energy = jnp.where(is_settled, clip**2 * (rest + common), 1)
    residual = jnp.where(is_settled, jnp.maximum(clip**2 * rest, energy / 50), 1)

    removed = (1 - noise.factor_kept) * score

    def cleaned(g: jax.Array, loading: jax.Array, whitener: jax.Array) -> jax.Array:
        # One wild entry may outweigh its column's whole window only so far.
        g = (clip * unit) * g - removed * loading
        most = 3 * jnp.sqrt(window + 1)
        return g / jnp.maximum(is_settled * jnp.abs(g) * whitener / most, 1)

    gradient = jax.tree.map(cleaned, grads, noise.loading, noise.whitener)

    # Differences of successive gradients leave out their mean, which is signal.
    def grown(g: norms.Geometry, total: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
        return total + g.pool((new - old) ** 2) * jnp.where(age > 1, 0.5, 1)

    geometries = norms.per_leaf(geometry, grads)
    turn = score - noise.last_score
    slow = jnp.maximum(1 / jnp.maximum(age - 3, 1), 0.08 / (1 + 2 * noise.burstiness))
    fast = jnp.maximum(slow, 0.3 / (1 + 20 * noise.burstiness))
    typical = noise.residual + fast * (residual - noise.residual)
    burst = jnp.where(age > 4, divide(residual - noise.last_residual, typical) ** 2 / 2, 0)
    # One wild batch must not slow the rest, but a stream that is bursty throughout must show it.
    slack = 4 + 10 * ~is_searching * jnp.minimum(noise.burstiness, 2)
    burst = jnp.minimum(burst, 0.2 + slack * noise.burstiness)
    noise = noise._replace(
        unit=jnp.where(unit == 0, divide(entries, total), unit),
        previous=gradient,
        variance=jax.tree.map(grown, geometries, noise.variance, gradient, noise.previous),
        energy=noise.energy + fast * (energy - noise.energy),
        residual=typical,
        last_residual=residual,
        burstiness=noise.burstiness + slow * (burst - noise.burstiness),
        next_loading=jax.tree.map(
            lambda f, g: f + (turn * clip) * (unit * g), noise.next_loading, grads
        ),
        last_score=score,
        score_variance=noise.score_variance + fast * (turn**2 / 2 - noise.score_variance),
    )
    return Cleaned(gradient, noise, surge, jnp.sqrt(total))


def restart(
    noise: Noise,
    iterate: Tree,
    window: jax.Array,
    kept: jax.Array,
    fall: jax.Array,
    change: jax.Array,
    pooling: jax.Array,
    tuning: Tuning,
) -> Noise:
    """Forget, and fix the whitener and the common factor for the next epoch.

    Args:
        window: The new window, in steps.
        kept: The new window over the old one.
        fall: The factor to apply to the variance per step.
        change: The new variance per step over the one that the last whitener was made for.
        pooling: The old stride over the new one.
    """
    variance = pytrees.scale(kept * fall, noise.variance)
    typical = _geometric_mean(variance)
    rare = tuning.variance_floor * jnp.minimum(typical, 1e-3 * pytrees.largest(variance))
    floor = jnp.maximum(rare, 0.1 * typical)
    whitener = jax.tree.map(lambda v: jnp.where(v > 0, jnp.sqrt(window / (v + floor)), 0), variance)
    width = jnp.maximum(pytrees.sum_of(lambda v, w: v * w * w, variance, whitener) / window, 1)

    def length(tree: Tree) -> jax.Array:
        return jnp.sqrt(pytrees.sum_of(lambda f, w: (f * w) ** 2, tree, whitener))

    # Power iteration starts from a gradient.
    guess = pytrees.select(length(noise.next_loading) > 0, noise.next_loading, noise.previous)
    loading = pytrees.scale(divide(1, length(guess)), guess)

    # The factor is as steep as its variance times the share of it that the iterate can move.
    share = pytrees.sum_of(lambda f, w, x: (f * w) ** 2 * (x != 0), loading, whitener, iterate)
    spike = jnp.maximum(divide(noise.score_variance, noise.residual) - 3, 0) * (width > 4)
    spike = jnp.minimum(spike, 3 * width)  # harder damping would expose the loading's errors
    rescale = divide(pooling, change)
    return noise._replace(
        previous=pytrees.scale(jnp.sqrt(pooling), noise.previous),
        variance=variance,
        burstiness=noise.burstiness * pooling,
        whitener=whitener,
        floor=rare,
        width=width,
        energy=noise.energy * rescale,
        residual=noise.residual * rescale,
        last_residual=noise.last_residual * rescale,
        loading=loading,
        next_loading=pytrees.scale(jnp.sqrt(change) * 0.8, noise.next_loading),
        score_variance=noise.score_variance * rescale,
        factor_kept=1 / (1 + tuning.damping * spike * jnp.clip(share, 10 / width, 1)),
    )


def floored_variance(noise: Noise) -> Tree:
    return jax.tree.map(lambda v: v + noise.floor, noise.variance)


def _geometric_mean(variance: Tree) -> jax.Array:
    """Over the columns that have been seen."""
    seen = pytrees.sum_of(lambda v: v > 0, variance).astype(pytrees.scalar_dtype(variance))
    logs = pytrees.sum_of(lambda v: jnp.log(jnp.where(v > 0, v, 1)), variance)
    return jnp.exp(divide(logs, seen))
