"""A file's text, whatever its compression, encoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

LONGEST_LINE = 2**24
UNREADABLE = EOFError, OSError, UnicodeError, zlib.error, lzma.LZMAError


def _open_zstd(file: IO[bytes]) -> IO[bytes]:
    import pyarrow

    return io.BufferedReader(pyarrow.CompressedInputStream(file, "zstd"))


_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _open_zstd,
}
_MARKS = {  # UTF-32 comes first, since its mark starts like UTF-16's
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


@contextlib.contextmanager
def open_text(file: Any, encoding: str | None = None) -> Iterator[io.TextIOWrapper]:
    """Decode a buffered file. Bytes that are not UTF-8 survive for `to_bytes`."""
    head = file.peek(4)
    content = next((o(file) for magic, o in _OPENERS.items() if re.match(magic, head)), file)
    head = content.peek(4)
    encoding = next((e for marks, e in _MARKS.items() if head.startswith(marks)), encoding)
    errors = "strict" if encoding else "surrogateescape"
    with io.TextIOWrapper(content, encoding or "utf-8", errors) as text:
        yield text


def to_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def to_utf8(data: bytes) -> tuple[bytes, bool]:
    """UTF-8 with plain line ends, and whether some bytes had to be taken for Windows-1252."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.isascii():
        return data, False
    data = data.replace(codecs.BOM_UTF8, b"")  # joined files have one at each join
    try:
        data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_WESTERN).encode(), True
    return data, False


_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
