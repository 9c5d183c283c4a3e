"""Which coordinates count: the threshold, the debiasing of established ones, and the model."""

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._adaptive.proximal import Frame
from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import affordable, divide


def threshold(old: jax.Array, active: jax.Array, candidates: jax.Array) -> jax.Array:
    """Towards the `active`-th largest of so many normals, as in control of false discoveries."""
    square = 2 * jnp.log((2 + candidates) / jnp.maximum(active, 1))
    return old + (jnp.sqrt(jnp.maximum(square, k.LEAST_THRESHOLD**2)) - old) / k.SMOOTHING


def standardised(frame: Frame, mean: Tree, temperature: jax.Array) -> norms.Split:
    """The coefficients' magnitudes, in standard errors."""
    inverse = divide(1, temperature)
    scores = jax.tree.map(lambda x, deviation: x * inverse * deviation, mean, frame.deviations)
    return norms.split(frame.kinds, scores)


def relief(frame: Frame, scores: norms.Split, threshold: jax.Array, strictness: jax.Array) -> Tree:
    """The share of the penalty's growth that is waived, as by SCAD or the adaptive lasso."""

    def waived(score: jax.Array, level: jax.Array) -> jax.Array:
        bar = jnp.maximum(strictness * k.ESTABLISHED / threshold, level)
        odds = jnp.minimum(score / bar, k.WELL_SEEN) ** 2
        return level / (strictness * threshold) * odds / (1 + odds)

    return scores.rebuild(waived, frame.levels)


def model(frame: Frame, scores: norms.Split, threshold: jax.Array, temperature: jax.Array) -> Tree:
    """The mean, without the coefficients that chance explains. Sparser models ask for more."""
    ratios = jax.tree.map(jnp.divide, scores.magnitudes, frame.levels)
    bar = k.SELECTION * threshold
    dropped = pytrees.sum_of(lambda ratio: ratio * (ratio <= bar), ratios)
    bar *= affordable(k.MOST_DROPPED * pytrees.sum_of(lambda ratio: ratio, ratios), dropped)
    # Without noise, standard errors shrink until rounding passes for evidence.
    bar += k.FAST * jnp.finfo(bar.dtype).eps * pytrees.largest(ratios)
    kept = scores.rebuild(lambda score, ratio: score * (ratio > bar), ratios)
    return jax.tree.map(lambda x, spread: divide(x, spread) * temperature, kept, frame.deviations)
