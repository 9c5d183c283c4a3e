"""Each coordinate's noise, as in AdaBelief, with a prior that rare columns share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, divide, root

SURPRISE = ((1 + k.MOMENTUM) / 2) ** 0.5  # the noise's deviation over that of a surprise


class Moments(NamedTuple):
    """A column's unit is `squares / sizes`, and it has been seen `sizes / unit` times."""

    squares: Tree  # the sum of the noise's squares
    sizes: Tree  # and of its absolute values
    common_unit: jax.Array  # of all columns together
    is_common: jax.Array  # one, or zero if the columns are in different units

    def units(self, least: Scalar = 1.0) -> Tree:
        """Each column's own, but no less than this share of the common one."""
        floor = least * self.is_common * self.common_unit
        return jax.tree.map(lambda v, a: jnp.maximum(divide(v, a), floor), *self[:2])

    def variances(self, sightings: Scalar) -> Tree:
        """Of the sum of the gradients, had each column been seen so many times more."""
        return jax.tree.map(lambda v, unit: v + sightings * unit**2, self.squares, self.units())

    def familiarity(self, sightings: Scalar) -> Tree:
        """From zero for a column not yet seen, through a half at `sightings`, to one."""
        return jax.tree.map(divide, self.squares, self.variances(sightings))

    def whitener(self, steps: jax.Array) -> Tree:
        """Weights under which one step's noise has length one, and rare columns count little."""
        spread = divide(steps, pytrees.sum_of(lambda x: x, self.familiarity(k.WELL_SEEN)))
        trees = self.squares, self.variances(k.WELL_SEEN)
        return jax.tree.map(lambda v, full: root(divide(spread * (v > 0), full)), *trees)


def split(momentum: Tree, grads: Tree, is_first: jax.Array) -> tuple[Tree, Tree]:
    """The new momentum, and the gradient's surprise, which has the variance of its noise."""
    surprise = pytrees.subtract(grads, momentum)
    momentum = pytrees.add(grads, pytrees.scale(-k.MOMENTUM, surprise))
    return momentum, pytrees.scale(jnp.where(is_first, 1, SURPRISE), surprise)


def update(moments: Moments, noise: Tree, retention: jax.Array) -> Moments:
    squares = jax.tree.map(lambda v, x: retention**2 * v + x * x, moments.squares, noise)
    sizes = jax.tree.map(lambda a, x: retention**2 * a + jnp.abs(x), moments.sizes, noise)
    totals = (pytrees.sum_of(lambda x: x, tree) for tree in (squares, sizes))
    return Moments(squares, sizes, divide(*totals), moments.is_common)


def with_units_judged(moments: Moments, steps: jax.Array) -> Moments:
    """Give up the common unit if small, well-seen columns far outnumber rare ones.

    A rare column, once centred, looks small until it appears. But where many such columns wait,
    others have appeared already: without those, small columns are just small.
    """

    def vote(sizes: jax.Array, unit: jax.Array) -> jax.Array:
        is_small = (sizes > k.UNEQUAL * unit) & (k.UNEQUAL * unit < moments.common_unit)
        return is_small.astype(unit.dtype) - k.UNEQUAL * (4 * sizes < steps * unit)

    votes = pytrees.sum_of(vote, moments.sizes, moments.units(0))
    return moments._replace(is_common=(votes <= k.UNEQUAL).astype(votes.dtype))
