"""A geometry's norm over a pytree, and the mirror step that all geometries share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, divide
from radar_jax.geometry import Geometry


def count(geometry: Geometry, tree: Tree) -> int:
    """The dimension d of the theory: how many magnitudes there are to choose from."""
    return max(sum(geometry.count(x.shape) for x in jax.tree.leaves(tree)), 1)


class Split(NamedTuple):
    """A pytree taken apart into magnitudes."""

    magnitudes: Tree
    builders: Tree

    def rebuild(self, change: Callable[..., jax.Array], *others: Tree) -> Tree:
        """The pytree again, with magnitudes `change(magnitudes, *others)`."""
        return jax.tree.map(
            lambda build, *args: build(change(*args)), self.builders, self.magnitudes, *others
        )


def split(geometry: Geometry, tree: Tree) -> Split:
    leaves, structure = jax.tree.flatten(tree)
    parts = [geometry.split(leaf) for leaf in leaves]
    return Split(*(jax.tree.unflatten(structure, [part[i] for part in parts]) for i in range(2)))


def subgradient(geometry: Geometry, tree: Tree) -> Tree:
    """The norm's smallest subgradient: for l1, the sign."""
    return split(geometry, tree).rebuild(jnp.ones_like)


def exponent(q: Scalar | None, geometry: Geometry, tree: Tree) -> Scalar:
    """The dual exponent. A Python integer lets XLA take powers by repeated squaring."""
    return max(2, round(2 * math.log(count(geometry, tree)))) if q is None else q


def power_norm(magnitudes: Tree, power: Scalar, peak: jax.Array | None = None) -> jax.Array:
    """The norm of a pytree's entries. `peak` is the largest, if the caller has it."""
    peak = pytrees.largest(magnitudes) if peak is None else peak  # 80 ** 20 overflows float32
    inverse = divide(1, peak)
    return peak * pytrees.sum_of(lambda m: jnp.abs(m * inverse) ** power, magnitudes) ** (1 / power)


def steepest(parts: Split, norm: jax.Array, q: Scalar) -> Tree:
    """The direction of unit p-norm that is best aligned with a dual vector of the given q-norm."""
    inverse = divide(1, norm)
    return parts.rebuild(lambda m: (m * inverse) ** (q - 1))
