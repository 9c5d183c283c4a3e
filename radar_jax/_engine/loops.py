"""Branches and loops that run as plain `while` loops, and can be differentiated all the same."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from radar_jax._engine import pytrees
from radar_jax._support import checks, placement

T = TypeVar("T")
Body = Callable[[list, list], list]  # from what it closes over and a value's leaves, to new leaves


def when(flag: jax.Array, change: Callable[[T], T], value: T, *, usually: bool = False) -> T:
    """Apply `change` only if `flag` holds, which is rare unless it does `usually`.

    A loop of at most one turn stands in for `lax.cond`, which copies every operand on the CPU
    and, under `vmap`, runs its branch at every step.
    """

    def typed(value: T) -> T:
        return pytrees.cast_like(change(value), value)

    if not checks.is_traced((flag, value)):
        return typed(value) if jax.device_get(flag) else value
    if placement.is_in_shard_map():  # the value varies with whatever `change` closes over
        flag, value = placement.varying_with((flag, value))
        flag, value = placement.varying_with((flag, value), change(value))
    return _call(_usually if usually else _while, typed, flag.astype(jnp.int32), 1, value)


def repeat(change: Callable[[T], T], count: jax.Array, most: int, value: T) -> T:
    """Apply `change` `count` times, where `count` may be traced but is at most `most`.

    Reverse mode keeps about 2 √`most` values, and computes the others again.
    """
    return _call(_while, change, count, most, value)


def _call(loop: Callable, change: Callable[[T], T], count: jax.Array, most: int, value: T) -> T:
    leaves, structure = jax.tree.flatten(value)

    def flat(leaves: list) -> list:
        changed = change(jax.tree.unflatten(structure, leaves))
        return jax.tree.leaves(jax.tree.map(lambda _, new: new, value, changed))  # of one structure

    # A custom derivative sees only arguments, so all that `change` closes over becomes one.
    traced = jax.make_jaxpr(flat)(leaves)
    jaxpr, consts = traced.jaxpr, list(traced.consts)

    def body(consts: list, leaves: list) -> list:
        return jax.core.eval_jaxpr(jaxpr, consts, *leaves)

    if any(isinstance(const, jax.Ref) for const in consts):  # which custom derivatives refuse
        return jax.tree.unflatten(structure, _while(body, most, count, consts, leaves))
    # Without jit, a custom derivative fails on a NumPy array that is being vmapped over.
    call = jax.jit(functools.partial(_differentiable, loop, body, most), inline=True)
    return jax.tree.unflatten(structure, call(count, consts, leaves))


def _while(body: Body, most: int, count: jax.Array, consts: list, leaves: list) -> list:
    def turn(carry: tuple[jax.Array, list]) -> tuple[jax.Array, list]:
        return jnp.zeros_like(carry[0]) if most == 1 else carry[0] - 1, body(consts, carry[1])

    return jax.lax.while_loop(lambda carry: carry[0] > 0, turn, (count, leaves))[1]


def _usually(body: Body, most: int, count: jax.Array, consts: list, leaves: list) -> list:
    """One turn at most. A batch that takes it as a whole is spared `vmap`'s select on each leaf."""
    alone = functools.partial(_while, body, 1)

    def batched(size: int, flags: Any, count: jax.Array, consts: list, leaves: list) -> Any:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(flags))
        if axes[0] is None:
            return jax.vmap(alone, axes)(count, consts, leaves), [True] * len(leaves)
        is_whole = jnp.min(count, initial=1)
        leaves = jax.vmap(alone, axes)(count - is_whole, consts, leaves)
        leaves = _usually(jax.vmap(body, (axes[1], 0)), 1, is_whole, consts, leaves)
        return leaves, [True] * len(leaves)

    loop = custom_vmap(alone)
    loop.def_vmap(batched)
    return loop(count, consts, leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _differentiable(loop: Callable, body: Body, most: int, *operands: Any) -> list:
    return loop(body, most, *operands)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _jvp(_: Any, body: Body, most: int, primals: tuple, tangents: tuple) -> tuple[list, list]:
    """The same turns with branches and loops of a fixed length, which reverse mode needs."""
    (count, *given), (_, *slopes) = primals, tangents
    flat, structure = jax.tree.flatten(given)
    # Data that is only closed over would otherwise get a tangent of zeros, as large as itself.
    moving = {i: x for i, x in enumerate(jax.tree.leaves(slopes)) if type(x) is not SymbolicZero}

    def loop(moved: dict[int, Any]) -> list:
        operands = jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(flat)])
        return (
            _branch(body, count > 0, *operands)
            if most == 1
            else _blocks(body, most, count, *operands)
        )

    return jax.jvp(loop, ({i: flat[i] for i in moving},), (moving,))


def _blocks(body: Body, most: int, count: jax.Array, consts: list, leaves: list) -> list:
    width = math.isqrt(most)

    @jax.checkpoint
    def turn(leaves: list, index: jax.Array) -> tuple[list, None]:
        return jax.lax.cond(index < count, body, lambda _, same: same, consts, leaves), None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(leaves: list, first: jax.Array) -> tuple[list, None]:
        return jax.lax.scan(turn, leaves, first + jnp.arange(width))

    return jax.lax.scan(block, leaves, jnp.arange(0, most, width))[0]


def _branch(body: Body, flag: jax.Array, consts: list, leaves: list) -> list:
    """`lax.cond` on a batched flag cannot be transposed here, so a batch branches as a whole."""

    def shielded(x: jax.Array) -> jax.Array:  # from the NaN of a turn that is not taken
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(flag, x, jax.lax.stop_gradient(x)) if is_float else x

    def turn(leaves: list) -> list:
        return pytrees.select(flag, body(*jax.tree.map(shielded, (consts, leaves))), leaves)

    return jax.lax.cond(_anywhere(flag), turn, lambda same: same, leaves)


@custom_vmap
def _anywhere(flag: jax.Array) -> jax.Array:
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, is_batched: list, flag: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere(jnp.any(flag)), False
