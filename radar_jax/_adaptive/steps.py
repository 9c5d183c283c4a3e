"""Each coordinate's step size, and the weight of its iterate in the mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._adaptive import structure
from radar_jax._adaptive.dispersion import Dispersion
from radar_jax._adaptive.moments import Moments
from radar_jax._adaptive.thresholds import Bounds
from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import affordable, divide
from radar_jax.geometry import Geometry


class Rates(NamedTuple):
    base: jax.Array  # AdaGrad's rate, times a column's unit
    growth: jax.Array  # what a coefficient's size adds to it, for each sighting
    newton: jax.Array  # a step size of this over the variance would be Newton's
    budget: jax.Array  # for the trace of step size times variance
    memory: jax.Array  # of the mean
    per_step: jax.Array


def rates(found: Dispersion, factor_share: jax.Array, age: jax.Array, pool: jax.Array) -> Rates:
    """During the burn-in steps are longer and the mean is shorter, if the batch is large."""
    size = found.value * (age > 1)  # one gradient says nothing of a column's unit
    steps, squared = age / pool, found.batch**2
    boost = k.BOOST * squared / (k.BOOST**2 + squared * (1 + (age / k.BURN_IN) ** 2))
    # A step must be stable along the factor, and must not add more than the loss itself.
    of_loss = divide(1 / k.LOSS_MARGIN, (1 + boost) * pool * found.batch)
    budget = divide(size, factor_share / k.FACTOR_MARGIN + of_loss)
    growth = k.STEP * (1 + boost) / steps
    return Rates(k.STEP * size, growth, size * steps, budget, k.AVERAGE + boost, 1 / steps)


def sizes(bounds: Bounds, moments: Moments, mean: Tree, rates: Rates) -> Tree:
    """AdaGrad's, at a rate that grows with the coefficient as in DoG, and at most Newton's."""

    def size(kind: Geometry, deviation: jax.Array, x: jax.Array, *sums: jax.Array) -> jax.Array:
        squares, total = sums
        wanted = (rates.base + rates.growth * total * jnp.abs(x)) * divide(total, squares)
        radius = jnp.minimum(wanted, divide(rates.newton, deviation))
        return divide(structure.tied(kind, radius), deviation) / bounds.copies

    return jax.tree.map(size, bounds.kinds, bounds.deviations, mean, *moments[:2])


def stabilised(
    bounds: Bounds, moments: Moments, sizes: Tree, iterate: Tree, dual: Tree, rates: Rates
) -> Tree:
    """As much of `sizes` as the budget covers. Active and entering coordinates cost."""

    def cost(kind: Geometry, penalty: jax.Array, *leaves: jax.Array) -> jax.Array:
        squares, size, x, u = leaves
        beyond = norms.cut(kind, u, penalty)[1]
        return size * (structure.freedom(kind, x) * squares * rates.per_step + beyond**2 / 2)

    trees = bounds.kinds, bounds.penalty, moments.squares, sizes, iterate, dual
    return pytrees.scale(affordable(rates.budget, pytrees.sum_of(cost, *trees)), sizes)


def weights(kinds: Tree, moments: Moments, noise: Tree, rates: Rates) -> Tree:
    """Polynomial-decay averaging, counted in a column's sightings. A gradient of zero is none."""

    def weight(kind: Geometry, x: jax.Array, squares: jax.Array, total: jax.Array) -> jax.Array:
        share = rates.memory * jnp.minimum(k.OUTLIER * jnp.abs(x), divide(squares, total))
        return jnp.minimum(structure.tied(kind, divide(share, total + share)), 1)

    return jax.tree.map(weight, kinds, noise, *moments[:2])
