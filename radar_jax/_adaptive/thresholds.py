"""Which coordinates count: the penalty, the debiasing of established ones, and the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._adaptive import structure
from radar_jax._adaptive.moments import Moments
from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, affordable, divide, root

_RESOLUTION = 1e-8  # of the largest coefficient: without noise, even rounding passes for evidence


class Bounds(NamedTuple):
    """What chance allows the sums of the gradients."""

    kinds: Tree  # each leaf's geometry
    deviations: Tree
    levels: Tree  # the thresholds on their magnitudes, in deviations
    shares: Tree  # of their variance that was seen, and is not the prior's
    threshold: jax.Array  # for one entry, at a strictness of one
    strictness: Scalar
    copies: Scalar  # of each row in the sums

    @classmethod
    def of(
        cls, kinds: Tree, moments: Moments, threshold: jax.Array, strictness: Scalar, copies: Scalar
    ) -> "Bounds":
        variances = jax.tree.map(structure.tied, kinds, moments.variances(k.PRIOR * copies))
        shares, level = jax.tree.map(divide, moments.squares, variances), strictness * threshold
        levels = jax.tree.map(lambda kind, seen: structure.level(kind, seen, level), kinds, shares)
        deviations = jax.tree.map(root, variances)
        return cls(kinds, deviations, levels, shares, threshold, strictness, copies)

    @property
    def penalty(self) -> Tree:
        return jax.tree.map(jnp.multiply, self.deviations, self.levels)


def debiased(bounds: Bounds, grads: Tree, mean: Tree, dispersion: jax.Array, paid: Tree) -> Tree:
    """`grads`, offsetting what the penalty adds to `paid` for clear coefficients, as in SCAD."""
    bar = bounds.strictness * k.ESTABLISHED / bounds.threshold

    def score(x: jax.Array, deviation: jax.Array, level: jax.Array) -> jax.Array:
        return x * deviation * divide(1, dispersion * jnp.maximum(bar, level))

    scores = norms.split(bounds.kinds, jax.tree.map(score, mean, bounds.deviations, bounds.levels))
    waived = scores.rebuild(lambda score: 1 - 1 / (1 + jnp.minimum(score, k.OLDEST) ** 2))
    trees = grads, waived, bounds.penalty, paid
    return jax.tree.map(lambda g, share, new, old: g - share * (new - old), *trees)


def model(bounds: Bounds, mean: Tree, dispersion: jax.Array) -> Tree:
    """The mean, without the coefficients that chance explains. Sparser models ask for more."""
    scales = jax.tree.map(jnp.divide, bounds.deviations, bounds.levels)
    scores = jax.tree.map(jnp.multiply, mean, scales)
    parts, bar = norms.split(bounds.kinds, scores), k.SELECTION * bounds.threshold * dispersion
    small = parts.rebuild(lambda size: size * (size <= bar))
    total, dropped = (pytrees.dot(jax.tree.map(jnp.abs, x)) for x in (scores, small))
    bar *= affordable(bar + k.MOST_DROPPED * total, dropped)
    bar += max(k.FAST * jnp.finfo(bar.dtype).eps, _RESOLUTION) * pytrees.largest(parts.magnitudes)
    return jax.tree.map(divide, parts.rebuild(lambda size: size * (size > bar)), scales)


def census(bounds: Bounds, iterate: Tree, dual: Tree) -> tuple[jax.Array, ...]:
    """The active coordinates, how overdispersed the others' sums are, and the variance of that."""

    def excess(free: jax.Array, u: jax.Array, deviation: jax.Array, share: jax.Array) -> jax.Array:
        return (1 - free) * (divide(u, deviation) ** 2 / bounds.copies - share)

    free, shares = jax.tree.map(structure.freedom, bounds.kinds, iterate), bounds.shares
    hidden = pytrees.sum_of(excess, free, dual, bounds.deviations, shares)
    return pytrees.dot(free, shares), hidden, 2 * pytrees.dot(shares, shares)


def threshold(
    old: jax.Array, candidates: jax.Array, active: jax.Array, excess: jax.Array, spread: jax.Array
) -> jax.Array:
    """Towards the K-th largest of so many normals, as in control of false discoveries.

    K counts the active coordinates, and the weak ones that only an `excess` beyond chance betrays.
    Until K stands out from that excess's `spread`, rare columns count as candidates too.
    """
    signals = jnp.maximum(active + jnp.maximum(excess - k.OUTLIER * root(spread), 0) / 2, 1)
    target = root(2 * jnp.log1p((candidates + spread / signals) / signals))
    return jnp.where(candidates > 0, old + (target - old) / k.SMOOTHING, old)
