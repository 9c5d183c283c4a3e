"""Each coordinate's noise, as in AdaBelief, with a prior that rare columns share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, divide, root


class Moments(NamedTuple):
    """A column's unit is `squares / sizes`, and it has been seen `sizes / unit` times."""

    squares: Tree  # the sum of the noise's squares
    sizes: Tree  # and of its absolute values
    common_unit: jax.Array  # of all columns together, or zero if they have none

    def variances(self, sightings: Scalar) -> Tree:
        """Of the sum of the gradients, had each column been seen so many times more."""

        def variance(squares: jax.Array, sizes: jax.Array) -> jax.Array:
            return squares + sightings * jnp.maximum(divide(squares, sizes), self.common_unit) ** 2

        return jax.tree.map(variance, self.squares, self.sizes)

    def whitener(self, steps: jax.Array) -> tuple[Tree, jax.Array]:
        """Weights that give a step's noise length one, and the count of the well-seen columns."""
        variances = self.variances(k.WELL_SEEN * steps / (k.WELL_SEEN + steps))
        weights = jax.tree.map(lambda v, full: root(divide(v > 0, full)), self.squares, variances)
        count = pytrees.dot(self.squares, weights, weights)
        return pytrees.scale(root(divide(steps, count)), weights), count


def split(momentum: Tree, grads: Tree, is_first: jax.Array) -> tuple[Tree, Tree]:
    """The new momentum, and the gradient's surprise, scaled to the variance of its noise."""
    surprise = pytrees.subtract(grads, momentum)
    momentum = pytrees.add(grads, pytrees.scale(-k.MOMENTUM, surprise))
    return momentum, pytrees.scale(jnp.where(is_first, 1, ((1 + k.MOMENTUM) / 2) ** 0.5), surprise)


def update(moments: Moments, noise: Tree, retention: jax.Array) -> Moments:
    squares = jax.tree.map(lambda v, x: retention**2 * v + x * x, moments.squares, noise)
    sizes = jax.tree.map(lambda a, x: retention**2 * a + jnp.abs(x), moments.sizes, noise)
    return Moments(squares, sizes, moments.common_unit)


def with_common_unit(moments: Moments, steps: jax.Array) -> Moments:
    """There is none if small, well-seen columns far outnumber rare ones.

    A rare column, once centred, looks small until it appears. But where many such columns wait,
    others have appeared already: without those, small columns are just small.
    """
    common = divide(*map(pytrees.dot, moments[:2]))

    def vote(squares: jax.Array, sizes: jax.Array) -> jax.Array:
        unit = divide(squares, sizes)
        is_small = (sizes > k.UNEQUAL * unit) & (k.UNEQUAL * unit < common)
        return is_small.astype(unit.dtype) - k.UNEQUAL * (4 * sizes < steps * unit)

    votes = pytrees.sum_of(vote, *moments[:2])
    return moments._replace(common_unit=jnp.where(votes > k.UNEQUAL, 0, common))
