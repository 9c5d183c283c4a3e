"""The pickled form of a record: plain containers and arrays, so that no class layout is stored."""

import dataclasses
import functools
import types
import typing
from typing import Any

from scipy import sparse

from radar_jax.estimators._matrix import for_kernels
from radar_jax.estimators._rows import Compressed, Rows

FORMAT_VERSION = 3
_fields: Any = functools.cache(typing.get_type_hints)


def pack(value: Any) -> Any:
    """Every record becomes a dict of its fields."""
    if isinstance(value, sparse.csr_array):
        value = Compressed.of(value)
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        return {name: pack(getattr(value, name)) for name in _fields(type(value))}
    return tuple(map(pack, value)) if isinstance(value, tuple) else value


def unpack(kind: Any, stored: Any) -> Any:
    """The inverse of `pack`, by the annotations of `kind`."""
    if isinstance(kind, types.UnionType) or typing.get_origin(kind) is typing.Union:
        kind = typing.get_args(kind)[0]
    if isinstance(stored, tuple | list):
        return tuple(unpack((*typing.get_args(kind), Any)[0], item) for item in stored)
    if not isinstance(stored, dict):  # a memory map of a stored array is read-only
        return for_kernels(stored, stored.dtype) if getattr(stored, "ndim", 0) else stored
    if "indptr" in stored:
        x = Compressed(**{name: unpack(Any, part) for name, part in stored.items()})
        return x.to_scipy() if kind is sparse.csr_array else x
    record = kind(**{name: unpack(_fields(kind)[name], part) for name, part in stored.items()})
    return record.part(0) if kind is Rows else record
