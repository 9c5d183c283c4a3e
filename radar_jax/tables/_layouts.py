"""How a text file holds its table: where rows begin, and how a run of them is parsed."""

import contextlib
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc
from pyarrow import csv

from radar_jax.tables import _cells
from radar_jax.tables._bytes import LONGEST_LINE

_SEPARATORS = b",", b";", b"\t", b"|"
_TITLE_ROWS = 200  # the header is sought among this many
_PROOF = 64  # cells, in whole rows, that show a line break to lie outside quotes
_QUOTED = rb'"[^"]*+(?:""[^"]*+)*+"'
_PAIRS = re.compile(rb"[-+]?[\d.][^\s:;]*[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\de]+(\s|$)", re.I)


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def fold(name: str) -> str:
    return tidy(name).casefold()


@dataclasses.dataclass
class Delimited:
    """CSV and its kin. A row is found by a regular expression, and parsed by pyarrow."""

    separator: bytes
    has_quotes: bool = True
    has_inches: bool = False  # quotes inside unquoted cells
    header: bytes = b""
    lines: int = 0  # up to the first row of data
    names: list[str] = dataclasses.field(default_factory=list)
    decimal: str | None = None

    def cell(self, *, strict: bool = False) -> bytes:
        inner = b"[^%s\n%s]*+" % (self.separator, b'"' * (strict and self.has_quotes))
        return rb'(?: *+%s[ \r]*+|(?! *")%s)' % (_QUOTED, inner) if self.has_quotes else inner

    def row(self, *, strict: bool = False) -> bytes:
        cell = self.cell(strict=strict)
        return rb"%s(?:[%s]%s)*+\n" % (cell, self.separator, cell)

    def records(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """Each row with its offset. One with an open quote is cut at the end of its line."""
        row = rb"%s|[^\n]*\n" % self.row()
        return ((found.start(), found[0]) for found in re.finditer(row, data))

    def split(self, record: bytes) -> list[str]:
        cells = re.findall(rb"(%s)[%s\n]" % (self.cell(), self.separator), record)
        texts = [cell.decode().strip() for cell in cells]
        return [
            t[1:-1].replace('""', '"') if self.has_quotes and t[:1] == '"' else t for t in texts
        ]

    def is_whole(self, data: bytes) -> bool:
        """Whether every quote closes where a cell ends. pyarrow would swallow rows in silence."""
        if not self.has_quotes or b'"' not in data:
            return True
        other = rf"{self.separator.decode()}\n"
        cell = rf'(?: *"(?:[^"]|"")*" *| *(?:[^" {other}][^{other}]*)?)'
        return bool(pc.match_substring_regex(pa.scalar(data), rf"\A(?:{cell}[{other}])*\z").as_py())

    def last_break(self, data: bytes) -> int:
        """Where the last whole row ends, in data that begin with a row."""
        end = data.rfind(b"\n") + 1
        if self.is_whole(data[:end]):
            return end
        return re.match(b"(?:%s)*+" % self.row(), data).end()  # type: ignore[union-attr]

    def boundary(self) -> bytes:
        """A pattern for a line break between rows, for a reader that starts anywhere."""
        cell, more = self.cell(strict=not self.has_inches), len(self.names) - 1
        row = rb"(?:[ \r]*\n)*+%s(?:[%s]%s){%d}\n" % (cell, self.separator, cell, more)
        return rb"\n(?=(?:%s){%d})" % (row, max(4, _PROOF // len(self.names)))

    def rows(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """The records that `parse` turns into rows."""
        records = self.records(data)
        if len(self.names) == 1:
            return records
        return (each for each in records if not self._is_blank(each[1]) and each[1] != self.header)

    def _is_blank(self, record: bytes) -> bool:
        return not record.strip() and record.count(self.separator) != len(self.names) - 1

    def parse(self, data: bytes, places: Sequence[int], numbers: Sequence[int]) -> list[pa.Array]:
        """Columns of text. Those in `numbers` come as numbers if all are plain, which is faster."""
        if not self.is_whole(data):
            raise ValueError("a quote is not closed")
        if len(self.names) > 1 and self.header in data:  # joined files repeat their header
            data = (b"\n" + data).replace(b"\n" + self.header, b"\n")
        if self.has_quotes and b'"' in data and b' "' in data:  # pyarrow would keep these quotes
            opening = rb"(?<![^%s\n]) *(%s)" % (self.separator, _QUOTED)
            data = re.sub(opening, rb"\1", data) if self._has_padded_quotes(data) else data
        if numbers:
            with contextlib.suppress(pa.ArrowInvalid):
                return self._read(data, places, numbers)
        return self._read(data, places, ())

    def _read(self, data: bytes, places: Sequence[int], numbers: Sequence[int]) -> list[pa.Array]:
        names = [str(place) for place in range(len(self.names))]
        kinds = dict.fromkeys(names, pa.string()) | {names[n]: pa.float64() for n in numbers}
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=self.separator.decode(),
                quote_char=self.has_quotes and '"',
                newlines_in_values=True,
                ignore_empty_lines=len(names) > 1,
                invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=kinds,
                include_columns=[names[place] for place in places],
                null_values=["", "NA"],
                strings_can_be_null=True,
            ),
        )
        return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]

    def _has_padded_quotes(self, data: bytes) -> bool:
        pattern = rf'[{self.separator.decode()}\n] +"'
        return bool(pc.match_substring_regex(pa.scalar(data), pattern).as_py())

    def fault(self, data: bytes) -> tuple[int, str] | None:
        """The offset of the first row that cannot be parsed, and why."""
        row = re.compile(self.row())
        for offset, record in self.rows(data):
            if not row.fullmatch(record):
                return offset, "a cell opens a quote that does not close at the cell's end"
            if (count := len(self.split(record))) != len(self.names):
                cause = f"{count} cells where the header has {len(self.names)}"
                return offset, f"{cause}, in {record.decode().strip()[:60]!r}"
        return None


class Svmlight:
    """Two columns: `label`, and `x`, which maps indices to values."""

    names, lines, decimal = ["label", "x"], 0, "."

    def last_break(self, data: bytes) -> int:
        return data.rfind(b"\n") + 1

    def boundary(self) -> bytes:
        return rb"\n"

    def rows(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        return ((row.start(), row[0]) for row in re.finditer(rb"(?m)^[ \t]*[^#\s].*", data))

    def parse(self, data: bytes, places: Sequence[int], numbers: Sequence[int]) -> list[pa.Array]:
        from radar_jax.tables import svmlight

        x, y = svmlight._load(data)
        pairs = pa.MapArray.from_arrays(x.indptr.astype(np.int32), x.indices, x.data)
        labels = pa.array(y + 0.0).cast(pa.string())
        return [(labels, pairs)[place] for place in places]

    def fault(self, data: bytes) -> tuple[int, str] | None:
        from radar_jax.tables import svmlight

        for offset, record in self.rows(data):
            try:
                svmlight.parse(list(svmlight._bare([record.decode()], 0)))
            except ValueError as error:
                return offset, str(error).partition(": ")[2]
        return None


def sniff(head: bytes, wanted: Sequence[str]) -> Any:
    """The layout of a file that starts with these lines, and should have the `wanted` columns."""
    lines = (line.strip() for line in head.split(b"\n", _TITLE_ROWS)[:_TITLE_ROWS])
    data = [line for line in lines if line and not line.startswith(b"#")]
    if data and re.match(rb"[-+.\d]+(\s|$)", data[0]) and any(map(_PAIRS.match, data)):
        return Svmlight()
    keys = set(map(fold, wanted))
    separators = [each for each in _SEPARATORS if each in head] or [b","]
    layout = max((_try(separator, head, keys) for separator in separators), key=lambda t: t[0])[1]
    body = head.split(b"\n", layout.lines)[-1][:LONGEST_LINE]
    rows = [layout.split(record) for _, record in itertools.islice(layout.records(body), 500)]
    rows = [row for row in rows if len(row) > 1 or any(row)]
    widths = {len(row) for row in rows}
    if widths == {len(layout.names) + 1} and not any(row[-1] for row in rows):
        layout.names.append("")  # a separator ends each row
    elif widths == {len(layout.names) - 1} and not layout.names[-1]:
        layout.names.pop()
    cells = {cell for row in rows for cell in row}
    usual = None if layout.separator == b";" else "."
    is_open = usual is None or any("," in cell for cell in cells)
    layout.decimal = (_cells.decimal_mark(cells) if is_open else None) or usual
    strict = b"(?:%s)*+" % layout.row(strict=True)
    layout.has_inches = not re.fullmatch(strict, body[: layout.last_break(body)])
    return layout


def _try(separator: bytes, head: bytes, keys: set[str]) -> tuple[tuple[int, ...], Delimited]:
    """The likeliest header under one separator, and how likely it is."""
    layout = Delimited(separator)
    if separator == b"\t" and not layout.is_whole(head):  # many programs write TSV without quoting
        layout.has_quotes = len({line.count(b"\t") for line in head.split(b"\n") if line}) > 1
    records = list(itertools.islice(layout.records(head), _TITLE_ROWS))
    rows = [layout.split(record) for _, record in records]
    widths = [len(row) for row in rows if any(row)][-20:] or [0]
    usual = max(sorted(set(widths)), key=widths.count)

    def merit(place: int) -> tuple[int, ...]:
        row = rows[place]
        fits = abs(len(row) - usual) <= (usual > 2) or len(row) > usual
        found = len(keys.intersection(map(fold, row)))
        return found, fits and any(row), 2 * sum(map(bool, row)) > len(row), -place

    place = max(range(len(rows)), key=merit)
    offset, layout.header = records[place]
    layout.lines = head.count(b"\n", 0, offset + len(layout.header))
    layout.names = [tidy(name) for name in rows[place]]
    return (merit(place)[0], len(layout.names) == usual > 1, len(layout.names)), layout
