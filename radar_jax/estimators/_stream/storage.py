"""The pickled form of a stream: plain containers and arrays, so that no class layout is stored."""

import dataclasses
from typing import Any

from radar_jax.estimators._rows import Compressed, Rows
from radar_jax.estimators._stream.archive import Archive
from radar_jax.estimators._stream.learner import Learner, Start
from radar_jax.estimators._stream.monitor import Monitor
from radar_jax.estimators._stream.repeats import Repeats
from radar_jax.estimators._stream.slots import Slots
from radar_jax.estimators._stream.state import Model, Stream
from radar_jax.estimators._stream.summary import Summary

FORMAT_VERSION = 2
_FIELD_TYPES: dict[str, Any] = {
    "waiting": Rows,
    "start": Start,
    "learner": Learner,
    "model": Model,
    "summary": Summary,
    "archive": Archive,
    "monitor": Monitor,
    "slots": Slots,
    "repeats": Repeats,
}


def check_version(version: Any) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This estimator was stored in format version {version}, but this release of "
            f"radar_jax reads versions up to {FORMAT_VERSION}. Upgrade radar_jax to open it."
        )


def pack(value: Any) -> Any:
    """Every record becomes a dict of its fields."""
    if dataclasses.is_dataclass(value):
        return {name: pack(field) for name, field in vars(value).items()}
    if isinstance(value, Rows) and isinstance(value.x, Compressed):
        value = value._replace(x=value.x.to_scipy())
    if hasattr(value, "_asdict"):
        return value._asdict()
    return [pack(item) for item in value] if isinstance(value, tuple) else value


def unpack(stored: dict[str, Any]) -> Stream:
    return build(Stream, stored | {"path": tuple(Model(**point) for point in stored["path"])})


def build(kind: Any, stored: dict[str, Any] | None) -> Any:
    if stored is None:
        return None
    parts = {name: build(_FIELD_TYPES[name], stored[name]) for name in stored.keys() & _FIELD_TYPES}
    return kind(**stored | parts)
