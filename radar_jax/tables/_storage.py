"""The model file, which is JSON, and the checkpoints in it."""

import base64
import json
import os
import secrets
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

FORMAT = "radar-jax model"
VERSION = 1


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Replace the file in one step, so that an interruption cannot leave half of one."""
    path = Path(path).resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    fields = {"format": FORMAT, "version": VERSION} | content
    text = ",\n".join(f"{json.dumps(key)}: {_lines(value)}" for key, value in fields.items())
    partial = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("x", encoding="ascii") as file:
            file.write(f"{{\n{text}\n}}\n")
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _lines(value: Any) -> str:
    """A line for each column or term, so that models can be read and compared as text."""
    if value and isinstance(value, list) and isinstance(value[0], dict):
        return "[\n" + ",\n".join("  " + json.dumps(v, allow_nan=False) for v in value) + "\n]"
    return json.dumps(value, allow_nan=False)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        head = file.read(1000)
        if not head.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
            raise ValueError(f"{path} is not a model file.")
        try:
            content: dict[str, Any] = json.loads(head + file.read())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is damaged or cut short: {error}") from None
    if content.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a model file.")
    if (version := content.pop("version", None)) != VERSION:
        message = f"{path} has version {version!r}, and this release reads {VERSION}."
        raise ValueError(f"{message} Upgrade radar_jax.")
    return content


def pack(value: Any) -> Any:
    """A tree of plain values and arrays as JSON, in which an object has one key: its type."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        data = pack(value.tobytes())["bytes"]
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: [value.dtype.str, value.shape, data]}
    if isinstance(value, sparse.csr_array):
        return {"csr": pack([(value.data, value.indices, value.indptr), value.shape])}
    if isinstance(value, bytes):
        return {"bytes": base64.b64encode(zlib.compress(value, 1)).decode()}
    if isinstance(value, dict):
        return {"dict": [pack(list(value)), pack(list(value.values()))]}
    if type(value) is tuple:
        return {"tuple": pack(list(value))}
    if isinstance(value, list):
        return [each if type(each) in (str, int) else pack(each) for each in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else {"float": str(value)}
    if value is None or isinstance(value, int | str):
        return value
    raise TypeError(f"A checkpoint cannot hold {type(value).__name__}.")


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(unpack, value))
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("array", "scalar"):
        dtype, shape, data = content
        array = np.frombuffer(unpack({"bytes": data}), dtype).reshape(shape).copy()
        return array if kind == "array" else array[()]
    if kind == "bytes":
        return zlib.decompress(base64.b64decode(content))
    if kind == "csr":
        return sparse.csr_array(*unpack(content))
    if kind == "dict":
        return dict(zip(*unpack(content), strict=True))
    return {"tuple": tuple, "float": float}[kind](unpack(content))
