"""Optimizer checkpoints: from any released format into today's layout."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._adaptive.memory import Memory
from radar_jax._engine.core import State
from radar_jax._migrations import auto_radar

T = TypeVar("T")


def migrate(stored: Any, layout: T) -> T:
    """Fill today's layout from a checkpoint of any released format.

    A state of `auto_radar` in format 1 or 2 keeps its estimate and the weight of its evidence, and
    goes on from there. Everything else is copied as it is.

    Args:
        stored: The checkpoint as Orbax or Flax restores it without a target: nested dicts and
            lists of arrays.
        layout: What `init` gives for the same optimizer and parameters, bare or inside the pytree
            that was saved, such as a `RunState`.

    Raises:
        ValueError: If the checkpoint does not fit the layout, or has an unknown format.

    Example:
        >>> import jax.numpy as jnp, radar_jax
        >>> from flax import serialization
        >>> optimizer = radar_jax.auto_radar()
        >>> stored = serialization.to_state_dict(optimizer.init(jnp.ones(3)))
        >>> state = radar_jax.migrate(stored, optimizer.init(jnp.zeros(3)))
        >>> print(radar_jax.eval_params(state, jnp.zeros(3)))
        [1. 1. 1.]
    """
    filled = _fill(stored, layout, ())
    paths = jax.tree.leaves_with_path(layout, is_leaf=_is_state)
    expected = sum(len(jax.tree.leaves(_find(stored, path))) for path, _ in paths)
    if (extra := len(jax.tree.leaves(stored)) - expected) > 0:
        raise ValueError(f"The checkpoint holds {extra} arrays that have no place in the layout.")
    return filled


def _fill(stored: Any, layout: T, root: tuple[Any, ...]) -> T:
    def fill(path: tuple[Any, ...], model: Any) -> Any:
        found, place = _find(stored, path, root), (*root, *path)
        return _state(found, model, place) if _is_state(model) else _leaf(found, model, place)

    return jax.tree.map_with_path(fill, layout, is_leaf=_is_state)


def _state(stored: Any, layout: State, root: tuple[Any, ...]) -> State:
    def get(path: str) -> Any:
        return _find(stored, tuple(map(jax.tree_util.GetAttrKey, path.split("."))), root)

    versions = np.unique(jax.tree.leaves(get("format_version"))).tolist()
    if versions not in ([1], [2], [Memory.FORMAT_VERSION]):
        raise ValueError(
            f"The checkpoint has format version {versions[0]}, which this release of radar_jax "
            "does not know. Upgrade radar_jax to open it."
        )
    is_auto = versions != [1] or "estimate" in _children(_children(stored).get("memory"))
    if is_auto != isinstance(layout.memory, Memory):
        raise ValueError(
            f"The checkpoint{_name(root)} and the layout are the states of different optimizers."
        )
    fields = _children(stored)
    if is_auto and versions != [Memory.FORMAT_VERSION]:
        fields = auto_radar.upgraded(get, versions[0])
    return State(**_fill(fields, layout._asdict(), root))


def _leaf(stored: Any, model: Any, path: tuple[Any, ...]) -> Any:
    if not hasattr(model, "dtype"):
        return stored if isinstance(model, str) else type(model)(stored)
    if _children(stored) or np.shape(stored) != model.shape:
        held = "a container" if _children(stored) else f"shape {np.shape(stored)}"
        raise ValueError(f"The checkpoint{_name(path)} has {held}, not shape {model.shape}.")
    if isinstance(model, np.ndarray | np.generic):
        return np.array(stored, model.dtype)
    if not jax.dtypes.issubdtype(model.dtype, jax.dtypes.prng_key):
        stored = jnp.array(np.asarray(stored), model.dtype)
    is_placed = isinstance(getattr(model, "sharding", None), jax.sharding.NamedSharding)
    return jax.device_put(stored, model.sharding) if is_placed else stored


def _find(stored: Any, path: tuple[Any, ...], root: tuple[Any, ...] = ()) -> Any:
    for depth, key in enumerate(path, 1):
        children, name = _children(stored), jax.tree_util.keystr((key,), simple=True)
        if name not in children:
            place = jax.tree_util.keystr((*root, *path[:depth]))
            raise ValueError(f"The checkpoint lacks {place}, which the layout has.")
        stored = children[name]
    return stored


def _children(node: Any) -> dict[str, Any]:
    """Flax stores a sequence as a dict with the keys "0", "1", and Orbax as a list."""
    if hasattr(node, "_asdict"):
        return dict(node._asdict())
    if isinstance(node, Mapping):
        return {str(key): child for key, child in node.items()}
    return {str(i): child for i, child in enumerate(node)} if isinstance(node, list | tuple) else {}


def _is_state(node: Any) -> bool:
    return isinstance(node, State)


def _name(path: tuple[Any, ...]) -> str:
    return f" at {jax.tree_util.keystr(path)}" if path else ""
