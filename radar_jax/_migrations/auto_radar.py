"""The states of `auto_radar` in formats 1 and 2, as the fields of today's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from radar_jax._adaptive import auto_radar, constants

Getter = Callable[[str], Any]  # from a dotted path to that part of the stored state


def upgraded(get: Getter, version: int) -> dict[str, Any]:
    """Whatever the old format does not have starts as in a new run."""
    old = _Stored(get)
    found = {1: _from_format_1, 2: _from_format_2}[version](old)
    zeros = jax.tree.map(np.zeros_like, get("centre"))

    def filled(node: Any, path: str) -> Any:
        if hasattr(node, "_fields"):
            return {key: filled(child, f"{path}{key}.") for key, child in node._asdict().items()}
        value = found.get(path.rstrip("."))
        if node.ndim:
            return zeros if value is None else value
        return old.boxed(node if value is None else value)

    kept = {name: get(name) for name in ("count", "skipped", "epoch", "epoch_count")}
    return filled(auto_radar().init(np.zeros(1, np.float32)), "") | kept


class _Stored:
    """Scalars have the axes of a `vmap`, and Flax NNX puts each in a box."""

    def __init__(self, get: Getter) -> None:
        self.get = get

    def scalar(self, path: str) -> np.ndarray:
        return np.asarray(jax.tree.leaves(self.get(path))[0], float)

    def boxed(self, value: Any) -> Any:
        return jax.tree.map(lambda leaf: np.broadcast_to(value, np.shape(leaf)), self.get("count"))


def _times(factor: np.ndarray, tree: Any, power: float) -> Any:
    return jax.tree.map(lambda x: (np.asarray(x, float).T ** power * factor.T).T, tree)


def _from_format_1(old: _Stored) -> dict[str, Any]:
    """The model and the gradients' variances. The scale is searched for again."""
    # Format 1 summed the variances of `window` steps of `stride` gradients, times `unit` squared.
    window, stride = old.scalar("memory.pace.window"), old.scalar("memory.pace.stride")
    variances, model = old.get("memory.noise.variance"), old.get("memory.estimate")
    deviations = jax.tree.leaves(_times(np.ones_like(window), variances, 0.5))
    total = sum(x.reshape(*window.shape, -1).sum(axis=-1) for x in deviations)
    has_learned = (old.scalar("memory.curvature.is_searching") == 0) & (total > 0)
    age = np.minimum(window * stride, constants.OLDEST) * has_learned
    with np.errstate(divide="ignore", invalid="ignore"):
        level = total * np.sqrt(stride / window) / old.scalar("memory.noise.unit")
        level, share = (np.where(has_learned, x, 0) for x in (level, 1 / total))
    # A step sums a pool of gradients, so its size is the root of their number times one's.
    pool = np.clip(np.ceil(age / constants.STEPS_PER_AGE), 1, constants.LARGEST_POOL)
    return {
        **dict.fromkeys(["centre", "iterate", "dual.estimate", "dual.point"], model),
        "memory.norm": level,
        "memory.moments.squares": _times(age * share**2, variances, 1),
        "memory.moments.sizes": _times(age * share / np.sqrt(pool), variances, 0.5),
        "memory.age": age,
    }


def _from_format_2(old: _Stored) -> dict[str, Any]:
    """Nearly everything carries over. A search for the scale that had not ended starts again."""
    readings, threshold = old.scalar("memory.dither.readings"), old.scalar("memory.threshold")
    now, first = old.scalar("memory.level.now"), old.scalar("memory.level.first")
    has_scale = readings > 0
    ratio = np.divide(now, first, out=np.ones_like(now), where=has_scale)
    loss = old.scalar("memory.dither.record") * np.minimum(ratio**0.5, 1 / ratio)
    value = old.scalar("memory.dither.temperature")
    same = ["memory.age", "memory.threshold", "memory.pool", "memory.epoch_length"]
    trees = {
        **{path: path for path in ("centre", "iterate", "memory.factor.loading")},
        "moves": "dual.recent",
        "dual.estimate": "memory.mean",
        "dual.point": "iterate",
        "dual.inner_state.dual": "dual.settled",
        "memory.dither": "memory.direction",
        "memory.moments.squares": "memory.squares",
        "memory.moments.sizes": "memory.sizes",
    }
    return {
        **{path: old.scalar(path) for path in [*same, "memory.factor.share"]},
        **{path: old.get(source) for path, source in trees.items()},
        # Format 2 had refunded all but a quarter of the penalty, and the next step takes that back.
        "memory.penalty": _times(threshold / 4, old.get("memory.squares"), 0.5),
        "memory.norm": now,
        "memory.moments.common_unit": old.scalar("memory.common_unit"),
        "memory.dispersion.estimate": has_scale * value,
        "memory.dispersion.loss": has_scale * np.maximum(loss, value),
        "memory.dispersion.amplitude": has_scale * old.scalar("memory.dither.amplitude"),
        "memory.dispersion.readings": readings,
        "memory.monitor.age": has_scale * old.scalar("memory.age"),
        "memory.monitor.usual": old.scalar("memory.drift.usual"),
        "memory.monitor.evidence": old.scalar("memory.drift.evidence"),
        "memory.monitor.fall": has_scale * loss,
    }
