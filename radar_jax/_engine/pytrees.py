"""Arithmetic and control flow over pytrees."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from radar_jax._support import placement
from radar_jax._support.arithmetic import Scalar

Tree: TypeAlias = Any
T = TypeVar("T")


def sum_of(term: Callable[..., jax.Array], *trees: Tree) -> jax.Array:
    """Sum `term` over every entry of every leaf. Nothing is ravelled, so shardings survive."""
    parts = [jnp.sum(_compiled(part)) for part in jax.tree.leaves(jax.tree.map(term, *trees))]
    return functools.reduce(jnp.add, parts) if parts else jnp.zeros((), jnp.float32)


def _compiled(x: jax.Array) -> jax.Array:
    """The identity, in a form that keeps the arithmetic before it out of a following sum.

    On the CPU, XLA hands a sum and the products that feed it to a library that interprets them, up
    to ten times slower than its own loops. The library cannot take a `where`.
    """
    return jnp.where(x == 0, jnp.zeros_like(x), x) if jnp.issubdtype(x.dtype, jnp.floating) else x


def largest(tree: Tree) -> jax.Array:
    """The largest absolute entry, or zero when there is none."""
    parts = [jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree) if leaf.size]
    return functools.reduce(jnp.maximum, parts) if parts else jnp.zeros((), jnp.float32)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def scale(factor: Scalar, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def add(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(jnp.add, first, second)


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


def when(flag: jax.Array, change: Callable[[T], T], value: T) -> T:
    """Apply `change` only if `flag` holds.

    A loop of at most one turn stands in for `lax.cond`, which copies every operand on the CPU
    and, under `vmap`, runs its branch at every step.
    """

    def once(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return jnp.zeros_like(carry[0]), cast_like(change(carry[1]), carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, placement.varying_with((flag, value)))[
        1
    ]
