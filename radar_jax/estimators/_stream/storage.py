"""The pickled form of a stream: plain containers and arrays, so that no class layout is stored."""

import dataclasses
from typing import Any

import jax
import numpy as np

from radar_jax import _transform
from radar_jax._engine import core
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Scaling
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.state import Stream
from radar_jax.estimators._structure import Structure

FORMAT_VERSION = 1


def check_version(version: Any) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This estimator was stored in format version {version}, but this release of "
            f"radar_jax reads version {FORMAT_VERSION}. Upgrade radar_jax to open it."
        )


def pack(stream: Stream) -> dict[str, Any]:
    stored = {field.name: getattr(stream, field.name) for field in dataclasses.fields(stream)}
    stored["loss"] = dataclasses.asdict(stream.loss)
    stored["structure"], stored["waiting"] = stream.structure._asdict(), stream.waiting._asdict()
    if stream.recent is not None:
        stored["recent"] = stream.recent._asdict()
    if stream.state is not None:
        stored["scaling"] = stream.scaling._asdict()
        stored["state"] = {
            jax.tree_util.keystr(path): np.array(leaf)
            for path, leaf in jax.tree.leaves_with_path(stream.state)
        }
    return stored


def unpack(stored: dict[str, Any]) -> Stream:
    stream = Stream(**stored)
    stream.loss, stream.waiting = Loss(**stored["loss"]), Rows(**stored["waiting"])
    stream.structure = Structure(**stored["structure"])
    if stream.recent is not None:
        stream.recent = Rows(**stored["recent"])
    if stream.state is not None:
        stream.scaling, leaves = Scaling(**stored["scaling"]), stored["state"]
        centre = leaves[".centre[0]"], leaves[".centre[1]"]
        layout = jax.eval_shape(lambda params: core.init(stream.rule, params), centre)
        stream.state = jax.tree.map_with_path(
            lambda at, _: leaves[jax.tree_util.keystr(at)], layout
        )
        _transform.check_version(stream.state)
    return stream
