"""The parts of an array's type that say where it lives.

On an explicit mesh the type holds a sharding, and under `shard_map` the axes along which the value
varies. A loop must keep both from turn to turn. Elsewhere these functions do nothing.
"""

from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def replicated(x: jax.Array) -> jax.Array:
    """A whole copy on each device, for operations that have no rule for sharded input."""
    sharding = _sharding(x)
    return x if sharding is None else jax.reshard(x, sharding.update(spec=PartitionSpec()))


def placed_like(x: jax.Array, model: Any) -> jax.Array:
    sharding = _sharding(model)
    return _vary(x if sharding is None else jax.reshard(x, sharding), _varying_axes(model))


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_with(tree: T, *others: Any) -> T:
    """Let every leaf vary along each `shard_map` axis along which any leaf given does."""
    axes = _varying_axes((tree, others))
    return jax.tree.map(lambda leaf: _vary(leaf, axes), tree)


def _sharding(x: Any) -> NamedSharding | None:
    """The sharding in the type of `x`, if that splits it."""
    sharding = jax.typeof(x).sharding
    if not any(sharding.spec):
        return None
    return sharding if isinstance(x, jax.core.Tracer) else x.sharding


def _varying_axes(tree: Any) -> set[Any]:
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return {axis for leaf in traced for axis in jax.typeof(leaf).manual_axis_type.varying}


def _vary(x: jax.Array, axes: set[Any]) -> jax.Array:
    missing = axes - _varying_axes(x)
    return jax.lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x
