"""A geometry's magnitudes and norms over a pytree."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support import checks
from radar_jax._support.arithmetic import Scalar, divide, root
from radar_jax.geometry import Geometry, l1

Geometries: TypeAlias = Any  # one for all leaves, or a pytree prefix of the parameters


def checked_geometry(geometry: Geometries) -> Geometries:
    if geometry is None:
        return l1()
    leaves = jax.tree.leaves(geometry, is_leaf=_is_geometry)
    if not leaves or not all(map(_is_geometry, leaves)):
        raise TypeError(
            f"geometry must be a radar_jax.geometry.Geometry or a pytree of them, got {geometry!r}."
        )
    return geometry


def checked_exponent(q: Scalar | None) -> Scalar | None:
    if q is not None:
        checks.check_scalar("q", q)
        checks.check_at_least("q", q, 2)
    return q.item() if isinstance(q, np.generic) else q


def is_l1(geometry: Geometries) -> bool:
    return all(type(each) is Geometry for each in jax.tree.leaves(geometry, is_leaf=_is_geometry))


def check_shapes(geometry: Geometries, tree: Tree) -> None:
    for kind, leaf in _pairs(geometry, tree):
        kind.check(jnp.shape(leaf))


def count(geometry: Geometries, tree: Tree) -> int:
    """The dimension d of the theory: how many magnitudes there are to choose from."""
    return max(sum(kind.count(jnp.shape(leaf)) for kind, leaf in _pairs(geometry, tree)), 1)


def exponent(q: Scalar | None, geometry: Geometries, tree: Tree) -> Scalar:
    """The dual exponent. A Python integer lets XLA take powers by repeated squaring."""
    return max(2, round(2 * math.log(count(geometry, tree)))) if q is None else q


class Split(NamedTuple):
    """A pytree taken apart into magnitudes."""

    magnitudes: Tree
    builders: Tree

    def rebuild(self, change: Callable[..., jax.Array], *others: Tree) -> Tree:
        """The pytree again, with magnitudes `change(magnitudes, *others)`."""
        return jax.tree.map(
            lambda build, *args: build(change(*args)), self.builders, self.magnitudes, *others
        )


def split(geometry: Geometries, tree: Tree) -> Split:
    parts = [kind.split(jnp.asarray(leaf)) for kind, leaf in _pairs(geometry, tree)]
    return Split(
        *(jax.tree.unflatten(jax.tree.structure(tree), [p[i] for p in parts]) for i in range(2))
    )


def cut(kind: Geometry, x: jax.Array, penalty: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One leaf's parts within `penalty` and beyond it. The second is soft thresholding."""
    if type(kind) is Geometry:
        return (within := jnp.clip(x, -penalty, penalty)), x - within
    magnitudes, rebuild = kind.split(divide(x, penalty))
    within, beyond = rebuild(jnp.minimum(magnitudes, 1)), rebuild(jnp.maximum(magnitudes - 1, 0))
    return penalty * within, jnp.where(penalty > 0, penalty * beyond, x)


def power_norm(tree: Tree, power: Scalar) -> jax.Array:
    """The norm of a pytree's entries."""
    magnitudes = pytrees.compiled(jax.tree.map(jnp.abs, tree))
    peak = jax.lax.stop_gradient(pytrees.largest(magnitudes))  # 80 ** 20 overflows float32
    inverse = divide(1, peak)
    return peak * root(pytrees.sum_of(lambda m: (m * inverse) ** power, magnitudes), power)


def _is_geometry(node: Any) -> bool:
    return isinstance(node, Geometry)


def _pairs(geometry: Geometries, tree: Tree) -> list[tuple[Geometry, Any]]:
    """Each leaf of `tree`, with its geometry."""
    if not jax.tree.leaves(tree):
        return []
    try:
        kinds = jax.tree.broadcast(geometry, tree, is_leaf=_is_geometry)
    except ValueError as error:
        raise ValueError(
            f"geometry has the structure {jax.tree.structure(geometry)}, which is no prefix of the "
            f"parameters', {jax.tree.structure(tree)}."
        ) from error
    return list(zip(jax.tree.leaves(kinds, _is_geometry), jax.tree.leaves(tree), strict=True))
