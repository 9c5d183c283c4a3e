"""Optimizer checkpoints: from any released format into today's layout."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._engine.core import State
from radar_jax._rules.auto import constants
from radar_jax._rules.auto.memory import Memory
from radar_jax._rules.auto.rule import AutoRule

T = TypeVar("T")


def migrate(stored: Any, layout: T) -> T:
    """Fill today's layout from a checkpoint of any released format.

    A state of `auto_radar` in format 1 keeps its estimate and the weight of its evidence. It then
    spends about twenty steps on finding the problem's scale again, and goes on from that model.
    Everything else is copied as it is.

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
    if versions not in ([1], [AutoRule.format_version]):
        raise ValueError(
            f"The checkpoint has format version {versions[0]}, which this release of radar_jax "
            "does not know. Upgrade radar_jax to open it."
        )
    is_old_auto = versions == [1] and "estimate" in _children(_children(stored).get("memory"))
    if (is_old_auto or versions != [1]) != isinstance(layout.memory, Memory):
        raise ValueError(
            f"The checkpoint{_name(root)} and the layout are the states of different optimizers."
        )
    fields = _auto_from_format_1(get, layout) if is_old_auto else _children(stored)
    return State(**_fill(fields, layout._asdict(), root))


def _auto_from_format_1(get: Any, layout: State) -> dict[str, Any]:
    """The model and the gradients' variances, in a state that is about to search for the scale."""

    def scalar(path: str) -> np.ndarray:
        return np.asarray(jax.tree.leaves(get(path))[0], float)

    def filled(value: Any, like: str = "count") -> Any:
        return jax.tree.map(lambda leaf: np.broadcast_to(value, np.shape(leaf)), get(like))

    # Format 1 summed the variances of `window` steps of `stride` gradients, times `unit` squared.
    window, stride = scalar("memory.pace.window"), scalar("memory.pace.stride")
    deviations = jax.tree.map(lambda v: np.sqrt(np.asarray(v, float)), get("memory.noise.variance"))
    total = sum(x.reshape(*window.shape, -1).sum(axis=-1) for x in jax.tree.leaves(deviations))
    has_learned = (scalar("memory.curvature.is_searching") == 0) & (total > 0)
    age = np.minimum(window * stride, constants.OLDEST) * has_learned
    with np.errstate(divide="ignore", invalid="ignore"):
        level = total * np.sqrt(stride / window) / scalar("memory.noise.unit")
        level, share = (np.where(has_learned, x, 0) for x in (level, 1 / total))

    # A step sums a pool of gradients, so its size is the root of their number times one's.
    pool = np.clip(np.ceil(age / constants.STEPS_PER_AGE), 1, constants.LARGEST_POOL)

    def sums(power: int) -> Any:
        factor = age / pool * (share * np.sqrt(pool)) ** power
        return jax.tree.map(lambda x: (x.T**power * factor.T).T, deviations)

    model, zeros = get("memory.estimate"), filled(0.0, "memory.estimate")
    memory: Any = dict.fromkeys(Memory._fields, filled(0.0))
    for name in ("factor", "level", "dither", "drift"):
        memory[name] = dict.fromkeys(getattr(layout.memory, name)._fields, filled(0.0))
    memory["factor"] |= {"loading": zeros}
    memory["level"] |= {"now": filled(level), "first": filled(level)}
    memory |= {"mean": model, "squares": sums(2), "sizes": sums(1)}
    memory |= {"direction": zeros, "age": filled(age), "mean_age": filled(age)}
    memory |= {"threshold": filled(constants.STRICT), "pool": filled(1.0)}
    kept = {name: get(name) for name in ("count", "skipped", "epoch", "epoch_count")}
    dual = {"settled": zeros, "recent": zeros}
    new = {"centre": model, "iterate": model, "dual": dual, "memory": memory}
    return kept | new | {"format_version": filled(AutoRule.format_version)}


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
