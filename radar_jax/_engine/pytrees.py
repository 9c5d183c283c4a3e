"""Arithmetic over pytrees."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp

from radar_jax._support import placement
from radar_jax._support.arithmetic import Scalar

Tree: TypeAlias = Any
T = TypeVar("T")


def sum_of(term: Callable[..., jax.Array], *trees: Tree) -> jax.Array:
    """Sum `term` over every entry of every leaf. Nothing is ravelled, so shardings survive."""
    parts = [jnp.sum(part) for part in jax.tree.leaves(compiled(jax.tree.map(term, *trees)))]
    return functools.reduce(jnp.add, parts) if parts else jnp.zeros((), jnp.float32)


def dot(*trees: Tree) -> jax.Array:
    """The sum of the entries' products. XLA has a library for this, and so compiles nothing."""
    parts = jax.tree.map(lambda *leaves: jnp.sum(functools.reduce(jnp.multiply, leaves)), *trees)
    return jax.tree.reduce(jnp.add, parts, jnp.zeros((), jnp.float32))


def compiled(tree: Tree) -> Tree:
    """The identity, in a form that has XLA compile the arithmetic before it as an ordinary loop.

    On the CPU, XLA hands plain arithmetic to a library that interprets it or to a tiled emitter,
    up to ten times slower than its own loops. The first takes no `where`, and the second no
    broadcast constant.
    """

    def identity(x: jax.Array) -> jax.Array:
        is_float = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(x != x, x + 1, x) if is_float else x

    return jax.tree.map(identity, tree)


def largest(magnitudes: Tree) -> jax.Array:
    """The largest entry, or zero when there is none."""
    parts = [jnp.max(leaf) for leaf in jax.tree.leaves(magnitudes) if leaf.size]
    return functools.reduce(jnp.maximum, parts) if parts else jnp.zeros((), jnp.float32)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def scale(factor: Scalar, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def add(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(jnp.add, first, second)


def subtract(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, first, second)


def widened(params: Tree) -> Tree:
    """A copy in float32 or wider. It shares no buffer with `params`, so both can be donated."""

    def widen(leaf: Any) -> jax.Array:
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"params must be real floating-point arrays, got dtype {dtype}.")
        return jnp.array(leaf, jnp.promote_types(dtype, jnp.float32), copy=True)

    return jax.tree.map(widen, params)


def check_like(name: str, tree: Tree, params: Tree) -> None:
    """Refuse a tree that would otherwise be broadcast against the state."""
    chex.assert_trees_all_equal_shapes(
        jax.tree.map(jnp.asarray, tree),
        params,
        custom_message=f"The {name} must have the shapes of the parameters given to init",
        exception_type=ValueError,
    )


def unzip(function: Callable[..., tuple[Any, Any]], *trees: Tree) -> tuple[Tree, Tree]:
    """Map a function that returns a pair, and return a pair of pytrees."""
    pairs = jax.tree.map(function, *trees)
    return jax.tree.transpose(jax.tree.structure(trees[0]), jax.tree.structure((0, 0)), pairs)


def cast_like(tree: T, model: Tree) -> T:
    """Give each leaf the type of its model: the dtype, and the placement on a mesh."""

    def cast(leaf: Any, other: Any) -> jax.Array:
        return placement.placed_like(jnp.asarray(leaf, jnp.result_type(other)), other)

    return jax.tree.map(cast, tree, model)


def select(flag: jax.Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def scalar_dtype(tree: Tree) -> jnp.dtype:
    """The widest dtype among the leaves, and at least float32."""
    return jnp.result_type(jnp.float32, *jax.tree.leaves(tree))
