"""Files and frames, each cut into small pieces of whole rows."""

import contextlib
import copy
import dataclasses
import io
import itertools
import mmap
import re
import sys
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from radar_jax.tables import _layouts
from radar_jax.tables._bytes import LONGEST_LINE, UNREADABLE, open_text, to_bytes, to_utf8

MOST_COLUMNS = 100_000
_HEAD = 2**16  # bytes that show a file's layout
_FEWEST_ROWS = 16  # in a piece of a table, where each column costs time
_SUFFIX = re.compile(
    r"(?i)[^.]*|.*\.(csv|tsv|tab|txt|dat|parquet|pq|svm|libsvm|svmlight|train|test|gz|bz2|xz|zstd?)"
)
_OTHER_FORMATS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "it is a workbook or a zip archive. Save the table as CSV",
    rb"PAR1[\x15\0]": "Parquet must be a file of its own, neither compressed again nor piped",
    rb'\[?\s*\{\s*"': "it looks like JSON. Save the table as CSV or Parquet",
}


@dataclasses.dataclass(frozen=True)
class Reading:
    """What a reader is told. `wanted` names columns, by which it knows the header."""

    wanted: Sequence[str]
    encoding: str | None
    decimal: str | None
    piece: int  # bytes


class Piece(NamedTuple):
    origin: "Origin"
    data: Any  # bytes of text, or an Arrow table
    before: int  # lines or rows before it; negative for an offset in bytes, not yet counted
    size: int  # bytes


class Origin:
    """Rows in Arrow's form. `constants` are columns that a path gives, as in `year=2013/`."""

    name: str
    names: list[str]
    categories: Sequence[str] = ()  # columns that a frame marks as such
    decimal: str | None = "."
    units = 1  # the parts that can be read apart
    count = -1  # the pieces, if `piece` can fetch any of them
    size = 0  # bytes, if it can

    def __init__(
        self, name: str, reading: Reading, constants: dict[str, str] | None = None
    ) -> None:
        self.name, self.reading, self.constants = name, reading, constants or {}

    def pieces(self, unit: int) -> Iterator[Piece]:
        return map(self.piece, range(self.count))

    def piece(self, number: int) -> Piece:
        raise NotImplementedError

    def parse(
        self, pieces: list[Piece], places: list[int], numbers: list[int], notes: set[str]
    ) -> list[pa.Array]:
        table = pa.concat_tables(piece.data.select(places) for piece in pieces)
        return [plain(column) for column in table.columns]

    def where(self, pieces: list[Piece], row: int) -> str:
        rows = (piece.before + i + 1 for piece in pieces for i in range(len(piece.data)))
        return f"{self.name}, row {next(itertools.islice(rows, row, None))}"

    def _describe(self, schema: pa.Schema) -> None:
        self.names = [re.sub(r"^__index_level_\d+__$", "", _layouts.tidy(n)) for n in schema.names]
        kinds = zip(self.names, schema.types, strict=True)
        self.categories = [name for name, kind in kinds if pa.types.is_dictionary(kind)]

    def _cut(self, table: pa.Table, before: int) -> list[Piece]:
        row = table.nbytes / max(len(table), 1)
        step = max(int(self.reading.piece / max(row, 1)), _FEWEST_ROWS)
        slices = {start: table.slice(start, step) for start in range(0, len(table), step)}
        return [Piece(self, t, before + at, int(row * len(t)) + 1) for at, t in slices.items()]


def plain(column: pa.ChunkedArray) -> pa.Array:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_dictionary(column.type) and kind == pa.string_view():
        column = column.cast(pa.dictionary(column.type.index_type, pa.string()))
    is_text = kind in (pa.large_string(), pa.string_view(), pa.null())
    return column.cast(pa.string() if is_text else kind).combine_chunks()


class Frame(Origin):
    def __init__(self, frame: Any, reading: Reading, name: str) -> None:
        super().__init__(name, reading)
        table = to_arrow(frame)
        self._describe(table.schema)
        # The pieces' origin holds no rows, so that each can be freed, or sent, without the rest.
        self._pieces = copy.copy(self)._cut(table, 0)
        self.count, self.size = len(self._pieces), sum(piece.size for piece in self._pieces)

    def piece(self, number: int) -> Piece:
        return self._pieces[number]


def to_arrow(frame: Any) -> pa.Table:
    import narwhals

    if isinstance(frame, np.ndarray) and frame.ndim == 2:
        return pa.table({f"x{place}": column for place, column in enumerate(frame.T)})
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return pa.table(frame)
    if narwhals.dependencies.is_pandas_dataframe(frame):
        return pa.table([_from_pandas(cells) for _, cells in frame.items()], list(map(str, frame)))
    try:
        return narwhals.from_native(frame, eager_only=True).to_arrow()
    except TypeError:
        raise TypeError(f"data must be paths or data frames, got {type(frame).__name__}.") from None


def with_target(x: Any, y: Any) -> tuple[Any, str]:
    """An array with its targets as a last column, and that column's name."""
    is_array = hasattr(x, "__array__") and not hasattr(x, "columns") and np.ndim(x) == 2
    if not is_array or np.shape(y) != x.shape[:1]:
        raise TypeError("target must be a column's name, or a value for each row of a dense array.")
    name = f"x{x.shape[1]}"
    if is_dask(x):
        return np.concatenate([x, (y if is_dask(y) else np.asarray(y))[:, None]], axis=1), name
    targets = pa.array(np.asarray(y), from_pandas=True)  # in their own type, as labels are shown
    return to_arrow(np.asarray(x)).append_column(name, targets), name


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def _from_pandas(cells: Any) -> pa.Array:
    with contextlib.suppress(pa.ArrowException, OverflowError):  # such as numbers among strings
        array = pa.array(cells)
        if not isinstance(getattr(array.type, "value_type", array.type), pa.BaseExtensionType):
            return array
    return pa.array(cells.astype(object).map(str, na_action="ignore"), from_pandas=True)


class Parquet(Origin):
    def __init__(self, path: Path, reading: Reading, constants: dict[str, str]) -> None:
        super().__init__(str(path), reading, constants)
        self.path = path.resolve()
        with self._opened() as file:
            schema, groups = file.schema_arrow, range(file.num_row_groups)
            self.sizes = [file.metadata.row_group(group).num_rows for group in groups]
        self.units = len(groups)
        self._describe(schema)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        from pyarrow import parquet

        try:
            with parquet.ParquetFile(self.path, buffer_size=_HEAD, pre_buffer=False) as file:
                yield file
        except (OSError, pa.ArrowException) as error:
            raise ValueError(f"{self.name} is cut short or unreadable: {error}") from error

    def pieces(self, unit: int) -> Iterator[Piece]:
        before, rows = sum(self.sizes[:unit]), max(2**19 // len(self.names), 64)
        with self._opened() as file:
            for batch in file.iter_batches(rows, [unit], use_threads=False):
                yield from self._cut(pa.table(batch), before)
                before += len(batch)


class Text(Origin):
    def __init__(self, path: Path, reading: Reading, constants: dict[str, str]) -> None:
        super().__init__("standard input" if str(path) == "-" else str(path), reading, constants)
        self.path = path.resolve() if path.is_file() and str(path) != "-" else None
        blocks = self._blocks(self.path or path)
        head = b""
        for block in blocks:
            head += block
            if head.count(b"\n") > 3 or len(head) > LONGEST_LINE:
                break
        self._sniff(head)
        self._pipe = None if self.path else itertools.chain([head], blocks)
        if self.path:
            blocks.close()
            self._index(head)

    def _blocks(self, path: Path) -> Any:
        lines, last = 0, b"\n"
        piped: Any = sys.stdin
        with io.BufferedReader(piped.buffer) if str(path) == "-" else path.open("rb") as file:
            try:
                with open_text(file, self.reading.encoding) as text:
                    while block := to_bytes(text.read(_HEAD)):
                        yield block
                        lines, last = lines + block.count(b"\n"), block[-1:]
            except UNREADABLE as error:
                message = f"{self.name} is cut short or unreadable after line {lines}: {error}"
                raise ValueError(message) from error
        if last != b"\n":
            yield b"\n"

    def _sniff(self, head: bytes) -> None:
        for magic, cause in _OTHER_FORMATS.items():
            if re.match(magic, head):
                raise ValueError(f"{self.name}: {cause}.")
        if head[:1000].count(0) > len(head[:1000]) / 10:
            raise ValueError(f"{self.name} is binary, or UTF-16 that needs --encoding utf-16-le.")
        whole = to_utf8(head[: head.rfind(b"\n") + 1])[0]
        if len(head) - len(whole) > LONGEST_LINE:
            raise ValueError(f"{self.name} has a line of over {LONGEST_LINE:,} bytes.")
        if not whole.strip():
            raise ValueError(f"{self.name} is empty.")
        check_width(self.name, max(whole.partition(b"\n")[0].count(mark) + 1 for mark in b",;\t"))
        self.layout = _layouts.sniff(whole, self.reading.wanted)
        self.names, self.decimal = self.layout.names, self.layout.decimal

    def _index(self, head: bytes) -> None:
        """Only plain UTF-8, in rows of ordinary length, can be entered anywhere."""
        assert self.path
        with self.path.open("rb") as file:
            raw = file.read(2 * len(head))
        is_plain = raw.replace(b"\r\n", b"\n").startswith(head[:-1]) and not self.reading.encoding
        if is_plain and len(self.names) > 1 and len(head) < head.count(b"\n") * _HEAD / 4:
            self.start = len(raw) - len(raw.split(b"\n", self.layout.lines)[-1])
            self.size = self.path.stat().st_size
            self.count = -(-(self.size - self.start) // self.reading.piece)

    def pieces(self, unit: int) -> Iterator[Piece]:
        data, lines, enough = b"", 0, self.reading.piece
        for block in itertools.chain(self._pipe or self._blocks(self.path), [b""]):  # type: ignore[arg-type]
            data += block
            while lines < self.layout.lines and b"\n" in data:
                data, lines = data.partition(b"\n")[2], lines + 1
            if len(data) >= min(enough, LONGEST_LINE) or not block:
                if end := self.layout.last_break(data) if block else len(data):
                    yield Piece(self, data[:end], lines, end)
                data, lines = data[end:], lines + data.count(b"\n", 0, end)
                enough = max(self.reading.piece, 2 * len(data))  # so a long row is searched seldom
            if len(data) > LONGEST_LINE:
                raise ValueError(
                    f"{self.name}, line {lines + 1}: a quote does not close at its cell's end, "
                    f"or the row is over {LONGEST_LINE:,} bytes long."
                )

    def piece(self, number: int) -> Piece:
        assert self.path
        with self.path.open("rb") as f, mmap.mmap(f.fileno(), 0, access=mmap.ACCESS_READ) as view:
            if len(view) < self.size:
                raise ValueError(f"{self.name} has become shorter while it was being read.")
            start, stop = (self._boundary(view, each) for each in (number, number + 1))
            f.seek(start)
            data = f.read(stop - start)
        return Piece(self, data + b"\n" * (data[-1:] not in b"\n"), -start - 1, len(data))

    def _boundary(self, view: mmap.mmap, number: int) -> int:
        """Neighbours find the same boundary, so every row is in one piece."""
        offset = self.start + number * self.reading.piece
        if number == 0 or offset >= self.size:
            return min(offset, self.size)
        end = min(offset + 2 * LONGEST_LINE, self.size)
        if found := re.compile(self.layout.boundary()).search(view, offset, end):
            return found.end()
        if end < self.size:
            for piece in self.pieces(0):  # a reader that starts at the top can name the fault
                self.parse([piece], [0], [], set())
            raise ValueError(f"{self.name}: its quotes hide where rows begin. Pipe it in instead.")
        return self.size

    def parse(
        self, pieces: list[Piece], places: list[int], numbers: list[int], notes: set[str]
    ) -> list[pa.Array]:
        data, is_western = to_utf8(b"".join(piece.data for piece in pieces))
        if is_western:
            notes.add(f"{self.name} is not UTF-8, and is read as Windows-1252. See --encoding.")
        try:
            has_points = (self.reading.decimal or self.decimal) == "."
            return list(self.layout.parse(data or b"\n", places, numbers * has_points))
        except (ValueError, OverflowError) as error:
            for piece in pieces:
                if fault := self.layout.fault(to_utf8(piece.data)[0]):
                    raise ValueError(f"{self._line(piece, fault[0])}: {fault[1]}.") from None
            raise ValueError(f"{self.name}: {error}") from error

    def where(self, pieces: list[Piece], row: int) -> str:
        rows = ((p, offset) for p in pieces for offset, _ in self.layout.rows(to_utf8(p.data)[0]))
        return self._line(*next(itertools.islice(rows, row, None)))

    def _line(self, piece: Piece, offset: int) -> str:
        before = piece.before
        if before < 0:
            assert self.path
            left, before = -before - 1, 0
            with self.path.open("rb") as file:
                while block := file.read(min(left, 2**20)):
                    left, before = left - len(block), before + block.count(b"\n")
        lines = to_utf8(piece.data)[0].count(b"\n", 0, offset)
        return f"{self.name}, line {before + lines + 1}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pipe": None}


def check_width(name: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(f"{name} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}.")


def open_path(path: Path, reading: Reading, notes: set[str]) -> list[Origin]:
    """The file, or the tables in the folder and below it."""
    if not path.is_dir():
        return [_open_file(path, reading, {})]
    origins = []
    for file in sorted(path.rglob("*")):
        parts = file.relative_to(path).parts
        if file.is_dir() or any(part[0] in "._" and "=" not in part for part in parts):
            continue
        if not file.stat().st_size:
            notes.add(f"{file} is empty, and is left out.")
            continue
        if not _SUFFIX.fullmatch(file.name) or re.match("(?i)readme|licen[cs]e", file.name):
            notes.add(f"{file} is not named like a table, and is left out.")
            continue
        pairs = [urllib.parse.unquote(part).partition("=") for part in parts[:-1] if "=" in part]
        constants = {key: text.replace("__HIVE_DEFAULT_PARTITION__", "") for key, _, text in pairs}
        origins.append(_open_file(file, reading, constants))
    if not origins:
        raise ValueError(f"{path} holds no CSV, TSV, Parquet or svmlight file.")
    return origins


def _open_file(path: Path, reading: Reading, constants: dict[str, str]) -> Origin:
    if str(path) != "-" and path.is_file():
        with path.open("rb") as file:
            if file.read(5) in (b"PAR1\x15", b"PAR1\0") or path.suffix.lower() == ".parquet":
                return Parquet(path, reading, constants)
    return Text(path, reading, constants)
