"""Read svmlight files of any size, and name the line and the cause of any fault.

A file may be compressed, and have comments, `qid`, a byte-order mark and any line ending.
"""

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from radar_jax.tables._bytes import UNREADABLE, open_text, to_bytes

__all__ = ["Row", "parse", "read_rows"]

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


class Row(NamedTuple):
    """A line of data, bare of comments and `qid`.

    `start` counts the bytes of the bare rows before it, so that it does not depend on how the file
    was saved.
    """

    line: int
    start: int
    text: bytes


def read_rows(path: str | Path) -> Iterator[Row]:
    """The file's rows, one at a time."""
    lines = itertools.count()
    try:
        with open(path, "rb") as file, open_text(file) as text:
            yield from _bare((line for line, _ in zip(text, lines, strict=False)), 1)
    except UNREADABLE as error:
        message = f"it is cut short or unreadable after line {next(lines)}: {error}"
        raise ValueError(message) from error


def parse(rows: list[Row]) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The rows' features, with their indices as written, and their labels."""
    try:
        return _load(b"".join(row.text for row in rows))
    except (ValueError, OverflowError) as error:
        if len(rows) == 1:
            raise ValueError(f"line {rows[0].line}: {_fault(rows[0]) or error}") from None
        parse(rows[: len(rows) // 2])  # halving finds the first bad line
        parse(rows[len(rows) // 2 :])
        raise


def _load(data: bytes) -> tuple[sparse.csr_matrix, np.ndarray]:
    x, y = load_svmlight_file(io.BytesIO(data), zero_based=True)
    if not (np.isfinite(x.data).all() and np.isfinite(y).all()):
        raise ValueError("a number is not finite")
    return x, y


def _bare(lines: Iterable[str], first: int) -> Iterator[Row]:
    start = 0
    for line, text in enumerate(lines, first):
        fields = text.lstrip("\ufeff").partition("#")[0].split()
        if len(fields) > 1 and fields[1].startswith("qid:"):
            del fields[1]
        if fields:
            row = Row(line, start, to_bytes(" ".join(fields) + "\n"))
            start += len(row.text)
            yield row


def _fault(row: Row) -> str | None:
    if b"\0" in row.text:
        return "it has zero bytes, so it is binary, or UTF-16 without a byte-order mark"
    label, *fields = row.text.decode(errors="replace").split()
    if not re.fullmatch(_NUMBER, label):
        return f"the label {label[:40]!r} is not one finite number"
    for field in fields:
        if not re.fullmatch(rf"\d+:{_NUMBER}", field):
            return f"{field[:40]!r} is not index:value, with a whole index and a finite value"
    return None
