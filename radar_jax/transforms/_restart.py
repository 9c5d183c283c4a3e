"""What becomes of an epoch's mean before it is the next centre."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support import checks, placement


def keep_largest(
    count: int | jax.Array, *, geometry: norms.Geometries = None
) -> Callable[[Tree], Tree]:
    """A `restart` for `in_epochs` that keeps the `count` largest magnitudes and zeroes the rest.

    All leaves compete together, and among equals the first win.

    Args:
        count: How many entries, groups or singular values to keep. It may be traced.
        geometry: From `radar_jax.geometry`, or a pytree of them. The default is l1.

    Example:
        >>> import jax.numpy as jnp
        >>> print(keep_largest(2)(jnp.array([1.0, -3.0, 0.5, 2.0])))
        [ 0. -3.  0.  2.]
    """
    checks.check_scalar("count", count)
    if not checks.is_traced(count):
        checks.check_count("count", jax.device_get(count)[()] if hasattr(count, "shape") else count)
    return functools.partial(_keep_largest, count, norms.checked_geometry(geometry))


def _keep_largest(count: int | jax.Array, geometry: norms.Geometries, tree: Tree) -> Tree:
    norms.check_shapes(geometry, tree)
    parts = norms.split(geometry, tree)
    leaves, structure = jax.tree.flatten(parts.magnitudes)
    kept = jax.tree.unflatten(structure, _are_largest(jax.lax.stop_gradient(leaves), count))
    return parts.rebuild(lambda m, keep: jnp.where(keep, m, 0), kept)


@jax.jit
def _are_largest(magnitudes: list[jax.Array], count: jax.Array) -> list[jax.Array]:
    """Found by counting, not sorting, so that sharded leaves exchange only scalars."""
    dtype = pytrees.scalar_dtype(magnitudes)
    integer = jnp.dtype(f"int{8 * dtype.itemsize}")
    # Non-negative floats are in the order of their bits, with NaN last, which thus stays in sight.
    ranks = [jax.lax.bitcast_convert_type(jnp.abs(m).astype(dtype), integer) for m in magnitudes]
    starts = itertools.accumulate((rank.size for rank in ranks), initial=0)
    places = [jnp.arange(r.size).reshape(r.shape) + n for r, n in zip(ranks, starts, strict=False)]

    def total(marks: list[jax.Array]) -> jax.Array:
        return sum((jnp.sum(mark) for mark in marks), jnp.int32(0))

    def largest_integer(holds: Callable[[jax.Array], jax.Array]) -> jax.Array:
        def try_bit(found: jax.Array, bit: jax.Array) -> tuple[jax.Array, None]:
            return jnp.where(holds(found | bit), found | bit, found), None

        bits = 1 << jnp.arange(8 * integer.itemsize - 1, dtype=integer)
        start = placement.varying_with(jnp.zeros((), integer), ranks, count)
        return jax.lax.scan(try_bit, start, bits, reverse=True)[0]

    def kept(end: jax.Array) -> list[jax.Array]:
        return [(r > cut) | (r == cut) & (i < end) for r, i in zip(ranks, places, strict=True)]

    cut = largest_integer(lambda cut: total([rank >= cut for rank in ranks]) >= count)
    return kept(largest_integer(lambda end: total(kept(end)) <= count))
